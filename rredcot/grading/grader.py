"""The one grader behind rewards and evaluation."""

import logging
import math
import os
import threading
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

from rredcot.errors import RredcotError
from rredcot.grading.client import Worker
from rredcot.grading.compare import NeedsAlgebraError, fits, same
from rredcot.grading.extract import Extraction, find_claim

log = logging.getLogger(__name__)

# Text rules run outside the deadline, so their input is bounded.
_LONGEST_ANSWER = 5000
_QUICK = 200**2  # Matching two lists costs the product of their lengths.


@dataclass(frozen=True)
class Verdict:
    """`status` is `correct`, `wrong`, `no_answer`, `timeout` or `error`."""

    correct: bool
    extracted: str | None
    status: str


class Grader:
    """Grades from any thread, spending at most `timeout` seconds on a comparison.

    Algebra runs in a worker process that starts when first needed. Recent comparisons are
    remembered, timeouts included. `counts` tallies the status of each call to `grade`.
    """

    def __init__(self, timeout: float = 5.0) -> None:
        if not 0 < timeout < math.inf:
            raise RredcotError(f"The grading timeout is {timeout}. Give it in seconds, above 0.")
        self.timeout = timeout
        self.counts: Counter[str] = Counter()
        self._worker: Worker | None = None
        self._lock = threading.Lock()
        self._compare = lru_cache(maxsize=16384)(self._compare_afresh)

    def grade(
        self,
        completion: str,
        answer: str,
        *,
        thinking_open: bool = False,
        extraction: Extraction = "strict",
    ) -> Verdict:
        """Grade against the gold `answer`. The keywords are those of `extract_answer`."""
        claim, gold = find_claim(completion, thinking_open, extraction), str(answer)
        extracted = claim.answer if claim else None
        with self._lock:
            status = "no_answer" if extracted is None else self._compare(gold, extracted)
            if claim and status == "correct" and not fits(gold[:_LONGEST_ANSWER], claim.unit):
                status = "wrong"
            self.counts[status] += 1
        return Verdict(status == "correct", extracted, status)

    def equivalent(self, a: str, b: str) -> bool:
        """Say whether two extracted answers have the same value, with `a` taken as the gold."""
        with self._lock:
            return self._compare(a, b) == "correct"

    def close(self) -> None:
        """Stop the worker. A later comparison starts another."""
        with self._lock:
            self._stop()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def _compare_afresh(self, gold: str, given: str) -> str:
        if max(len(gold), len(given)) > _LONGEST_ANSWER:
            return "correct" if gold == given else "wrong"
        if gold == given or len(gold) * len(given) <= _QUICK:
            with suppress(NeedsAlgebraError):
                return "correct" if same(gold, given) else "wrong"
        # A worker that something else killed says nothing about this answer, so ask once more.
        status = self._ask(gold, given) or self._ask(gold, given) or "error"
        if status in ("timeout", "error"):
            log.warning("Grading %.80r against %.80r: %s, counted as wrong.", given, gold, status)
        return status

    def _ask(self, gold: str, given: str) -> str | None:
        if self._worker is None or self._worker.owner != os.getpid():
            self._worker = Worker(self.timeout)
        status = None
        try:
            status = self._worker.ask(gold, given)
        finally:
            if status is None:  # Also on Ctrl-C: a late reply would answer the next question.
                self._stop()
        return status

    def _stop(self) -> None:
        if self._worker:
            self._worker.stop()
        self._worker = None


_shared: dict[float, Grader] = {}


def shared_grader(timeout: float = 5.0) -> Grader:
    """Return this process's grader for `timeout`, so that all callers share a worker and cache."""
    return _shared.get(timeout) or _shared.setdefault(timeout, Grader(timeout))
