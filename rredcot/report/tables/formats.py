"""One table in Markdown, LaTeX and CSV, each with its own escapes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from rredcot.evaluation.display import escape_markdown, markdown_grid, one_line
from rredcot.files import csv_text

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
    """A formatted value, and its interval. `remark` is plain text that follows them."""

    value: str
    interval: str
    emphasis: Emphasis = "none"
    remark: str = ""


@dataclass(frozen=True)
class Grid:
    """The first row of each is the header. CSV has its own rows, with one number a cell."""

    rows: Sequence[Sequence[str | Number]]
    csv_rows: Sequence[CsvRow]
    notes: Sequence[str]


def to_markdown(table: Grid) -> str:
    def cell(entry: str | Number) -> str:
        if isinstance(entry, str):
            return escape_markdown(entry)
        return f"{_MARKDOWN[entry.emphasis].format(entry.value)} {entry.interval}{entry.remark}"

    grid = markdown_grid([[cell(entry) for entry in row] for row in table.rows])
    return grid + "".join(f"\n{escape_markdown(note)}\n" for note in table.notes)


def to_latex(table: Grid) -> str:
    """Return a `table*` that needs only the booktabs package."""

    def cell(entry: str | Number) -> str:
        if isinstance(entry, str):
            return one_line(entry).translate(_LATEX_ESCAPES)
        value = _LATEX[entry.emphasis].format(entry.value)
        return rf"${value}$ {{\scriptsize ${entry.interval}${entry.remark}}}"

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


def to_csv(table: Grid) -> str:
    rows = table.csv_rows
    return csv_text([one_line(x) if isinstance(x, str) else x for x in row] for row in rows)
