"""Questions put to the math-verify library. They can hang, so only the worker process asks them.

The library's own time limits are off: its `signal.alarm` would cancel the worker's deadline.
"""

import math_verify


def verify(gold: str, reply: str) -> tuple[bool, str | None]:
    """Return the library's verdict on `reply`, and the text of the answer that it found there."""
    wanted = math_verify.parse(f"${gold}$", parsing_timeout=None)
    found = math_verify.parse(reply, parsing_timeout=None)
    right = math_verify.verify(wanted, found, timeout_seconds=None)
    return bool(right), str(found[-1]) if found else None


def parses(gold: str) -> bool:
    """Say whether the library finds mathematics in `gold`, and not only text."""
    found = math_verify.parse(f"${gold}$", parsing_timeout=None)
    return any(not isinstance(each, str) for each in found)


def warm_up() -> None:
    """Have the library build its parser, before any deadline runs."""
    verify("1", r"\boxed{x}")
