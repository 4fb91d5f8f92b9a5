"""Graded samples, the table of their results, and a benchmark's scores."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from operator import itemgetter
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
from rredcot.files import Journal
from rredcot.grading.verifier import BaseVerifier

if TYPE_CHECKING:
    from pandas import DataFrame

# A line of samples.jsonl, which docs/formats.md describes.
Sample = dict[str, Any]
sample_key = itemgetter("benchmark", "id", "sample")

# Matches the names that `as_metrics` gives to each benchmark's accuracy.
BENCHMARK_ACCURACY = r"^eval/(.+)/(avg@\d+)$"
# The statuses of a sample that has no verdict, and so counts as wrong.
_UNGRADED = ("timeout", "error", "no_reward", "reset_failed")
# The numbers that a sample has only if the user's reward rated it, or if it had tools.
_OPTIONAL = ["reward", "calls", "failed_calls"]
# An answer is compared with this many of the commonest, and as many of about the same value.
_COMPARED = 8


def read_samples(path: Path) -> Journal:
    """Return the samples in `path` by (benchmark, question id, sample index)."""
    try:
        samples = Journal(path, sample_key)
    except KeyError as error:
        raise RredcotError(f"{path} has a line without {error}. Remove that line.") from None
    for sample in samples.values():
        sample.setdefault("other_verifiers", {})
    return samples


def as_graded_by(verifier: str, samples: Iterable[Sample]) -> Iterable[Sample]:
    """Yield the samples with the verdicts of a further verifier in place of their own."""
    for sample in samples:
        status = sample["other_verifiers"][verifier]
        yield sample | {"status": status, "correct": status == "correct"}


def results_table(samples: Iterable[Sample]) -> "DataFrame":
    """Return a row for each question of each `benchmark`.

    It has the number of its `samples` and of those `ungraded`, and their mean `correct`, `reward`,
    `calls` and `failed_calls`. `question` is the id together with the `text` of the problem and
    the answer, since an id alone does not show that two runs were asked the same.
    """
    from pandas import DataFrame

    rows = []
    for sample in sorted(samples, key=sample_key):
        # As ASCII, since pandas cuts a key at a NUL and refuses a lone surrogate.
        text = ascii((sample["problem"], sample["answer"]))
        row = sample | (sample.get("episode") or {})
        row["text"], row["question"] = text, ascii(sample["id"]) + text
        row["ungraded"] = sample["status"] in _UNGRADED
        rows.append(row)
    keys = ["benchmark", "question", "text"]
    table = DataFrame(rows, columns=[*keys, "correct", "ungraded", *_OPTIONAL]).set_index(keys)
    questions = table.astype(float).groupby(keys, sort=False)
    means = questions.mean()
    return means.assign(samples=questions.size(), ungraded=questions.ungraded.sum()).reset_index()


@dataclass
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
    questions: Sequence[Sequence[Sample]], ks: Sequence[int], verifier: BaseVerifier, graded_by: str
) -> Scores:
    """Score a benchmark, given equally many samples for each question."""
    n = len(questions[0])
    samples = [sample for question in questions for sample in question]
    table = results_table(samples)
    metrics = {f"avg@{n}": wilson_interval(table.correct)}
    for name in sorted(set.intersection(*(set(sample["other_verifiers"]) for sample in samples))):
        by_other = results_table(as_graded_by(name, samples))
        metrics[f"avg@{n}_by_{name}"] = wilson_interval(by_other.correct)
    for k in ks:
        chances = [pass_at_k(n, round(n * share), k) for share in table.correct]
        metrics[f"pass@{k}"] = wilson_interval(chances)
    if graded_by != "reward":  # A reward gives no answers to vote on.
        answers = [_verdicts_by_answer(question, verifier) for question in questions]
        for k in ks:
            metrics[f"maj@{k}"] = wilson_interval([majority_at_k(n, each, k) for each in answers])
    for name in _OPTIONAL:
        if means := table[name].dropna().tolist():
            metrics[name] = student_interval(means)
    failures = list(filter(None, map(_failure, samples)))
    timeouts = failures.count("timeout")
    return Scores(
        questions=len(questions),
        samples=n,
        metrics=metrics,
        truncated=fmean(sample["truncated"] for sample in samples),
        mean_length=fmean(sample["length"] for sample in samples),
        timeouts=timeouts,
        errors=len(failures) - timeouts,
        graded_by=graded_by,
        verifier=verifier.name,
    )


def _failure(sample: Sample) -> str | None:
    """Return why the run's verifier or a further one gave no verdict; None if all gave one."""
    statuses = sample["status"], *sample["other_verifiers"].values()
    return next((status for status in statuses if status in _UNGRADED), None)


