"""Graded samples, the table of their results, and a benchmark's scores."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from math import inf
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

from rredcot.errors import RredcotError
from rredcot.evaluation.statistics import (
    Interval,
    majority_at_k,
    pass_at_k,
    student_interval,
    wilson_interval,
)
from rredcot.files import read_jsonl
from rredcot.grading.verifier import BaseVerifier

if TYPE_CHECKING:
    from pandas import DataFrame

# (benchmark, question id, sample index)
Key = tuple[str, str, int]
# The statuses of a sample that has no verdict, and so counts as wrong.
UNGRADED = ("timeout", "error", "no_reward", "reset_failed")
# Matches the names that `as_metrics` gives to each benchmark's accuracy.
BENCHMARK_ACCURACY = r"^eval/(.+)/(avg@\d+)$"
# An answer is compared with this many of the commonest, and as many of about the same value.
_COMPARED = 8


@dataclass(frozen=True)
class Sample:
    """One line of a samples file. `length` is in tokens, and `seed` is the sample's own.

    `reward` is there if the user's reward has rated it, in place of the verifier.
    `other_verifiers` has the status by each further verifier that `eval.verifiers` names.
    With tools, `completion` is the model's last turn, and `episode` has the rest: `messages`,
    `completion_ids`, `mask`, `reset_text`, `calls` and `failed_calls`.
    """

    benchmark: str
    id: str
    sample: int
    problem: str
    answer: str
    completion: str
    extracted: str | None
    correct: bool
    status: str
    truncated: bool
    length: int
    seed: int
    reward: float | None = None
    other_verifiers: dict[str, str] = field(default_factory=dict, hash=False)
    episode: dict[str, Any] | None = field(default=None, hash=False)

    @property
    def key(self) -> Key:
        return self.benchmark, self.id, self.sample

    @property
    def failure(self) -> str | None:
        """Why the run's verifier or a further one gave no verdict; None if all gave one."""
        statuses = self.status, *self.other_verifiers.values()
        return next((status for status in statuses if status in UNGRADED), None)


def read_samples(path: Path) -> list[Sample]:
    """Return the whole lines of `path`; none if it does not exist."""
    optional = ("reward", "other_verifiers", "episode")
    names = [each.name for each in fields(Sample) if each.name not in optional]
    samples: dict[Key, Sample] = {}
    for number, record in enumerate(read_jsonl(path), start=1):
        try:
            present = [*names, *(name for name in optional if name in record)]
            sample = Sample(**{name: record[name] for name in present})
        except (KeyError, TypeError):
            raise RredcotError(
                f"{path}, line {number}, is not a sample, which has {', '.join(names)}. "
                "Remove that line."
            ) from None
        if samples.setdefault(sample.key, sample) is not sample:
            raise RredcotError(f"{path}, line {number}, repeats a sample. Remove that line.")
    return list(samples.values())


