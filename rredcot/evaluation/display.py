"""Scores as a table, for the terminal and in Markdown."""

import re
from collections.abc import Mapping, Sequence

from rich.table import Table
from rich.text import Text

from rredcot.evaluation.scores import Scores
from rredcot.evaluation.votes import Judged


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
    header, *rows = _rows(scores, judged or {})
    grid = markdown_grid([[escape_markdown(name) for name in header], *rows])
    return f"{grid}\n{escape_markdown(_caption(seed, hardware, notes))}\n"


def markdown_grid(rows: Sequence[Sequence[str]]) -> str:
    """Lay out cells that are Markdown already. The first row is the header."""
    rule = ["---"] + ["---:"] * (len(rows[0]) - 1)
    return "".join(f"| {' | '.join(row)} |\n" for row in [rows[0], rule, *rows[1:]])


def escape_markdown(text: str) -> str:
    text = re.sub(r"[\\`*_\[\]|~$]", r"\\\g<0>", one_line(text))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def describe_grading(verifier: str, graded_by: str) -> str:
    if graded_by == "reward":
        return "the run's own reward"
    return f"verifier={verifier}" + (" with lenient extraction" if graded_by == "lenient" else "")


def one_line(text: str) -> str:
    """Turn line breaks, terminal escapes and other control characters into spaces."""
    return "".join(char if char.isprintable() else " " for char in text)


def _rows(scores: Mapping[str, Scores], judged: Mapping[str, Judged]) -> list[list[str]]:
    columns = {benchmark: _score_cells(result) for benchmark, result in scores.items()}
    for benchmark, result in judged.items():
        columns.setdefault(benchmark, {}).update(_judge_cells(result))
    names = dict.fromkeys(name for column in columns.values() for name in column)
    body = [[name, *(column.get(name, "–") for column in columns.values())] for name in names]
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
    return {
        "judged accuracy": str(result.accuracy),
        "agreement with the grader": "–" if agreement.share is None else f"{agreement.share:.1%}",
        "Cohen's kappa": "–" if agreement.kappa is None else f"{agreement.kappa:.3f}",
        "both accept / neither": f"{agreement.both} / {agreement.neither}",
        "judge only / verifier only": f"{agreement.judge_only} / {agreement.verifier_only}",
        "tied / unjudged samples": f"{result.tied} / {result.unjudged}",
        "unparseable / failed votes": f"{result.unparseable} / {result.failed}",
    }


def _caption(seed: int, hardware: str, notes: Sequence[str]) -> str:
    return " ".join([*notes, f"95% intervals over questions. Seed {seed}. Hardware: {hardware}."])
