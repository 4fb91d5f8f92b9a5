"""The numbers of the tables: each method's pooled scores, their ranks, and the paired tests."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from statistics import fmean, stdev
from typing import Any

from rredcot.evaluation.intervals import Interval, estimate
from rredcot.evaluation.significance import holm, mean_difference, sign_flip_p, welch_p
from rredcot.report.tables.methods import MethodRuns, differing_keys
from rredcot.report.tables.runs import Grading, QuestionKey


@dataclass(frozen=True)
class ScoreCell:
    """One method on one benchmark. Seeds are averaged within each question, so add no questions."""

    questions: dict[QuestionKey, float]
    by_seed: list[float]
    same_questions_in_each_seed: bool
    evaluation: dict[str, Any]
    ungraded: int

    @property
    def score(self) -> Interval:
        return estimate(list(self.questions.values()))

    @property
    def seed_sd(self) -> float | None:
        return stdev(self.by_seed) if len(self.by_seed) > 1 else None

    def mismatch(self, other: "ScoreCell") -> str | None:
        """Return why the two cannot be compared, or None if they can."""
        if keys := differing_keys([self.evaluation, other.evaluation]):
            return f"evaluated with different {', '.join(keys)}"
        if not (self.same_questions_in_each_seed and other.same_questions_in_each_seed):
            return "the questions differ between seeds"
        return None if self.questions.keys() == other.questions.keys() else "the questions differ"


# benchmark -> method's title -> cell
ScoreColumns = Mapping[str, Mapping[str, ScoreCell]]


@dataclass(frozen=True)
class Comparison:
    """A method minus the baseline on one benchmark, or the reason why they are `not_compared`."""

    method: str
    benchmark: str
    difference: Interval | None = None
    p_questions: float | None = None
    p_questions_holm: float | None = None
    p_seeds: float | None = None
    p_seeds_holm: float | None = None
    not_compared: str | None = None
    ungraded: int = 0  # Samples of either side.


def pool(method: MethodRuns, benchmark: str, grading: Grading) -> ScoreCell | None:
    results = [run.results[benchmark] for run in method.runs if benchmark in run.results]
    seeds = [result.scores for result in results]
    if not seeds:
        return None
    scores = defaultdict(list)
    for seed in seeds:
        for question, score in seed.items():
            scores[question].append(score)
    return ScoreCell(
        questions={question: fmean(each) for question, each in scores.items()},
        by_seed=[fmean(seed.values()) for seed in seeds],
        same_questions_in_each_seed=all(len(seed) == len(scores) for seed in seeds),
        evaluation=method.evaluation(grading),
        ungraded=sum(result.ungraded for result in results),
    )


def why_unranked(column: Mapping[str, ScoreCell]) -> str | None:
    first = next(iter(column.values()))
    return next(filter(None, map(first.mismatch, column.values())), None)


def ranks(column: Mapping[str, ScoreCell]) -> dict[str, int]:
    """Return each method's place, from 1. Scores that print alike share a place."""
    if len(column) < 2 or why_unranked(column):
        return {}
    printed = {title: round(cell.score.mean, 3) for title, cell in column.items()}
    order = sorted(set(printed.values()), reverse=True)
    return {title: order.index(score) + 1 for title, score in printed.items()}


def compare(columns: ScoreColumns, baseline: str) -> list[Comparison]:
    """Test every other method against `baseline` on each benchmark, adjusting over all tests."""
    tests = [
        _test(Comparison(title, benchmark), cell, column.get(baseline))
        for benchmark, column in columns.items()
        for title, cell in column.items()
        if title != baseline
    ]
    by_questions = holm([test.p_questions for test in tests])
    by_seeds = holm([test.p_seeds for test in tests])
    return [
        replace(test, p_questions_holm=questions, p_seeds_holm=seeds)
        for test, questions, seeds in zip(tests, by_questions, by_seeds, strict=True)
    ]


def _test(blank: Comparison, cell: ScoreCell, base: ScoreCell | None) -> Comparison:
    if base is None:
        return replace(blank, not_compared="the baseline lacks this benchmark")
    if reason := cell.mismatch(base):
        return replace(blank, not_compared=reason)
    differences = [score - base.questions[question] for question, score in cell.questions.items()]
    return replace(
        blank,
        difference=mean_difference(differences),
        p_questions=sign_flip_p(differences),
        p_seeds=welch_p(cell.by_seed, base.by_seed),
        ungraded=cell.ungraded + base.ungraded,
    )