def _verdicts_by_answer(question: Sequence[Sample], verifier: BaseVerifier) -> list[list[bool]]:
    """Return the samples' verdicts for each distinct answer. Equivalent answers are one."""
    voters = [sample for sample in question if sample["extracted"]]
    verdicts = defaultdict(list)
    for sample in voters:
        verdicts[sample["extracted"]].append(sample["correct"])
    # Comparing is slow, and cannot change the outcome when all voters are right or all are wrong.
    if len({sample["correct"] for sample in voters}) < 2:
        return list(verdicts.values())

    # An answer that hung the grader would hang again in each comparison.
    hung = {sample["extracted"] for sample in voters if sample["status"] == "timeout"}
    compared = [text for text in verdicts if text not in hung]
    commonest: list[str] = []
    by_value: dict[str | None, list[str]] = defaultdict(list)
    # Commonest first, since they decide the vote. All pairs would take quadratic time.
    for text in sorted(compared, key=lambda text: -len(verdicts[text])):
        alike = by_value[verifier.rough_value(text) if len(compared) > _COMPARED else None]
        for other in dict.fromkeys(alike[:_COMPARED] + commonest[:_COMPARED]):
            if verifier.equivalent(other, text):
                verdicts[other] += verdicts.pop(text)
                break
        else:
            commonest.append(text)
            alike.append(text)
    return list(verdicts.values())


def too_many_ungraded(ungraded: int, samples: int, share: float) -> bool:
    """Return whether so many samples lack a verdict that a score misleads. One or two never do."""
    return ungraded > max(2, share * samples)


def ungraded_remark(ungraded: int) -> str:
    """Return what follows a score in which that many samples had no verdict."""
    return f" ({ungraded} ungraded)" if ungraded else ""


def describe_grading(verifier: str, graded_by: str) -> str:
    """Return the words by which a table names its grader."""
    words = {
        "reward": "the run's own reward",
        "lenient": f"verifier={verifier} with lenient extraction",
    }
    return words.get(graded_by, f"verifier={verifier}")


def as_json(results: Mapping[str, Any]) -> dict[str, Any]:
    """Return each benchmark's scores, or the judge's, in the form that `summary.json` holds."""
    return {benchmark: asdict(result) for benchmark, result in results.items()}


def from_json(stored: Mapping[str, Any]) -> Scores:
    """Read one benchmark's scores back from `summary.json`."""
    metrics = {name: Interval(**interval) for name, interval in stored["metrics"].items()}
    return Scores(**{**stored, "metrics": metrics})


def as_metrics(scores: Mapping[str, Scores]) -> dict[str, float]:
    """Return plain numbers named `eval/<benchmark>/<metric>`, for loggers and learning curves."""
    flat: dict[str, float] = {}
    for benchmark, result in scores.items():
        numbers = {name: x for name, x in vars(result).items() if isinstance(x, int | float)}
        numbers |= {name: interval.mean for name, interval in result.metrics.items()}
        numbers[f"avg@{result.samples}_low"] = result.accuracy.low
        numbers[f"avg@{result.samples}_high"] = result.accuracy.high
        flat |= {f"eval/{benchmark}/{name}": value for name, value in numbers.items()}
    return flat
