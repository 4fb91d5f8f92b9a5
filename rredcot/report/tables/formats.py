"""One table in Markdown, LaTeX and CSV, each with its own escapes."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from rredcot.evaluation.display import escape_markdown, markdown_grid, one_line

Emphasis = Literal["none", "bold", "underline"]
CsvRow = Sequence[str | float | None]

_MARKDOWN = {"none": "{}", "bold": "**{}**", "underline": "<ins>{}</ins>"}
_LATEX = {"none": "{}", "bold": r"\mathbf{{{}}}", "underline": r"\underline{{{}}}"}
_LATEX_ESCAPES = str.maketrans(
    {char: f"\\{char}" for char in "&%$#_{}"}
    # At the start of a row, a bare [ or * would be read as an argument of the \\ before it.
    | {char: f"{{{char}}}" for char in "[]*"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "–": "--",
    }
)


@dataclass(frozen=True)
class Number:
    """A formatted value, and its interval."""

    value: str
    interval: str
    emphasis: Emphasis = "none"


@dataclass(frozen=True)
class Table:
    """The first row of each is the header. CSV has its own rows, with one number a cell."""

    rows: Sequence[Sequence[str | Number]]
    csv_rows: Sequence[CsvRow]
    notes: Sequence[str]


def to_markdown(table: Table) -> str:
    def cell(entry: str | Number) -> str:
        if isinstance(entry, str):
            return escape_markdown(entry)
        return f"{_MARKDOWN[entry.emphasis].format(entry.value)} {entry.interval}"

    grid = markdown_grid([[cell(entry) for entry in row] for row in table.rows])
    return grid + "".join(f"\n{escape_markdown(note)}\n" for note in table.notes)


def to_latex(table: Table) -> str:
    """Return a `table*` that needs only the booktabs package."""

    def cell(entry: str | Number) -> str:
        if isinstance(entry, str):
            return one_line(entry).translate(_LATEX_ESCAPES)
        return rf"${_LATEX[entry.emphasis].format(entry.value)}$ {{\scriptsize ${entry.interval}$}}"

    header, *body = [" & ".join(map(cell, row)) + r" \\" for row in table.rows]
    lines = [
        r"\begin{table*}",
        r"\centering",
        r"\setlength{\tabcolsep}{5pt}",
        rf"\caption{{{cell(' '.join(table.notes))}}}",
        rf"\begin{{tabular}}{{l{'c' * (len(table.rows[0]) - 1)}}}",
        r"\toprule",
        header,
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"


def to_csv(table: Table) -> str:
    def cell(entry: str | float | None) -> str | float | None:
        if not isinstance(entry, str):
            return entry
        # A spreadsheet would run such text as a formula.
        text = one_line(entry)
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in table.csv_rows)
    return text.getvalue()
