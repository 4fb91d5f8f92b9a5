"""Reading Excel workbooks, whose cells have types."""

import datetime
import logging
import re
import warnings
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from rredcot.data.columns import Columns
from rredcot.data.csv_files import TITLE_LINES, table_of
from rredcot.data.table import Cell, Spoiled, Table
from rredcot.errors import RredcotError

log = logging.getLogger(__name__)


def read_workbook(path: Path, columns: Columns, sheet: str | None) -> Table:
    """Read the `sheet`, or else the only visible one that has known columns."""
    import openpyxl

    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(file, data_only=True)
    except Exception as error:  # The zip and XML layers each raise their own.
        raise RredcotError(
            f"{path} is a zip archive or a damaged Excel workbook ({error}). Unpack an archive, "
            "and save a spreadsheet as .xlsx or CSV."
        ) from None
    visible = [page for page in book.worksheets if page.sheet_state == "visible"]
    chosen = [page for page in book.worksheets if page.title == sheet]
    if not chosen and (sheet is None or len(visible) == 1):
        chosen = [page for page in visible if _header(page, columns)[0]] or visible[:1]
    if len(chosen) != 1:
        titles = ", ".join(page.title for page in chosen or visible)
        raise RredcotError(f"{path} has the sheets {titles}. Choose one with dataset.split=NAME.")
    page = chosen[0]
    if len(visible) > 1:
        log.info("Reading only the sheet '%s' of %s.", page.title, path)
    with ZipFile(path) as archive:
        pictured = any(name.startswith("xl/media/") for name in archive.namelist())
    if pictured:
        raise RredcotError(f"{path} holds images, which the model would never see. Remove them.")
    start = _header(page, columns)[1]
    grid = [[_cell(cell) for cell in cells] for cells in page.iter_rows(min_row=start)]
    for merged in page.merged_cells.ranges:  # A cell that spans rows belongs to each of them.
        if merged.min_row > start:
            first, *rest = grid[merged.min_row - start : merged.max_row - start + 1]
            for cells in rest:
                cells[merged.min_col - 1] = first[merged.min_col - 1]
    rows = ((n, cells) for n, cells in enumerate(grid, start) if any(map(str.strip, cells)))
    table = table_of(f"{path}, sheet '{page.title}'", rows, columns, None)
    return replace(table, is_workbook=True)


def _header(page: Any, columns: Columns) -> tuple[int, int]:
    """Return how many roles the likeliest header names, up to two, and its row."""
    rows = page.iter_rows(max_row=min(page.max_row, TITLE_LINES), values_only=True)
    names = [[str(value) for value in values if value is not None] for values in rows]
    fits = [(min(columns.known(row), 2), len(row) > 1, -n) for n, row in enumerate(names, 1)]
    known, _, number = max(fits, default=(0, False, -1))
    return known, -number


def _cell(cell: Any) -> Cell:
    """Return the text that was typed, as far as the value and its format tell."""
    value = cell.value
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return Spoiled(str(value).removesuffix(" 00:00:00"), "answer_became_a_date")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return Cell("" if value is None else value)
    form = re.sub(r'"[^"]*"|\\.', "", cell.number_format)
    if isinstance(value, float) and abs(value) >= 1e15:  # Excel keeps 15 digits.
        return Spoiled(str(value), "answer_lost_digits")
    if "%" in form:
        return Cell(f"{value * 100:.15g}%")
    if "?/" in form and abs((near := Fraction(value).limit_denominator(9999)) - value) < 1e-12:
        return Cell(near)
    if re.fullmatch(r"0+(?:\.0+)?", form):
        whole, _, decimals = form.partition(".")
        shown = (
            f"{value:0{len(form)}.{len(decimals)}f}" if decimals else str(value).zfill(len(whole))
        )
        if float(shown) == value:
            return Cell(shown)
    return Cell(value if isinstance(value, int) else f"{value:.15g}")
