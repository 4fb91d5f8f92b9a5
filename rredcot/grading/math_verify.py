"""The math-verify library as a verifier, for comparing with published scores."""

from rredcot.grading.extract import Extraction
from rredcot.grading.verifier import BaseVerifier, Verdict


class MathVerify(BaseVerifier):
    """`verify(parse("$gold$"), parse(reply))` with the library's defaults, after the thinking.

    It runs in the worker process, where `timeout` takes the place of the library's own limits.
    The library always settles for the last number, so `lenient` only adds unclosed thinking.
    """

    name = "math_verify"

    def matches(self, gold: str, given: str) -> bool:
        return gold == given or self._verify(gold, rf"\boxed{{{given}}}").correct

    def can_read(self, gold: str) -> bool:
        return self._can_read_in_worker("library_parses", gold)

    def _judge(
        self, reply: str, golds: list[str], finished: bool, extraction: Extraction
    ) -> Verdict:
        (gold,) = golds  # `grade_any` grades against one at a time.
        return self._verify(gold, reply)

    def _verify(self, gold: str, reply: str) -> Verdict:
        right, extracted = self._client.ask("library_verify", gold, reply, timeout=self.timeout)
        if extracted is None:
            return Verdict(False, None, "no_answer")
        return Verdict(right, extracted, "correct" if right else "wrong")
