"""What every reader returns: records under the file's own column names, read when asked for."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import IO, Any

from rredcot.data.cells import MAX_DEPTH, Cell, Record, is_too_deep, levels
from rredcot.errors import RredcotError

# About a million tokens; a 32k-token trace has some 100,000 characters.
MAX_ROW_CHARS = 4_000_000
# Of what cannot be read row by row: a JSON document, a workbook, a compressed Parquet file.
MAX_WHOLE_BYTES = 1_000_000_000
# Stands for the delimiter of a sheet that has none.
WORKBOOK = "workbook"

# A spreadsheet's row of cells, after its number.
Line = tuple[int, list[Cell]]
# Each record after its place, such as `a.csv, line 3`.
Records = Iterable[tuple[str, Record]]


@dataclass(frozen=True)
class Table:
    """`read` takes ascending indices and the columns needed. Spreadsheets have a `delimiter`."""

    name: str
    columns: list[str]
    size: int
    read: Callable[[Sequence[int], list[str]], Records]
    delimiter: str | None = None
    commit: str | None = None

    def records(self, indices: Sequence[int]) -> Records:
        """Yield the records at these ascending indices, and stop at one that is past a limit."""
        for place, record in self.read(indices, self.columns) if indices else ():
            if is_too_deep(record):
                raise too_deep(place)
            texts = (value for level in levels(record) for value in level if isinstance(value, str))
            if sum(map(len, texts)) > MAX_ROW_CHARS:
                raise too_large(place)
            yield place, record

    def head(self, count: int) -> Iterator[Record]:
        return (record for _, record in self.records(range(min(count, self.size))))


def scanned(name: str, scan: Callable[[], Records], delimiter: str | None = None) -> Table:
    """Return the table of the records that each call of `scan` yields. None is held in memory."""
    columns: Record = {}
    size = 0
    for _, record in scan():
        columns.update(record)
        size += 1

    def read(indices: Sequence[int], columns: list[str]) -> Records:
        wanted = set(indices)
        records = islice(scan(), indices[-1] + 1)
        return (record for index, record in enumerate(records) if index in wanted)

    return Table(name, list(columns), size, read, delimiter)


def under_header(name: str, rows: Iterator[Line]) -> Records:
    """Turn numbered rows of cells into records. The first row is the header."""
    line, cells = next(rows, (0, []))
    header = [cell.strip() for cell in cells]
    positions = {column: index for index, column in enumerate(header) if column}
    if len(positions) < sum(map(bool, header)):
        raise RredcotError(f"{name}, line {line}: two columns have the same name. Rename one.")
    width = max(positions.values(), default=0) + 1
    for line, cells in rows:
        stripped = [cell.strip() for cell in cells]
        if not any(stripped) or stripped == header:  # Files that were joined repeat their header.
            continue
        if len(cells) < width or any(stripped[width:]):
            raise RredcotError(
                f"{name}, line {line}: {len(cells)} cells under a header of {width}. Give each "
                "column a name and a cell, and quote a cell that holds the delimiter."
            )
        yield f"{name}, line {line}", {column: cells[i] for column, i in positions.items()}


def check_size(file: IO[Any], name: str, delimiter: bytes) -> None:
    """Refuse what is too large to read whole, without holding it. `delimiter` ends each value."""
    size = 0
    # No character takes more than 6 bytes, even as an escape.
    while chunk := file.read(6 * MAX_ROW_CHARS):
        size += len(chunk)
        if len(chunk) == 6 * MAX_ROW_CHARS and delimiter not in chunk:
            raise too_large(name)
        if size > MAX_WHOLE_BYTES:
            raise RredcotError(
                f"{name} unpacks to more than the limit of {MAX_WHOLE_BYTES:,} bytes for what is "
                "read whole. Save it as .jsonl, .csv or .parquet, which are read row by row."
            )


def too_large(place: str) -> RredcotError:
    return RredcotError(
        f"{place}: a row is longer than the limit of {MAX_ROW_CHARS:,} characters. "
        "Shorten or remove it, or look there for a missing line break or closing quote."
    )


def too_deep(place: str) -> RredcotError:
    return RredcotError(f"{place}: a value is nested over {MAX_DEPTH} deep. Flatten or remove it.")
