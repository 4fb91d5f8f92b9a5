"""Reading a file as a table: records under the file's own column names, read when asked for."""

import csv
import gzip
import io
import json
import lzma
import re
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any
from zipfile import ZipFile

from rredcot.data.cells import MAX_DEPTH, MAX_ROW_CHARS, Cell, Record, listed, text_size
from rredcot.data.conversations import is_chat
from rredcot.errors import RredcotError

# The limit for what cannot be read row by row: a JSON document, a workbook, compressed Arrow.
MAX_WHOLE_BYTES = 1_000_000_000
# The endings that name a table's format, and those that name its compression.
FORMATS = "jsonl|ndjson|json|csv|tsv|parquet|arrow|feather|xlsx"
COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".xz": "xz", ".zst": "zstd", ".zstd": "zstd"}
# Stands for the delimiter of a sheet that has none.
WORKBOOK = "workbook"

# How far down a header may stand.
_TITLE_LINES = 50
_BATCH_ROWS = 256
_VALUE_START = re.compile(r"[^\s,]")
_PAST_LIMITS = (
    f"a row is longer than the limit of {MAX_ROW_CHARS:,} characters, or nested over {MAX_DEPTH} "
    "deep. Shorten or remove it, or look there for a missing line break or closing quote."
)

# What messages call a table.
Name = str | Path
# Each record after its place, such as `a.csv, line 3`.
Records = Iterable[tuple[str, Record]]


@dataclass
class Table:
    """The records of one file.

    Attributes:
        read: Yields the records at some ascending indices, of which there is at least one.
        delimiter: That of a CSV file, or `WORKBOOK`. Other formats have none.
        commit: That of a set from the Hub.
    """

    name: Name
    columns: list[str]
    size: int
    read: Callable[[Sequence[int]], Records]
    delimiter: str | None = None
    commit: str | None = None

    def records(self, indices: Sequence[int]) -> Records:
        """Like `read`, but stop at a record that is past the limits."""
        with reading(self.name):
            for place, record in self.read(indices):
                if text_size(record) > MAX_ROW_CHARS:
                    raise RredcotError(f"{place}: {_PAST_LIMITS}")
                yield place, record

    def head(self, count: int) -> Iterator[Record]:
        return (record for _, record in self.records(range(min(count, self.size))))


@contextmanager
def reading(name: Name) -> Iterator[None]:
    """Name the file or folder in a library's error. These errors share no narrower base."""
    try:
        yield
    except RredcotError:
        raise
    except MemoryError:
        raise RredcotError(f"{name} does not fit in memory. Perhaps {_PAST_LIMITS}") from None
    except Exception as error:
        raise RredcotError(
            f"{name} cannot be read ({error}). Check that it is whole, and is what its name says."
        ) from None


