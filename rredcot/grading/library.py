"""Questions put to the math-verify library. They can hang, so only the worker process asks them.

The library's own time limits are off: its `signal.alarm` would cancel the worker's deadline.
"""

from typing import Any

import math_verify


def verify(gold: str, reply: str) -> tuple[bool, str | None]:
    """Return the library's verdict on `reply`, and the text of the answer that it found there."""
    found = _parse(reply)
    right = math_verify.verify(_parse(f"${gold}$"), found, timeout_seconds=None)
    return bool(right), str(found[-1]) if found else None


def parses(gold: str) -> bool:
    """Say whether the library finds mathematics in `gold`, and not only text."""
    return any(not isinstance(found, str) for found in _parse(f"${gold}$"))


def _parse(text: str) -> list[Any]:
    """Return the expression, if there is one, and then its text."""
    return list(math_verify.parse(text, parsing_timeout=None))
