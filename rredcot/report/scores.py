"""One evaluation's scores as a table, for the terminal and for `scores.md`."""

from collections.abc import Mapping, Sequence

from rich.table import Table
from rich.text import Text

from rredcot.evaluation.judge import Judged
from rredcot.evaluation.scores import Scores, describe_grading
from rredcot.report.formats import ABSENT, one_line, to_markdown


def terminal_table(
    scores: Mapping[str, Scores],
    *,
    seed: int,
    hardware: str,
    judged: Mapping[str, Judged] | None = None,
    notes: Sequence[str] = (),
) -> Table:
    """Return a rich table with a column a benchmark. No name is read as rich's markup."""
    header, *rows = [[Text(one_line(cell)) for cell in row] for row in _rows(scores, judged or {})]
    table = Table(caption=Text(one_line(_caption(seed, hardware, notes))), caption_justify="left")
    table.add_column(header[0], no_wrap=True)
    for name in header[1:]:
        table.add_column(name, justify="right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    return table


def markdown_table(
    scores: Mapping[str, Scores],
    *,
    seed: int,
    hardware: str,
    judged: Mapping[str, Judged] | None = None,
    notes: Sequence[str] = (),
) -> str:
    return to_markdown(_rows(scores, judged or {}), [_caption(seed, hardware, notes)])


def _rows(scores: Mapping[str, Scores], judged: Mapping[str, Judged]) -> list[list[str]]:
    columns = {benchmark: _score_cells(result) for benchmark, result in scores.items()}
    for benchmark, result in judged.items():
        columns.setdefault(benchmark, {}).update(_judge_cells(result))
    names = dict.fromkeys(name for column in columns.values() for name in column)
    body = [[name, *(column.get(name, ABSENT) for column in columns.values())] for name in names]
    return [["", *columns], *body]


def _score_cells(result: Scores) -> dict[str, str]:
    return {
        **{name: str(value) for name, value in result.metrics.items()},
        "graded by": describe_grading(result.verifier, result.graded_by),
        "truncated": f"{result.truncated:.1%}",
        "mean length": f"{result.mean_length:.1f}",
        "grader timeouts / errors": f"{result.timeouts} / {result.errors}",
        "questions × samples": f"{result.questions} × {result.samples}",
    }


def _judge_cells(result: Judged) -> dict[str, str]:
    agreement = result.agreement
    share, kappa = agreement.share, agreement.kappa
    return {
        "judged accuracy": str(result.accuracy),
        "agreement with the grader": ABSENT if share is None else f"{share:.1%}",
        "Cohen's kappa": ABSENT if kappa is None else f"{kappa:.3f}",
        "both accept / neither": f"{agreement.both} / {agreement.neither}",
        "judge only / verifier only": f"{agreement.judge_only} / {agreement.verifier_only}",
        "tied / unjudged samples": f"{result.tied} / {result.unjudged}",
        "unparseable / failed votes": f"{result.unparseable} / {result.failed}",
    }


def _caption(seed: int, hardware: str, notes: Sequence[str]) -> str:
    return " ".join([*notes, f"95% intervals over questions. Seed {seed}. Hardware: {hardware}."])
