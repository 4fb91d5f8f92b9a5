"""Questions put to the math-verify library. They can hang, so only the worker process asks them.

The library's own time limits are off: its `signal.alarm` would cancel the worker's deadline.
"""

from functools import lru_cache
from typing import Any

import math_verify


def extract(reply: str) -> str | None:
    """Return the text of the answer that the library finds in `reply`."""
    found = _parse(reply)
    return str(found[-1]) if found else None


def verify(gold: str, reply: str) -> bool:
    return bool(math_verify.verify(_parse(f"${gold}$"), _parse(reply), timeout_seconds=None))


def parses(gold: str) -> bool:
    """Say whether the library finds mathematics in `gold`, and not only text."""
    return any(not isinstance(each, str) for each in _parse(f"${gold}$"))


@lru_cache(maxsize=4)  # A reply is extracted from, and then verified.
def _parse(text: str) -> Any:
    return math_verify.parse(text, parsing_timeout=None)


def warm_up() -> None:
    """Have the library build its parser, before any deadline runs."""
    verify("1", r"\boxed{x}")
