"""The default verifier, which accepts only an answer that it has understood in full."""

from contextlib import suppress

from rredcot.grading.compare import NeedsAlgebraError, fits, same
from rredcot.grading.extract import find_claim
from rredcot.grading.grammar import read
from rredcot.grading.verifier import BaseVerifier, Verdict

__all__ = ["Grader", "Verdict"]

# Text rules run outside the deadline, so their input is bounded.
_LONGEST_ANSWER = 5000
_QUICK = 200**2  # Matching two lists costs the product of their lengths.


class Grader(BaseVerifier):
    """Grades from any thread, spending at most `timeout` seconds on a comparison.

    Algebra runs in a worker process that starts when first needed. Recent comparisons are
    remembered, timeouts included. `counts` tallies the status of each call to `grade`.
    """

    name = "strict"

    def matches(self, gold: str, given: str) -> bool:
        if max(len(gold), len(given)) > _LONGEST_ANSWER:
            return gold == given
        if gold == given or len(gold) * len(given) <= _QUICK:
            with suppress(NeedsAlgebraError):
                return same(gold, given)
        return bool(self._client.ask("same", gold, given, timeout=self.timeout))

    def can_read(self, gold: str) -> bool:
        return len(gold) <= _LONGEST_ANSWER and read(gold)[0] != "unread"

    def _is_right(self, golds: list[str], given: str, reply: str) -> bool:
        claim = find_claim(reply)
        unit = claim.unit if claim and claim.answer == given else ()
        return any(
            self.matches(gold, given) and fits(gold[:_LONGEST_ANSWER], unit) for gold in golds
        )


_shared: dict[float, Grader] = {}


def shared_grader(timeout: float = 5.0) -> Grader:
    """Return this process's grader for `timeout`, so that all callers share a worker and cache."""
    return _shared.get(timeout) or _shared.setdefault(timeout, Grader(timeout))
