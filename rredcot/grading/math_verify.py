"""The math-verify library as a verifier, for comparing with published scores."""

from contextlib import suppress
from functools import lru_cache
from typing import Any

from rredcot.grading.verifier import BaseVerifier


class MathVerify(BaseVerifier):
    """`verify(parse("$gold$"), parse(reply))` with the library's defaults, after the thinking.

    It runs in the worker process, where `timeout` takes the place of the library's own limits.
    The library always settles for the last number, so `lenient` only adds unclosed thinking.
    """

    name = "math_verify"
    _worker_module = __name__

    def matches(self, gold: str, given: str) -> bool:
        return gold == given or self._ask("verify", gold, rf"\boxed{{{given}}}")

    def extract(self, reply: str) -> str | None:
        return self._ask("extract", reply) or None

    def can_read(self, gold: str) -> bool:
        with suppress(TimeoutError, RuntimeError):
            return self._ask("parses", gold)
        return False

    _extract_leniently = extract

    def _is_right(self, golds: list[str], given: str, reply: str) -> bool:
        return any(self._ask("verify", gold, reply) for gold in golds)


# Only the worker process calls these, and imports the library. Its own time limits are off,
# because its `signal.alarm` would cancel the worker's deadline.


def extract(reply: str) -> str | None:
    found = _parse(reply)
    return str(found[-1]) if found else None


def verify(gold: str, reply: str) -> bool:
    import math_verify

    return bool(math_verify.verify(_parse(f"${gold}$"), _parse(reply), timeout_seconds=None))


def parses(gold: str) -> bool:
    """Say whether the library finds mathematics in `gold`, and not only text."""
    return any(not isinstance(each, str) for each in _parse(f"${gold}$"))


def warm_up() -> None:
    """Have the library build its parser, before any deadline runs."""
    verify("1", r"\boxed{x}")


@lru_cache(maxsize=4)  # A reply is extracted from, and then verified.
def _parse(text: str) -> Any:
    import math_verify

    return math_verify.parse(text, parsing_timeout=None)
