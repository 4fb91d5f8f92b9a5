"""The math-verify library as a verifier, for comparing with published scores."""

from contextlib import suppress

from rredcot.grading.verifier import BaseVerifier


class MathVerify(BaseVerifier):
    """`verify(parse("$gold$"), parse(reply))` with the library's defaults, after the thinking.

    It runs in the worker process, where `timeout` takes the place of the library's own limits.
    The library always settles for the last number, so `lenient` only adds unclosed thinking.
    """

    name = "math_verify"
    _worker_module = "rredcot.grading.library"

    def matches(self, gold: str, given: str) -> bool:
        return gold == given or self._is_right([gold], given, rf"\boxed{{{given}}}")

    def extract(self, reply: str) -> str | None:
        return self._worker.ask("extract", reply, timeout=self.timeout) or None

    def can_read(self, gold: str) -> bool:
        with suppress(TimeoutError, RuntimeError):
            return bool(self._worker.ask("parses", gold, timeout=self.timeout))
        return False

    def _extract_leniently(self, reply: str) -> str | None:
        return self.extract(reply)

    def _is_right(self, golds: list[str], given: str, reply: str) -> bool:
        return any(self._worker.ask("verify", gold, reply, timeout=self.timeout) for gold in golds)