@dataclass
class Reader:
    """Reads one file.

    Attributes:
        known: Counts the column names among some texts, which is how a header is recognised.
    """

    path: Path
    known: Callable[[Iterable[str]], int]
    encoding: str | None = None
    sheet: str | None = None

    def table(self) -> Table:
        """Read the file in the format that its ending names. A compression's may follow that."""
        ending = re.fullmatch(rf".*\.({FORMATS}|txt)(\.\w+)?", self.path.name.lower())
        with reading(self.path):
            match ending and ending[1]:
                case "csv" | "tsv" | "txt":
                    return self._csv()
                case "xlsx":
                    return self._workbook()
                case "jsonl" | "ndjson" if not self._opens_a_document():
                    return _scanned(self.path, self._json_lines)
                case "json" | "jsonl" | "ndjson":
                    return self._json_document()
                case "parquet":
                    return self._parquet()
                case "arrow" | "feather":
                    return self._arrow()
        raise RredcotError(f"The name of {self.path} must tell its format: end it in .({FORMATS}).")

    def _open(self) -> Any:
        """Open the file's bytes, unpacked."""
        import pyarrow

        compression = COMPRESSIONS.get(self.path.suffix.lower())
        if compression == "gzip":  # pyarrow refuses the zeros that some tools pad it with.
            return gzip.open(self.path)
        if compression == "xz":  # The only one that pyarrow lacks.
            return lzma.open(self.path)
        return io.BufferedReader(pyarrow.input_stream(self.path.open("rb"), compression))

    def _lines(self, limit: int = MAX_ROW_CHARS) -> Iterator[str]:
        """Yield the lines of the file's text, and stop at one of over `limit` characters."""
        with self._open() as file:
            text = io.TextIOWrapper(file, self.encoding or json.detect_encoding(file.peek(4)))
            number = 1
            try:
                while line := text.readline(limit + 1):
                    if len(line) > limit:
                        raise RredcotError(f"{self.path}, line {number}: {_PAST_LIMITS}")
                    yield line.lstrip("\ufeff")  # Joined files have byte-order marks inside.
                    number += 1
            except UnicodeDecodeError as error:
                number += error.object[: error.start].count(b"\n")
                raise RredcotError(
                    f"{self.path}, line {number}: byte 0x{error.object[error.start]:02X} is not "
                    f"{error.encoding}. Save the file as UTF-8, or name its encoding, as in "
                    "dataset.encoding=cp1252 (Western Windows)."
                ) from None

    def _check_size(self, file: Any, end_of_value: bytes = b"") -> None:
        """Refuse what is too large to be read whole, without holding it."""
        size = 0
        chunk_size = 6 * MAX_ROW_CHARS  # No character takes over 6 bytes, even as an escape.
        while chunk := file.read(chunk_size):
            size += len(chunk)
            if len(chunk) == chunk_size and end_of_value not in chunk:
                raise RredcotError(f"{self.path}: {_PAST_LIMITS}")
            if size > MAX_WHOLE_BYTES:
                raise RredcotError(
                    f"{self.path} unpacks to more than the limit of {MAX_WHOLE_BYTES:,} bytes. "
                    "Save it as .jsonl, .csv or .parquet, which are read row by row."
                )

    def _header(self, candidates: dict, default: Any) -> Any:
        """Return the key of the first row of cells that names two known columns, or else one."""

        def fit(key: Any) -> tuple[int, bool]:
            cells = candidates[key]
            return min(self.known(cells), 2), sum(map(bool, cells)) > 1

        return max(candidates, key=fit, default=default)

    def _csv(self) -> Table:
        """Try each of the first lines as the header, with each delimiter."""
        csv.field_size_limit(MAX_ROW_CHARS)
        candidates = {
            (start, delimiter): next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            for start, line in enumerate(islice(self._lines(), _TITLE_LINES))
            for delimiter in ",\t;|"
        }
        start, delimiter = self._header(candidates, default=(0, ","))

        def rows() -> Iterator[tuple[int, list[Cell]]]:
            lines = islice(self._lines(), start, None)
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
            number = start + 1
            try:
                for cells in reader:
                    yield number, list(map(Cell, cells))
                    number = start + reader.line_num + 1
            except csv.Error as error:
                raise RredcotError(
                    f"{self.path}, line {number}: a quoted cell does not end properly, or is past "
                    f"the limit of {MAX_ROW_CHARS:,} characters ({error}). Close the quote, and "
                    'write a quote inside a cell as "".'
                ) from None

        return _scanned(self.path, lambda: _under_header(self.path, rows()), delimiter)

    def _workbook(self) -> Table:
        """Read the sheet that was asked for, or else the only one that has known columns."""
        from rredcot.data.workbooks import read_sheets

        with ZipFile(self.path) as archive:
            for member in archive.namelist():
                if member.startswith("xl/media/"):
                    raise RredcotError(f"{self.path} holds images, which a model would never see.")
                self._check_size(archive.open(member), b"<")
        sheets = read_sheets(self.path, self.sheet, self.known)
        tops = {title: dict(islice(rows.items(), _TITLE_LINES)) for title, rows in sheets.items()}
        title = self.sheet
        if title is None or len(sheets) == 1:
            usable = [title for title in sheets if any(map(self.known, tops[title].values()))]
            title = None if len(usable) > 1 else next(iter(usable or sheets))
        if title not in sheets:
            raise RredcotError(
                f"{self.path} has the sheets {', '.join(sheets)}. Choose with dataset.split=NAME."
            )
        start = self._header(tops[title], default=0)
        rows = [(number, cells) for number, cells in sheets[title].items() if number >= start]
        name = f"{self.path}, sheet '{title}'"
        return _scanned(name, lambda: _under_header(name, iter(rows)), WORKBOOK)

    def _opens_a_document(self) -> bool:
        """Say whether the first line is not just a row, as in an array or in indented JSON."""
        return next(self._lines(), "").strip().endswith(("{", "[", "]", ","))

    def _json_lines(self) -> Records:
        for number, line in enumerate(self._lines(), 1):
            for value in self._json_values(line.rstrip(), number):
                yield f"{self.path}, line {number}", value

    def _json_document(self) -> Table:
        with self._open() as file:
            self._check_size(file, b'"')
        rows = list(self._json_values("".join(self._lines(MAX_WHOLE_BYTES)), 1))
        if len(rows) == 1:
            rows = self._unwrapped(rows[0]) if isinstance(rows[0], dict) else listed(rows[0])
        records = [(f"{self.path}, row {number}", row) for number, row in enumerate(rows, 1)]
        return _scanned(self.path, lambda: records)

    def _json_values(self, text: str, line: int) -> Iterator[Any]:
        """Yield each JSON value in `text`, which begins at this `line` of the file."""
        end = 0
        while start := _VALUE_START.search(text, end):
            try:
                value, end = _DECODER.raw_decode(text, start.start())
            except RecursionError:
                raise RredcotError(f"{self.path}, line {line}: {_PAST_LIMITS}") from None
            except ValueError as error:
                line += getattr(error, "lineno", 1) - 1
                raise RredcotError(
                    f"{self.path}, line {line}: not valid JSON ({getattr(error, 'msg', error)}). "
                    "Repair it. Double each backslash of LaTeX."
                ) from None
            yield value

    def _unwrapped(self, document: Record) -> list[Any]:
        """Return the rows of pandas' `to_json`, of an object of lists, and of `{"data": [...]}`."""
        match document:
            case {"columns": list(names), "data": [list(), *_] as rows}:  # orient="split"
                return [dict(zip(map(str, names), row, strict=True)) for row in rows]
        values = list(document.values())
        lists = [value for value in values if isinstance(value, list) and not is_chat(value)]
        objects = [value for value in values if isinstance(value, dict)]
        known = self.known(document)
        is_by_column = len(lists) == len(values) or len(objects) == len(values)
        if known and is_by_column:
            import pandas

            return pandas.DataFrame(document, dtype=object).to_dict("records")
        if objects and values == objects and self.known(objects[0]):  # orient="index"
            return objects
        tables = [rows for rows in lists if rows and isinstance(rows[0], dict)]
        return tables[0] if len(tables) == 1 and known < 2 else [document]

    def _random_access(self, opener: Callable) -> Any:
        """Open an Arrow or Parquet file. If it is compressed, it must be unpacked whole."""
        import pyarrow

        source = opener(str(self.path))
        # pandas' `a.parquet.gz` is plain Parquet, with gzip inside.
        if self.path.suffix.lower() not in COMPRESSIONS or source.read_at(4, 0) == b"PAR1":
            return source
        with self._open() as measured, self._open() as file:
            self._check_size(measured)
            return pyarrow.BufferReader(file.read())

    def _arrow(self) -> Table:
        from pyarrow import ipc, memory_map

        source = self._random_access(memory_map)
        opener = ipc.open_file if source.read_at(6, 0) == b"ARROW1" else ipc.open_stream
        return arrow_table(self.path, opener(source).read_all())

    def _parquet(self) -> Table:
        from pyarrow import OSFile, parquet

        # With these settings only the current batch is held, however large a row group is.
        file = parquet.ParquetFile(self._random_access(OSFile), buffer_size=2**20, pre_buffer=False)
        for group in map(file.metadata.row_group, range(file.num_row_groups)):
            if group.total_byte_size > 4 * MAX_ROW_CHARS * max(group.num_rows, 1):
                raise RredcotError(f"{self.path}: {_PAST_LIMITS}")
        return _batched(
            self.path,
            file.schema_arrow.names,
            file.metadata.num_rows,
            lambda columns: file.iter_batches(_BATCH_ROWS, columns=columns, use_threads=False),
        )


