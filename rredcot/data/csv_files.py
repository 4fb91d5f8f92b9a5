"""Reading CSV and TSV as spreadsheets save them."""

import csv
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

from rredcot.data.columns import Columns
from rredcot.data.table import MAX_ROW_CHARS, Cell, Record, Table, too_large
from rredcot.data.text import read_lines
from rredcot.errors import RredcotError

_DELIMITERS = ",\t;|"
TITLE_LINES = 50


def read_csv(path: Path, encoding: str | None, columns: Columns) -> Table:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW_CHARS))
    source = read_lines(path, encoding)
    head = list(islice(source, TITLE_LINES))
    start, delimiter = _find_header(head, columns)
    rows = _rows(path, chain(head[start:], source), delimiter, start)
    return table_of(str(path), rows, columns, delimiter)


def table_of(
    source: str, rows: Iterator[tuple[int, Sequence[str]]], columns: Columns, delimiter: str | None
) -> Table:
    """Make a table of numbered rows of cells, the first of which is the header."""
    line, cells = next(rows, (0, []))
    header = [name.strip() for name in cells]
    names = [name for name in header if name]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise RredcotError(f"{source}, line {line}: two columns are named '{twice}'. Rename one.")
    if not columns.known(names):  # The caller says which column is missing, before rows can fail.
        return Table(source, names, [])
    width = max(i for i, name in enumerate(header) if name) + 1
    records: list[Record] = []
    lines = []
    for line, cells in rows:
        if [cell.strip() for cell in cells] == header:  # Repeated where files were joined.
            continue
        if len(cells) < width or any(cell.strip() for cell in cells[width:]):
            fix = f"a cell, and quote any cell that holds {delimiter!r} or a line break"
            raise RredcotError(
                f"{source}, line {line}: {len(cells)} cells under a header of {width}. Give each "
                f"column {fix if delimiter else 'a name'}."
            )
        pairs = zip(header, cells, strict=False)
        records.append(
            {n: cell if isinstance(cell, Cell) else Cell(cell) for n, cell in pairs if n}
        )
        lines.append(line)
    return Table(source, names, records, lines, delimiter=delimiter)


def _find_header(head: list[str], columns: Columns) -> tuple[int, str]:
    """Return the first line, and its delimiter, that names two known columns, or else the most."""

    def fit(candidate: tuple[int, str]) -> tuple[int, bool, int, int]:
        number, delimiter = candidate
        cells = next(csv.reader([head[number]], delimiter=delimiter, skipinitialspace=True), [])
        filled = sum(bool(cell.strip()) for cell in cells)
        return min(columns.known(cells), 2), filled > 1, -number, filled

    candidates = [(number, d) for number in range(len(head)) for d in _DELIMITERS]
    return max(candidates, key=fit, default=(0, ","))


def _rows(
    path: Path, lines: Iterator[str], delimiter: str, offset: int
) -> Iterator[tuple[int, list[str]]]:
    """Yield each row that is not blank, with the line where it starts."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = offset + 1
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield line, cells
            line = offset + reader.line_num + 1
    except csv.Error as error:
        if "field limit" in str(error):
            raise too_large(f"{path}, line {line}") from None
        raise RredcotError(
            f"{path}, line {line}: a quoted cell does not end properly ({error}). "
            'Close the quote, and write a quote inside a cell as "".'
        ) from None
