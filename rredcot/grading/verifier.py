"""What every verifier is: the judge of whether a completion gives the gold answer."""

import logging
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Self

from rredcot.errors import RredcotError
from rredcot.grading.extract import Extraction, after_thinking, find_answer, last_box_or_number
from rredcot.grading.worker import Worker, WorkerStartError

log = logging.getLogger(__name__)

# The problem and the row that this thread is grading, so that no method of a subclass passes them.
_GRADING: ContextVar[tuple[str, Any]] = ContextVar("row", default=("", None))


@dataclass(frozen=True)
class Verdict:
    """How one completion was graded.

    Attributes:
        correct: Whether it is right.
        extracted: The answer that was found in it, or None.
        status: `correct`, `wrong`, `no_answer`, `no_reference`, `timeout` or `error`.
    """

    correct: bool
    extracted: str | None
    status: str


class BaseVerifier:
    r"""Decides whether a completion gives the gold answer, which is the dataset's reference.

    A subclass overrides `matches`, and `extract` if its answers are marked in another way. Both
    run in the calling thread, and may read `self.problem` and `self.row`. An exception in either
    gives the status `error`, and a `TimeoutError` gives `timeout`; both are logged and count as
    wrong.

    Args:
        timeout: Seconds for one comparison. The built-in verifiers stop at it, and a subclass has
            to keep to `self.timeout` itself.

    Attributes:
        name: What results call this verifier. It is the class's name unless the class sets it.
        counts: How many verdicts have had each status.

    Examples:
        >>> class IgnoringCase(BaseVerifier):
        ...     def matches(self, gold, given):
        ...         return gold.lower() == given.lower()
        >>> IgnoringCase().grade(r"It is \boxed{PARIS}.", "Paris")
        Verdict(correct=True, extracted='PARIS', status='correct')
        >>> IgnoringCase().grade(r"<think>Perhaps \boxed{Paris}", "Paris")
        Verdict(correct=False, extracted=None, status='no_answer')
    """

    name: str = "BaseVerifier"
    timeout: float = 5.0
    counts: Counter[str]
    _worker: Worker
    _worker_module = "rredcot.grading.algebra"

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "name" not in vars(cls):
            cls.name = cls.__name__

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        # Not in `__init__`, which copies skip and a subclass may forget to call.
        self = super().__new__(cls)
        self.counts = Counter()
        self._worker = Worker(cls._worker_module)
        return self

    def __init__(self, timeout: float = 5.0) -> None:
        if not 0 < timeout < math.inf:
            raise RredcotError(f"The grading timeout is {timeout}. Give it in seconds, above 0.")
        self.timeout = timeout

    @property
    def problem(self) -> str:
        """The problem that `grade_row` is grading a completion of. Otherwise it is empty."""
        return _GRADING.get()[0]

    @property
    def row(self) -> Mapping[str, Any]:
        """That problem's further columns by name. Credit's own grading has none."""
        return _GRADING.get()[1] or {}

    def matches(self, gold: str, given: str) -> bool:
        """Return whether an answer is right.

        Args:
            gold: The reference answer.
            given: The answer that `extract` found.
        """
        raise NotImplementedError(f"{type(self).__name__} must define matches(gold, given).")

    def extract(self, reply: str) -> str | None:
        """Return the answer that a reply commits to, such as its last box, or None.

        Args:
            reply: The completion's text after its thinking.
        """
        answer = find_answer(reply)
        return answer.value if answer else None

    def can_read(self, gold: str) -> bool:
        """Return False if nothing but the exact text of `gold` could ever match it.

        Args:
            gold: A reference answer.
        """
        return True

    def grade(
        self,
        completion: str,
        answer: str,
        *,
        thinking_open: bool = False,
        extraction: Extraction = "strict",
    ) -> Verdict:
        """Return the verdict on one completion.

        Args:
            completion: The model's text, with its thinking.
            answer: The reference answer.
            thinking_open: Whether the prompt ended inside `<think>`, which the completion must
                then close.
            extraction: `strict` takes only an answer that is committed to after the thinking.
                Failing that, `lenient` takes the last box or number, which a policy can exploit.
        """
        return self.grade_any(
            completion, [str(answer)], thinking_open=thinking_open, extraction=extraction
        )

    def grade_any(
        self,
        completion: str,
        answers: Sequence[str],
        *,
        thinking_open: bool = False,
        extraction: Extraction = "strict",
    ) -> Verdict:
        """Return the verdict against several references.

        Args:
            completion: The model's text, with its thinking.
            answers: Reference answers that are equally right. With none, the status is
                `no_reference`.
            thinking_open: As in `grade`.
            extraction: As in `grade`.
        """
        if extraction not in ("strict", "lenient"):
            raise RredcotError(f"The extraction is {extraction!r}. Give 'strict' or 'lenient'.")
        golds = [str(answer) for answer in answers if answer]
        if not golds:
            return Verdict(False, None, "no_reference")
        reply, finished = after_thinking(completion, thinking_open)
        given, status = None, "no_answer"
        try:
            if finished:
                given = self.extract(reply)
            if given is None and extraction == "lenient":
                given = self._extract_leniently(reply)
            if given is not None:
                given = str(given)
                status = "correct" if self._is_right(golds, given, reply) else "wrong"
        except Exception as error:
            status = self._failure(error, golds[0], given)
        self.counts[status] += 1
        return Verdict(status == "correct", given, status)

    def grade_row(
        self,
        completion: str,
        answers: Sequence[str],
        *,
        problem: str,
        row: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> Verdict:
        """Return the verdict of `grade_any`, with the problem in view. Every task grades by this.

        Args:
            completion: The model's text, with its thinking.
            answers: Reference answers that are equally right.
            problem: What the model was asked, with any options. It becomes `self.problem`.
            row: The row's further columns. They become `self.row`.
            **options: `thinking_open` and `extraction`, as in `grade`.
        """
        token = _GRADING.set((problem, row))
        try:
            return self.grade_any(completion, answers, **options)
        finally:
            _GRADING.reset(token)

    def equivalent(self, a: str, b: str) -> bool:
        """Return whether two extracted answers have the same value.

        Args:
            a: The one that is taken as the gold.
            b: The other.
        """
        try:
            return bool(self.matches(a, b))
        except Exception as error:
            self.counts[self._failure(error, a, b)] += 1
            return False

    def rough_value(self, answer: str) -> str | None:
        """Return a key that equivalent answers share, or None. maj@k compares those that do.

        Args:
            answer: An extracted answer.
        """
        return None

    def close(self) -> None:
        """Stop the worker process, if there is one. A later comparison starts another."""
        self._worker.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        """A copy gets a worker of its own from `__new__`."""
        return {name: value for name, value in vars(self).items() if name != "_worker"}

    def _ask(self, function: str, *texts: str) -> Any:
        """Call a function of `_worker_module` in the worker process, within the deadline."""
        return self._worker.ask(function, *texts, timeout=self.timeout)

    def _extract_leniently(self, reply: str) -> str | None:
        return last_box_or_number(reply)

    def _is_right(self, golds: list[str], given: str, reply: str) -> bool:
        return any(self.matches(gold, given) for gold in golds)

    def _failure(self, error: Exception, gold: str, given: str | None) -> str:
        """Log `error`, and return the status that it gives."""
        if isinstance(error, WorkerStartError):
            raise error  # No answer could be graded, so training must not go on.
        log.warning("%s counts %.80r against %.80r as wrong: %.200r", self.name, given, gold, error)
        return "timeout" if isinstance(error, TimeoutError) else "error"
