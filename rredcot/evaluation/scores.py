"""From the graded samples of a benchmark to its scores."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from math import inf
from statistics import fmean
from typing import Any

from rredcot.evaluation.intervals import Interval, estimate, unbounded
from rredcot.evaluation.metrics import majority_at_k, pass_at_k
from rredcot.evaluation.samples import Sample, results_table
from rredcot.grading.verifier import BaseVerifier

# An answer is compared with this many of the commonest, and as many of about the same value.
_COMPARED = 8


@dataclass(frozen=True)
class Scores:
    """One benchmark's result. `samples` is for each question, `truncated` is a share.

    `graded_by` is the `verifier`'s extraction, `strict` or `lenient`, or else `reward`. A further
    verifier's accuracy is among the `metrics`, under a name such as `avg@8_by_math_verify`. With
    tools, so are an episode's mean `calls` and `failed_calls`. `timeouts` and `errors` count the
    samples that a verifier or the reward gave no verdict, which are scored as wrong.
    """

    questions: int
    samples: int
    metrics: dict[str, Interval]
    truncated: float
    mean_length: float
    timeouts: int
    graded_by: str = "strict"
    verifier: str = "strict"
    errors: int = 0

    @property
    def ungraded(self) -> int:
        return self.timeouts + self.errors

    @property
    def accuracy(self) -> Interval:
        """avg@k over all the samples."""
        return self.metrics[f"avg@{self.samples}"]


def score(
    questions: Sequence[Sequence[Sample]],
    ks: Sequence[int],
    verifier: BaseVerifier,
    graded_by: str = "strict",
) -> Scores:
    """Score a benchmark, given equally many samples for each question."""
    n = len(questions[0])
    correct = [sum(sample.correct for sample in question) for question in questions]
    if graded_by == "reward":  # There is no answer to vote on.
        rated = [[s.reward for s in question if s.reward is not None] for question in questions]
        more = {"reward": unbounded([fmean(each) for each in rated if each])} if any(rated) else {}
    else:
        camps = [_camps(question, verifier) for question in questions]
        more = {f"maj@{k}": estimate([majority_at_k(n, each, k) for each in camps]) for k in ks}
    samples = [sample for question in questions for sample in question]
    if all(sample.episode for sample in samples):
        more |= {name: _count_of(name, questions) for name in ("calls", "failed_calls")}
    other_verifiers = sorted(set.intersection(*(set(s.other_verifiers) for s in samples)))
    failures = [sample.failure for sample in samples if sample.failure]
    timeouts = failures.count("timeout")
    return Scores(
        questions=len(questions),
        samples=n,
        metrics={
            f"avg@{n}": _accuracy(samples),
            **{f"avg@{n}_by_{name}": _accuracy(samples, name) for name in other_verifiers},
            **{f"pass@{k}": estimate([pass_at_k(n, count, k) for count in correct]) for k in ks},
            **more,
        },
        truncated=fmean(sample.truncated for sample in samples),
        mean_length=fmean(sample.length for sample in samples),
        timeouts=timeouts,
        errors=len(failures) - timeouts,
        graded_by=graded_by,
        verifier=verifier.name,
    )


def too_many(ungraded: int, samples: int, share: float) -> bool:
    """Whether so many samples lack a verdict that the score misleads. One or two never do."""
    return ungraded > max(2, share * samples)


def ungraded_remark(ungraded: int) -> str:
    """Return what follows a score in which that many samples had no verdict."""
    return f" ({ungraded} ungraded)" if ungraded else ""


def describe_grading(verifier: str, graded_by: str) -> str:
    if graded_by == "reward":
        return "the run's own reward"
    return f"verifier={verifier}" + (" with lenient extraction" if graded_by == "lenient" else "")


def _accuracy(samples: Sequence[Sample], other_verifier: str | None = None) -> Interval:
    return estimate(results_table(samples, other_verifier).score.tolist())


def _count_of(name: str, questions: Sequence[Sequence[Sample]]) -> Interval:
    return unbounded([fmean((s.episode or {})[name] for s in question) for question in questions])


def as_json(scores: Mapping[str, Scores]) -> dict[str, Any]:
    """Return the form that `summary.json` holds."""
    return {benchmark: asdict(result) for benchmark, result in scores.items()}


def from_json(stored: Mapping[str, Any]) -> dict[str, Scores]:
    """An interval without bounds has them as null."""

    def interval(mean: float, low: float | None, high: float | None) -> Interval:
        return Interval(mean, -inf if low is None else low, inf if high is None else high)

    scores = {}
    for benchmark, each in stored.items():
        metrics = {name: interval(**bounds) for name, bounds in each["metrics"].items()}
        scores[benchmark] = Scores(**each | {"metrics": metrics})
    return scores


def as_metrics(scores: Mapping[str, Scores]) -> dict[str, float]:
    """Return plain numbers named `eval/<benchmark>/<metric>`, for W&B."""
    flat: dict[str, float] = {}
    for benchmark, result in scores.items():
        numbers = asdict(result)
        del numbers["graded_by"], numbers["verifier"]
        for name, value in numbers.pop("metrics").items():
            numbers[name] = value["mean"]
        numbers[f"avg@{result.samples}_low"] = result.accuracy.low
        numbers[f"avg@{result.samples}_high"] = result.accuracy.high
        flat |= {f"eval/{benchmark}/{name}": value for name, value in numbers.items()}
    return flat


def _camps(question: Sequence[Sample], verifier: BaseVerifier) -> list[list[bool]]:
    """Group the verdicts of the samples that have an answer by that answer's meaning."""
    by_text: dict[str, list[bool]] = {}
    for sample in question:
        if sample.extracted:
            by_text.setdefault(sample.extracted, []).append(sample.correct)
    # Comparing is slow, and cannot change the outcome when all voters are right or all are wrong.
    if len({verdict for verdicts in by_text.values() for verdict in verdicts}) < 2:
        return list(by_text.values())

    # An answer that hung the grader would hang again in each comparison.
    hung = {sample.extracted for sample in question if sample.status == "timeout"}
    compared = [text for text in by_text if text not in hung]
    camps: dict[str, list[bool]] = {}
    commonest: list[str] = []
    by_value: dict[str | None, list[str]] = defaultdict(list)
    for text in sorted(compared, key=lambda text: -len(by_text[text])):
        alike = by_value[verifier.rough_value(text) if len(compared) > _COMPARED else None]
        candidates = dict.fromkeys(alike[:_COMPARED] + commonest[:_COMPARED])
        camp = next((other for other in candidates if verifier.equivalent(other, text)), text)
        if camp == text:
            commonest.append(text)
            alike.append(text)
        camps.setdefault(camp, []).extend(by_text[text])
    return [*camps.values(), *(by_text[text] for text in by_text if text in hung)]
