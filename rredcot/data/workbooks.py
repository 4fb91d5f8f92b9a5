"""Reading Excel workbooks, whose cells have types and formats."""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.utils.escape import unescape

from rredcot.data.cells import Cell

# The cells of each row that holds a value, by the row's number.
Sheet = dict[int, list[Cell]]

_EMPTY = Cell()
_SCRIPTS = {"superscript": "^{%s}", "subscript": "_{%s}"}


class _Date(Cell):
    fault = "answer_became_a_date"


class _Rounded(Cell):
    fault = "answer_lost_digits"


def read_sheets(path: Path, wanted: str | None, known: Callable) -> dict[str, Sheet]:
    """Return the visible sheets and the `wanted` one. `known` counts the column names in a list."""
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        pages = openpyxl.load_workbook(file, data_only=True, rich_text=True).worksheets
    pages = [page for page in pages if page.sheet_state == "visible" or page.title == wanted]
    return {page.title: _sheet(page, known) for page in pages}


def _sheet(page: Any, known: Callable) -> Sheet:
    rows: dict[int, dict[int, Cell]] = defaultdict(dict)
    # `iter_rows` would make up every other cell too, as far as the last one that has a style.
    for (row, column), cell in page._cells.items():
        if cell.value is not None:
            rows[row][column] = _as_typed(cell)
    # A cell that spans rows belongs to each of them, unless it is a heading.
    for merged in page.merged_cells.ranges:
        column, top, _, bottom = merged.bounds
        text = rows[top].get(column, _EMPTY)
        if not known([text]):
            for row in rows.keys() & range(top, bottom + 1):
                rows[row][column] = text
    used = sorted(set().union(*rows.values()))
    return {row: [rows[row].get(column, _EMPTY) for column in used] for row in sorted(rows)}


def _as_typed(cell: Any) -> Cell:
    """Return the text that was typed, as far as the value and its format tell."""
    value = cell.value
    if cell.is_date:
        return _Date(str(value).removesuffix(" 00:00:00"))
    if isinstance(value, float) and abs(value) >= 1e15:  # Excel keeps 15 digits.
        return _Rounded(value)
    if cell.data_type == "n":
        # Quoted and escaped characters of a format are only decoration.
        return Cell(_number(value, re.sub(r'"[^"]*"|\\.', "", cell.number_format)))
    text = "".join(map(_run_of_text, value)) if isinstance(value, list) else str(value)
    return Cell(unescape(text).replace("\r\n", "\n"))


def _run_of_text(run: Any) -> str:
    if isinstance(run, str):
        return run
    return _SCRIPTS.get(run.font.vertAlign, "%s") % run.text


def _number(value: float, form: str) -> str:
    """Show a percentage, a fraction or fixed digits as such, unless that would round the value."""
    if "%" in form:
        return f"{value * 100:.15g}%"
    if "?/" in form:
        fraction = Fraction(value).limit_denominator(9999)
        if abs(fraction - value) < 1e-12:
            return str(fraction)
    if re.fullmatch(r"0+(?:\.0+)?", form):
        shown = f"{value:0{len(form)}.{len(form.partition('.')[2])}f}"
        if float(shown) == value:
            return shown
    return str(value) if isinstance(value, int) else f"{value:.15g}"
