"""Writing a table as Markdown and LaTeX, so that users' text stays text in each."""

import re
from collections.abc import Sequence
from string import Template
from typing import NamedTuple

from tabulate import tabulate

ABSENT = "–"

# How the best score is marked, and the second best.
_MARKDOWN_MARKS = {1: "**{}**", 2: "<ins>{}</ins>"}
_LATEX_MARKS = {1: r"\mathbf{{{}}}", 2: r"\underline{{{}}}"}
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
# Not tabulate's booktabs format, which would escape the bold type and leave [ and * as they are.
_LATEX_TABLE = Template(r"""\begin{table*}
\centering
\setlength{\tabcolsep}{5pt}
\caption{$caption}
\begin{tabular}{l$columns}
\toprule
$header\midrule
$body\bottomrule
\end{tabular}
\end{table*}
""")


class Number(NamedTuple):
    """A formatted value and its interval, then a plain `remark`. `rank` 1 or 2 is marked."""

    value: str
    interval: str
    remark: str
    rank: int = 0


# The first row is the header.
Rows = Sequence[Sequence[str | Number]]


def to_markdown(rows: Rows, notes: Sequence[str]) -> str:
    header, *body = [list(map(_markdown_cell, row)) for row in rows]
    align = ["left"] + ["right"] * (len(header) - 1) if body else None
    table = tabulate(body, header, "pipe", colalign=align, disable_numparse=True)
    return "\n\n".join([table, *map(_markdown_cell, notes)]) + "\n"


def _markdown_cell(cell: str | Number) -> str:
    if isinstance(cell, Number):
        value = _MARKDOWN_MARKS.get(cell.rank, "{}").format(cell.value)
        return f"{value} {cell.interval}{cell.remark}"
    # Brackets are left alone, so that intervals read well. Without "](" they make no link, and
    # without "]:" no definition of one.
    text = re.sub(r"[\\`*_|~$#]|\](?=[(:])", r"\\\g<0>", one_line(cell))
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def to_latex(rows: Rows, notes: Sequence[str]) -> str:
    header, *body = [" & ".join(map(_latex_cell, row)) + " \\\\\n" for row in rows]
    return _LATEX_TABLE.substitute(
        caption=_latex_cell(" ".join(notes)),
        columns="c" * (len(rows[0]) - 1),
        header=header,
        body="".join(body),
    )


def _latex_cell(cell: str | Number) -> str:
    if isinstance(cell, Number):
        value = _LATEX_MARKS.get(cell.rank, "{}").format(cell.value)
        return rf"${value}$ {{\scriptsize ${cell.interval}${cell.remark}}}"
    return one_line(cell).translate(_LATEX_ESCAPES)


def one_line(text: str) -> str:
    """Turn line breaks, terminal escapes and other control characters into spaces."""
    return "".join(char if char.isprintable() else " " for char in text)