def _without_repeated_keys(pairs: list[tuple[str, Any]]) -> Record:
    record = dict(pairs)
    if len(record) < len(pairs) and any(record[name] != value for name, value in pairs):
        raise ValueError("a key is there twice")
    return record


# Decimals stay text, so that `1.50` is unchanged.
_DECODER = json.JSONDecoder(
    parse_float=Cell, object_pairs_hook=_without_repeated_keys, strict=False
)


def _under_header(name: Name, rows: Iterator[tuple[int, list[Cell]]]) -> Records:
    """Turn numbered rows of cells into records. The first row is the header."""
    number, cells = next(rows, (0, []))
    header = [cell.strip() for cell in cells]
    positions = {column: index for index, column in enumerate(header) if column}
    if len(positions) < sum(map(bool, header)):
        raise RredcotError(f"{name}, line {number}: two columns have the same name. Rename one.")
    width = max(positions.values(), default=0) + 1
    for number, cells in rows:
        stripped = [cell.strip() for cell in cells]
        if not any(stripped) or stripped == header:  # Joined files repeat their header.
            continue
        if len(cells) < width or any(stripped[width:]):
            raise RredcotError(
                f"{name}, line {number}: {len(cells)} cells under a header of {width}. Give each "
                "column a name and a cell, and quote a cell that holds the delimiter."
            )
        yield f"{name}, line {number}", {column: cells[i] for column, i in positions.items()}


