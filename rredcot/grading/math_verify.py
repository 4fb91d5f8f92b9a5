"""The math-verify library as a verifier, for comparing with published scores."""

from contextlib import suppress

from rredcot.grading.extract import Extraction
from rredcot.grading.verifier import BaseVerifier, Verdict


class MathVerify(BaseVerifier):
    """`verify(parse("$gold$"), parse(reply))` with the library's defaults, after the thinking.

    It runs in the worker process, where `timeout` takes the place of the library's own limits.
    The library always settles for the last number, so `lenient` only adds unclosed thinking.
    """

    name = "math_verify"
    _worker_module = "rredcot.grading.library"

    def matches(self, gold: str, given: str) -> bool:
        return gold == given or self._verify(gold, rf"\boxed{{{given}}}").correct

    def can_read(self, gold: str) -> bool:
        with suppress(TimeoutError, RuntimeError):
            return bool(self._worker.ask("parses", gold, timeout=self.timeout))
        return False

    def _judge(
        self, reply: str, golds: list[str], finished: bool, extraction: Extraction
    ) -> Verdict:
        (gold,) = golds  # `grade_any` grades against one at a time.
        return self._verify(gold, reply)

    def _verify(self, gold: str, reply: str) -> Verdict:
        right, extracted = self._worker.ask("verify", gold, reply, timeout=self.timeout)
        if extracted is None:
            return Verdict(False, None, "no_answer")
        return Verdict(right, extracted, "correct" if right else "wrong")
