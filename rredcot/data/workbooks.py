"""Reading Excel workbooks, whose cells have types and formats."""

import datetime
import re
import warnings
from collections import defaultdict
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from rredcot.data.columns import TITLE_LINES, Columns
from rredcot.data.table import Table, check_size, scanned, under_header
from rredcot.errors import RredcotError

# What a cell is read as, where Excel has made something else of what was typed.
BECAME_A_DATE, LOST_DIGITS = "#DATE!", "#DIGITS!"

_SCRIPTS = {"superscript": "^{%s}", "subscript": "_{%s}"}


def read_workbook(path: Path, columns: Columns, sheet: str | None) -> Table:
    """Read the `sheet`, or else the only visible one that has known columns."""
    pages = _pages(path)
    chosen = [page for page in pages if page.title == sheet]
    visible = [page for page in pages if page.sheet_state == "visible"]
    if not chosen and (sheet is None or len(visible) == 1):
        chosen = [page for page in visible if _has_known_columns(page, columns)] or visible[:1]
    if len(chosen) != 1:
        titles = ", ".join(page.title for page in chosen or visible)
        raise RredcotError(f"{path} has the sheets {titles}. Choose one with dataset.split=NAME.")
    name, rows = f"{path}, sheet '{chosen[0].title}'", _rows(chosen[0])
    start = columns.header(dict(rows[:TITLE_LINES]), name)
    records = list(under_header(name, (row for row in rows if row[0] >= start)))
    return replace(scanned(name, lambda: records), is_sheet=True)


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


def _has_known_columns(page: Any, columns: Columns) -> bool:
    return any(columns.known(cells) for _, cells in _rows(page)[:TITLE_LINES])


def _rows(page: Any) -> list[tuple[int, list[str]]]:
    """Return the rows that hold a value, with their numbers, as far as the last such column."""
    texts: dict[int, dict[int, str]] = defaultdict(dict)
    # `iter_rows` would make up every cell as far as the last one that has a style.
    for (row, column), cell in page._cells.items():
        if cell.value is not None:
            texts[row][column] = _as_typed(cell)
    for merged in page.merged_cells.ranges:  # A cell that spans rows belongs to each of them.
        text = texts[merged.min_row].get(merged.min_col, "")
        for row in texts.keys() & range(merged.min_row, merged.max_row + 1):
            texts[row][merged.min_col] = text
    width = max((column for cells in texts.values() for column in cells), default=0)
    return [(row, [texts[row].get(i + 1, "") for i in range(width)]) for row in sorted(texts)]


def _as_typed(cell: Any) -> str:
    """Return the text that was typed, as far as the value and its format tell."""
    from openpyxl.utils.escape import unescape

    value = cell.value
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return BECAME_A_DATE + str(value).removesuffix(" 00:00:00")
    if type(value) in (int, float):
        return _number(value, re.sub(r'"[^"]*"|\\.', "", cell.number_format))
    text = "".join(map(_run_of_text, value)) if isinstance(value, list) else str(value)
    return unescape(text).replace("\r\n", "\n")


def _run_of_text(run: Any) -> str:
    position = None if isinstance(run, str) else run.font.vertAlign
    return _SCRIPTS.get(position or "", "%s") % str(run)


def _number(value: float, form: str) -> str:
    if isinstance(value, float) and abs(value) >= 1e15:  # Excel keeps 15 digits.
        return LOST_DIGITS + str(value)
    if "%" in form:
        return f"{value * 100:.15g}%"
    if "?/" in form and abs((near := Fraction(value).limit_denominator(9999)) - value) < 1e-12:
        return str(near)
    if re.fullmatch(r"0+(?:\.0+)?", form):
        shown = f"{value:0{len(form)}.{len(form.partition('.')[2])}f}"
        if float(shown) == value:
            return shown
    return str(value) if isinstance(value, int) else f"{value:.15g}"