def results_table(
    samples: Iterable[Sample],
    other_verifier: str | None = None,
    judged: Mapping[Key, float] | None = None,
) -> "DataFrame":
    """Return a row for each question, with its mean `score`, its `samples` and those `ungraded`.

    Scores are by the run's own verifier, by another that graded the samples, or as `judged`.
    `question` holds the `text` beside the id, which alone does not show that two runs saw the same.
    """
    from pandas import DataFrame

    rows = []
    for sample in sorted(samples, key=lambda sample: sample.key):
        if judged is not None:
            score, ungraded = judged.get(sample.key, 0.0), sample.key not in judged
        elif other_verifier:
            status = sample.other_verifiers[other_verifier]
            score, ungraded = status == "correct", status in UNGRADED
        else:
            score, ungraded = sample.correct, sample.status in UNGRADED
        # As ASCII, since pandas cuts a key at a NUL and refuses a lone surrogate.
        text = ascii((sample.problem, sample.answer))
        rows.append((sample.benchmark, ascii(sample.id) + text, text, float(score), ungraded))
    table = DataFrame(rows, columns=["benchmark", "question", "text", "score", "ungraded"])
    questions = table.groupby(["benchmark", "question", "text"], as_index=False, sort=False)
    return questions.agg(
        score=("score", "mean"), samples=("score", "size"), ungraded=("ungraded", "sum")
    )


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
    samples = [sample for question in questions for sample in question]
    metrics = {f"avg@{n}": _accuracy(samples)}
    for name in sorted(set.intersection(*(set(sample.other_verifiers) for sample in samples))):
        metrics[f"avg@{n}_by_{name}"] = _accuracy(samples, name)
    correct = [sum(sample.correct for sample in question) for question in questions]
    for k in ks:
        metrics[f"pass@{k}"] = wilson_interval([pass_at_k(n, count, k) for count in correct])
    if graded_by != "reward":  # A reward gives no answers to vote on.
        answers = [_verdicts_by_answer(question, verifier) for question in questions]
        for k in ks:
            metrics[f"maj@{k}"] = wilson_interval([majority_at_k(n, each, k) for each in answers])
    elif any(sample.reward is not None for sample in samples):
        rated = [[s.reward for s in question if s.reward is not None] for question in questions]
        metrics["reward"] = student_interval([fmean(each) for each in rated if each])
    if all(sample.episode for sample in samples):
        for name in "calls", "failed_calls":
            means = [fmean((s.episode or {})[name] for s in question) for question in questions]
            metrics[name] = student_interval(means)
    failures = [sample.failure for sample in samples if sample.failure]
    timeouts = failures.count("timeout")
    return Scores(
        questions=len(questions),
        samples=n,
        metrics=metrics,
        truncated=fmean(sample.truncated for sample in samples),
        mean_length=fmean(sample.length for sample in samples),
        timeouts=timeouts,
        errors=len(failures) - timeouts,
        graded_by=graded_by,
        verifier=verifier.name,
    )


def too_many_ungraded(ungraded: int, samples: int, share: float) -> bool:
    """Return whether so many samples lack a verdict that a score misleads. One or two never do."""
    return ungraded > max(2, share * samples)


def ungraded_remark(ungraded: int) -> str:
    """Return what follows a score in which that many samples had no verdict."""
    return f" ({ungraded} ungraded)" if ungraded else ""


def describe_grading(verifier: str, graded_by: str) -> str:
    """Return the words by which a table names its grader."""
    if graded_by == "reward":
        return "the run's own reward"
    return f"verifier={verifier}" + (" with lenient extraction" if graded_by == "lenient" else "")


def _accuracy(samples: Sequence[Sample], other_verifier: str | None = None) -> Interval:
    return wilson_interval(results_table(samples, other_verifier).score.tolist())


def as_json(scores: Mapping[str, Scores]) -> dict[str, Any]:
    """Return the form that `summary.json` holds."""
    return {benchmark: asdict(result) for benchmark, result in scores.items()}


def from_json(stored: Mapping[str, Any]) -> dict[str, Scores]:
    """Read what `as_json` wrote. JSON has null for an infinite bound."""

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


def _verdicts_by_answer(question: Sequence[Sample], verifier: BaseVerifier) -> list[list[bool]]:
    """Return the samples' verdicts for each distinct answer. Equivalent answers are one."""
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
    by_answer: dict[str, list[bool]] = {}
    commonest: list[str] = []
    by_value: dict[str | None, list[str]] = defaultdict(list)
    # Commonest first, since they decide the vote. All pairs would take quadratic time.
    for text in sorted(compared, key=lambda text: -len(by_text[text])):
        alike = by_value[verifier.rough_value(text) if len(compared) > _COMPARED else None]
        candidates = dict.fromkeys(alike[:_COMPARED] + commonest[:_COMPARED])
        same = next((other for other in candidates if verifier.equivalent(other, text)), text)
        if same == text:
            commonest.append(text)
            alike.append(text)
        by_answer.setdefault(same, []).extend(by_text[text])
    return [*by_answer.values(), *(by_text[text] for text in by_text if text in hung)]