def _scanned(name: Name, scan: Callable[[], Records], delimiter: str | None = None) -> Table:
    """Return the table of the records that each call of `scan` yields. None is held in memory."""
    columns: Record = {}
    size = 0
    for place, record in scan():
        if not isinstance(record, dict):
            raise RredcotError(
                f"{place}: {record!r:.40} is not a JSON object. "
                'Write each row as {"problem": ..., "answer": ...}.'
            )
        columns.update(record)
        size += 1

    def read(indices: Sequence[int]) -> Records:
        wanted = set(indices)
        records = islice(scan(), indices[-1] + 1)
        return (record for index, record in enumerate(records) if index in wanted)

    return Table(name, list(columns), size, read, delimiter)


def arrow_table(name: Name, table: Any) -> Table:
    """Wrap a `pyarrow.Table`, whose rows become Python objects only when they are read."""
    return _batched(
        name,
        table.column_names,
        len(table),
        lambda columns: table.select(columns).to_batches(_BATCH_ROWS),
    )


def _batched(name: Name, columns: list[str], size: int, batches: Callable) -> Table:
    """Return a table of Arrow batches. A column that is removed from it is no longer read."""

    def read(indices: Sequence[int]) -> Records:
        for batch, start, own in spread(indices, batches(columns)):
            for index, record in zip(own, _as_python(batch.take(own)), strict=True):
                yield f"{name}, row {start + index + 1}", record

    return Table(name, columns, size, read)


def spread(indices: Sequence[int], pieces: Iterable[Any]) -> Iterator[tuple[Any, int, list[int]]]:
    """Find ascending `indices` in `pieces` that lie end to end.

    Yield each piece that holds some, the index at which it starts, and their indices within it.
    """
    start = 0
    for piece in pieces:
        end = start + len(piece)
        inside = indices[bisect_left(indices, start) : bisect_left(indices, end)]
        if inside:
            yield piece, start, [index - start for index in inside]
        if end > indices[-1]:
            return
        start = end


def _as_python(batch: Any) -> list[Record]:
    """A float32 is widened through its shortest text, so that 0.1 stays 0.1."""
    import pyarrow

    def float32_as(new: str, kind: Any) -> Any:
        if isinstance(kind, pyarrow.StructType):
            return pyarrow.struct(each.with_type(float32_as(new, each.type)) for each in kind)
        if isinstance(kind, pyarrow.ListType | pyarrow.LargeListType):
            return pyarrow.large_list(float32_as(new, kind.value_type))
        return pyarrow.type_for_alias(new) if kind == "float32" else kind

    rows = batch.to_struct_array()
    kind = rows.type
    if ": float" in str(kind):  # Arrow calls a float64 `double`.
        rows = rows.cast(float32_as("string", kind)).cast(float32_as("double", kind))
    return rows.to_pylist()
