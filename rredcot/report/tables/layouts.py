"""Where each number goes: the paper's two layouts, and the table of tests."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import astuple

from rredcot.evaluation.intervals import Interval
from rredcot.evaluation.scores import ungraded_remark
from rredcot.report.tables.cells import Comparison, ScoreColumns, ranks, why_unranked
from rredcot.report.tables.formats import CsvRow, Emphasis, Grid, Number
from rredcot.report.tables.methods import MethodRuns

ABSENT = "–"


def score_table(
    methods: Sequence[MethodRuns],
    columns: ScoreColumns,
    *,
    marks: Mapping[int, Emphasis],
    caption: str,
) -> Grid:
    """Return methods as rows and benchmarks as columns. `marks` gives each rank's emphasis."""
    places = {benchmark: ranks(column) for benchmark, column in columns.items()}
    parts = ("", " low", " high", " seed SD", " rank", " ungraded")
    rows: list[list[str | Number]] = [["Model", *columns]]
    csv_rows: list[CsvRow] = [
        ["model", "seeds", "hardware", *(name + part for name in columns for part in parts)]
    ]
    for method in methods:
        row: list[str | Number] = [method.title]
        csv_row: list[str | float | None] = [method.title, _seeds(method), _hardware([method])]
        for benchmark, column in columns.items():
            if cell := column.get(method.title):
                place = places[benchmark].get(method.title)
                row.append(_number(cell.score, cell.ungraded, marks.get(place or 0, "none")))
                csv_row += [*astuple(cell.score), cell.seed_sd, place, cell.ungraded]
            else:
                row.append(ABSENT)
                csv_row += [None] * len(parts)
        rows.append(row)
        csv_rows.append(csv_row)

    notes = [
        caption,
        *(
            f"{benchmark} is not ranked: {reason}."
            for benchmark, column in columns.items()
            if (reason := why_unranked(column))
        ),
        *_caveats(methods),
        f"Seeds: {_all_seeds(methods)}. Hardware: {_hardware(methods)}.",
    ]
    return Grid(rows, csv_rows, notes)


def comparison_table(
    methods: Sequence[MethodRuns], comparisons: Sequence[Comparison], baseline: str
) -> Grid:
    rows: list[list[str | Number]] = [
        ["Model", "Benchmark", "Difference", "p (questions)", "p (seeds)"]
    ]
    tests = (
        "p_questions",
        "p_questions_holm",
        "p_seeds",
        "p_seeds_holm",
        "not_compared",
        "ungraded",
    )
    csv_rows: list[CsvRow] = [
        ["model", "baseline", "benchmark", "difference", "low", "high", *tests]
    ]
    for each in comparisons:
        shown: str | Number = f"not compared: {each.not_compared}"
        if each.difference:
            shown = _number(each.difference, each.ungraded)
        rows.append(
            [each.method, each.benchmark, shown, _p(each.p_questions_holm), _p(each.p_seeds_holm)]
        )
        difference = astuple(each.difference) if each.difference else (None, None, None)
        outcomes = [getattr(each, name) for name in tests]
        csv_rows.append([each.method, baseline, each.benchmark, *difference, *outcomes])
    notes = [
        f"Each model minus {baseline}, with unadjusted 95% intervals over questions.",
        "p (questions) is a paired sign-flip test, with seeds averaged within each question. "
        "It covers the choice of questions and sampling noise, but not how training varies "
        "between seeds.",
        "p (seeds) is Welch's t-test on the seeds' scores. It covers that variation, but not the "
        "choice of questions, and needs two seeds on each side.",
        "Both are two-sided, and Holm-adjusted over their column.",
        *_caveats(methods),
    ]
    return Grid(rows, csv_rows, notes)


def _caveats(methods: Sequence[MethodRuns]) -> list[str]:
    """Return the notes on samples without a verdict, and on questions in the training data."""
    notes = []
    results = [each for method in methods for run in method.runs for each in run.results.values()]
    if any(result.ungraded for result in results):
        notes.append("Ungraded samples, on which the grader or the judge failed, count as wrong.")
    trained = [method for method in methods if not method.start]
    titles_by_note = defaultdict(list)
    for method in trained:
        for note in dict.fromkeys(note for run in method.runs for note in run.overlap_notes):
            titles_by_note[note].append(method.title)
    for note, titles in titles_by_note.items():
        notes.append(note if len(titles) == len(trained) else f"{', '.join(titles)}: {note}")
    return notes


def _number(score: Interval, ungraded: int, emphasis: Emphasis = "none") -> Number:
    interval = f"[{_short(score.low)}, {_short(score.high)}]"
    return Number(_short(score.mean), interval, emphasis, ungraded_remark(ungraded))


def _short(value: float) -> str:
    """Write 0.692 as the paper does: .692."""
    return re.sub(r"\b0\.", ".", f"{value:z.3f}")


def _p(value: float | None) -> str:
    if value is None:
        return ABSENT
    return "<.001" if value < 0.001 else _short(value)


def _seeds(method: MethodRuns) -> str:
    return ", ".join(str(run.seed) for run in method.runs)


def _all_seeds(methods: Sequence[MethodRuns]) -> str:
    if len({_seeds(method) for method in methods}) == 1:
        return _seeds(methods[0])
    return "; ".join(f"{_seeds(method)} for {method.title}" for method in methods)


def _hardware(methods: Sequence[MethodRuns]) -> str:
    return "; ".join(sorted({run.hardware for method in methods for run in method.runs}))
