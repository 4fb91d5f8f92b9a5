"""Reading Excel workbooks, whose cells have types and formats."""

import datetime
import re
import warnings
from collections import defaultdict
from fractions import Fraction
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from rredcot.data.cells import Cell
from rredcot.data.columns import TITLE_LINES, Columns
from rredcot.data.table import WORKBOOK, Line, Table, check_size, scanned, under_header
from rredcot.errors import RredcotError

_EMPTY = Cell()
_SCRIPTS = {"superscript": "^{%s}", "subscript": "_{%s}"}


class _Date(Cell):
    fault = "answer_became_a_date"


class _Rounded(Cell):
    fault = "answer_lost_digits"


def read_workbook(path: Path, columns: Columns, sheet: str | None) -> Table:
    """Read the `sheet`, or else the only visible one that has known columns."""
    pages = [page for page in _pages(path) if page.sheet_state == "visible" or page.title == sheet]
    sheets = {page.title: _rows(page, columns) for page in pages}
    if sheet is None or len(sheets) == 1:
        known = [title for title, rows in sheets.items() if _has_header(rows, columns)]
        sheet = None if len(known) > 1 else [*known, *sheets][0]
    if sheet not in sheets:
        titles = ", ".join(sheets)
        raise RredcotError(f"{path} has the sheets {titles}. Choose one with dataset.split=NAME.")
    name, rows = f"{path}, sheet '{sheet}'", sheets[sheet]
    start = columns.header(dict(rows[:TITLE_LINES]), name)
    return scanned(name, lambda: under_header(name, (r for r in rows if r[0] >= start)), WORKBOOK)


def _has_header(rows: list[Line], columns: Columns) -> bool:
    return any(columns.known(cells) for _, cells in rows[:TITLE_LINES])


def _pages(path: Path) -> list[Any]:
    import openpyxl

    try:
        with ZipFile(path) as archive:
            for member in archive.namelist():
                if member.startswith("xl/media/"):
                    raise RredcotError(f"{path} holds images, which the model would never see.")
                check_size(archive.open(member), str(path), b"<")
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            return openpyxl.load_workbook(file, data_only=True, rich_text=True).worksheets
    except RredcotError:
        raise
    except Exception as error:  # The zip and XML layers each raise their own.
        raise RredcotError(f"{path} is no whole Excel workbook ({error}). Save it again.") from None


def _rows(page: Any, columns: Columns) -> list[Line]:
    """Return the rows that hold a value, with their numbers, in the columns that hold one."""
    texts: dict[int, dict[int, Cell]] = defaultdict(dict)
    # `iter_rows` would make up every other cell too, as far as the last one that has a style.
    for (row, column), cell in page._cells.items():
        if cell.value is not None:
            texts[row][column] = _as_typed(cell)
    # A cell that spans rows belongs to each of them, unless it is a heading.
    for merged in page.merged_cells.ranges:
        text = texts[merged.min_row].get(merged.min_col, _EMPTY)
        if not columns.known([text]):
            for row in texts.keys() & range(merged.min_row, merged.max_row + 1):
                texts[row][merged.min_col] = text
    used = sorted({column for cells in texts.values() for column in cells})
    return [(row, [texts[row].get(column, _EMPTY) for column in used]) for row in sorted(texts)]


def _as_typed(cell: Any) -> Cell:
    """Return the text that was typed, as far as the value and its format tell."""
    from openpyxl.utils.escape import unescape

    value = cell.value
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return _Date(str(value).removesuffix(" 00:00:00"))
    if isinstance(value, float) and abs(value) >= 1e15:  # Excel keeps 15 digits.
        return _Rounded(value)
    if type(value) in (int, float):
        return Cell(_number(value, re.sub(r'"[^"]*"|\\.', "", cell.number_format)))
    text = "".join(map(_run_of_text, value)) if isinstance(value, list) else str(value)
    return Cell(unescape(text).replace("\r\n", "\n"))


def _run_of_text(run: Any) -> str:
    position = None if isinstance(run, str) else run.font.vertAlign
    return _SCRIPTS.get(position or "", "%s") % str(run)


def _number(value: float, form: str) -> str:
    if "%" in form:
        return f"{value * 100:.15g}%"
    if "?/" in form and abs((near := Fraction(value).limit_denominator(9999)) - value) < 1e-12:
        return str(near)
    if re.fullmatch(r"0+(?:\.0+)?", form):
        shown = f"{value:0{len(form)}.{len(form.partition('.')[2])}f}"
        if float(shown) == value:
            return shown
    return str(value) if isinstance(value, int) else f"{value:.15g}"
