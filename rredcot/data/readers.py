"""Reading a file as a table. Its ending names its compression and its format."""

import bz2
import csv
import gzip
import io
import json
import lzma
import re
import zlib
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from rredcot.data.cells import Cell, Record, listed
from rredcot.data.columns import TITLE_LINES, Columns
from rredcot.data.conversations import messages_in
from rredcot.data.table import (
    MAX_ROW_CHARS,
    MAX_WHOLE_BYTES,
    Line,
    Records,
    Table,
    check_size,
    scanned,
    too_deep,
    too_large,
    under_header,
)
from rredcot.data.workbooks import read_workbook
from rredcot.errors import RredcotError

ENDINGS = ["jsonl", "ndjson", "json", "csv", "tsv", "parquet", "arrow", "feather", "xlsx"]

_BATCH_ROWS = 256
_BETWEEN_VALUES = re.compile(r"[\s,]*")


def read_file(path: Path, columns: Columns, encoding: str | None, sheet: str | None) -> Table:
    endings = [suffix[1:].lower() for suffix in path.suffixes[-2:]]
    ending = next((each for each in reversed(endings) if each in [*ENDINGS, "txt"]), None)
    try:
        if ending in ("parquet", "arrow", "feather"):
            return _read_arrow(path, is_parquet=ending == "parquet")
        if ending == "xlsx":
            return read_workbook(path, columns, sheet)
        if ending in ("jsonl", "ndjson", "json"):
            return _read_json(path, encoding, columns, is_lines=ending != "json")
        if ending:
            return _read_csv(path, encoding, columns)
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
        raise RredcotError(
            f"{path} cannot be read ({error}). Check that it is whole, and is what its ending says."
        ) from None
    except MemoryError:
        raise RredcotError(f"{path} does not fit in memory. Save it as JSONL or Parquet.") from None
    raise RredcotError(f"The name of {path} must tell its format: .{', .'.join(ENDINGS)}.")


def _open_zstd(path: Path) -> Any:
    import pyarrow

    return io.BufferedReader(pyarrow.input_stream(path, compression="zstd"))


COMPRESSIONS: dict[str, Callable[[Path], Any]] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
    ".zst": _open_zstd,
    ".zstd": _open_zstd,
}


def _open(path: Path) -> Any:
    unpack = COMPRESSIONS.get(path.suffix.lower())
    return unpack(path) if unpack else path.open("rb")


def _lines(path: Path, encoding: str | None, limit: int = MAX_ROW_CHARS) -> Iterator[str]:
    """Yield lines that end in `\\n`, and stop at one of over `limit` characters."""
    with _open(path) as file:
        text = io.TextIOWrapper(file, encoding or json.detect_encoding(file.peek(4)))
        number = 1
        try:
            while line := text.readline(limit + 1):
                if len(line) > limit:
                    raise too_large(f"{path}, line {number}")
                yield line.lstrip("\ufeff")  # Files that were joined have marks inside.
                number += 1
        except UnicodeDecodeError as error:
            number += error.object[: error.start].count(b"\n")
            raise RredcotError(
                f"{path}, line {number}: byte 0x{error.object[error.start]:02X} is not "
                f"{error.encoding}. Save the file as UTF-8, or name its encoding, as in "
                "dataset.encoding=cp1252 (Western Windows)."
            ) from None


def _read_csv(path: Path, encoding: str | None, columns: Columns) -> Table:
    """The header is the line, with the delimiter, that best names the columns."""
    csv.field_size_limit(MAX_ROW_CHARS)
    candidates = {
        (start, delimiter): next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        for start, line in enumerate(islice(_lines(path, encoding), TITLE_LINES))
        for delimiter in ",\t;|"
    }
    start, delimiter = columns.header(candidates, str(path))

    def rows() -> Iterator[Line]:
        lines = islice(_lines(path, encoding), start, None)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
        line = start + 1
        try:
            for cells in reader:
                yield line, list(map(Cell, cells))
                line = start + reader.line_num + 1
        except csv.Error as error:
            if "field limit" in str(error):
                raise too_large(f"{path}, line {line}") from None
            raise RredcotError(
                f"{path}, line {line}: a quoted cell does not end properly ({error}). "
                'Close the quote, and write a quote inside a cell as "".'
            ) from None

    return scanned(str(path), lambda: under_header(str(path), rows()), delimiter)


def _read_json(path: Path, encoding: str | None, columns: Columns, *, is_lines: bool) -> Table:
    def by_line() -> Records:
        for number, line in enumerate(_lines(path, encoding), start=1):
            for value in _json_values(line.rstrip(), path, number):
                yield _as_record(f"{path}, line {number}", value)

    # A first line that does not close its object opens a document, whatever the file's ending.
    if is_lines and not next(_lines(path, encoding), "").strip().endswith(("{", "[", "]", ",")):
        return scanned(str(path), by_line)
    with _open(path) as file:
        check_size(file, str(path), b'"')
    rows = list(_json_values("".join(_lines(path, encoding, MAX_WHOLE_BYTES)), path, 1))
    if len(rows) == 1:
        rows = _unwrapped(rows[0], columns) if isinstance(rows[0], dict) else listed(rows[0])
    records = [_as_record(f"{path}, row {number}", row) for number, row in enumerate(rows, start=1)]
    return scanned(str(path), lambda: records)


def _as_record(place: str, value: Any) -> tuple[str, Record]:
    if not isinstance(value, dict):
        raise RredcotError(
            f"{place}: {value!r:.40} is not a JSON object. "
            'Write each row as {"problem": ..., "answer": ...}.'
        )
    return place, value


def _without_repeated_keys(pairs: list[tuple[str, Any]]) -> Record:
    record = dict(pairs)
    if len(record) < len(pairs) and any(record[name] != value for name, value in pairs):
        raise ValueError("a key is there twice")
    return record


# Decimals stay text, so that `1.50` is unchanged.
_DECODER = json.JSONDecoder(
    parse_float=Cell, object_pairs_hook=_without_repeated_keys, strict=False
)


def _json_values(text: str, path: Path, line: int) -> Iterator[Any]:
    """Yield each JSON value in `text`, which begins at this `line` of the file."""
    end = 0
    while (gap := _BETWEEN_VALUES.match(text, end)) and gap.end() < len(text):
        try:
            value, end = _DECODER.raw_decode(text, gap.end())
        except RecursionError:
            raise too_deep(f"{path}, line {line}") from None
        except ValueError as error:
            raise RredcotError(
                f"{path}, line {line + getattr(error, 'lineno', 1) - 1}: not valid JSON "
                f"({getattr(error, 'msg', error)}). Repair it. Double each backslash of LaTeX."
            ) from None
        yield value


def _unwrapped(table: Record, columns: Columns) -> list[Any]:
    """Return the rows of `{"data": [...]}`, of an object of lists, and of pandas' `to_json`."""
    cells = list(table.values())
    if "columns" in table and all(isinstance(row, list) for row in listed(table.get("data"))):
        names = list(map(str, listed(table["columns"])))
        return [dict(zip(names, row, strict=True)) for row in table["data"]]
    if cells and all(isinstance(cell, dict) for cell in cells):
        if columns.known(table):
            return [{name: cell.get(index) for name, cell in table.items()} for index in cells[0]]
        if columns.known(cells[0]):
            return cells
    arrays = [cell for cell in cells if isinstance(cell, list) and not messages_in(cell)]
    if arrays == cells and columns.known(table):
        return [dict(zip(table, row, strict=True)) for row in zip(*cells, strict=True)]
    arrays = [cell for cell in arrays if cell and isinstance(cell[0], dict)]
    return arrays[0] if len(arrays) == 1 and columns.known(table) < 2 else [table]


def _read_arrow(path: Path, *, is_parquet: bool) -> Table:
    import pyarrow
    from pyarrow import ipc, parquet

    source = pyarrow.OSFile(str(path)) if is_parquet else pyarrow.memory_map(str(path))
    # pandas' `a.parquet.gz` is plain Parquet, with gzip inside.
    if path.suffix.lower() in COMPRESSIONS and source.read_at(4, 0) != b"PAR1":
        with _open(path) as measured, _open(path) as file:
            check_size(measured, str(path), b"")
            source = pyarrow.BufferReader(file.read())
    if not is_parquet:
        opener = ipc.open_file if source.read_at(6, 0) == b"ARROW1" else ipc.open_stream
        return arrow_table(str(path), opener(source).read_all())
    file = parquet.ParquetFile(source, buffer_size=2**20, pre_buffer=False)
    for group in map(file.metadata.row_group, range(file.num_row_groups)):
        if group.total_byte_size > 4 * MAX_ROW_CHARS * max(group.num_rows, 1):
            raise too_large(str(path))
    batches = partial(file.iter_batches, _BATCH_ROWS, use_threads=False)
    read = partial(_take, str(path), batches)
    return Table(str(path), file.schema_arrow.names, file.metadata.num_rows, read)


def arrow_table(name: str, table: Any) -> Table:
    """Wrap a `pyarrow.Table`, whose rows become Python objects only when they are read."""
    read = partial(_take, name, lambda columns: table.select(columns).to_batches(_BATCH_ROWS))
    return Table(name, table.column_names, len(table), read)


def _take(name: str, batches: Callable, indices: Sequence[int], columns: list[str]) -> Records:
    start = 0
    try:
        for batch in batches(columns=columns):
            end = start + len(batch)
            wanted = indices[bisect_left(indices, start) : bisect_left(indices, end)]
            rows = _as_python(batch.take([i - start for i in wanted])) if wanted else []
            yield from zip((f"{name}, row {i + 1}" for i in wanted), rows, strict=True)
            if end > indices[-1]:
                return
            start = end
    except MemoryError:
        raise too_large(name) from None
    except (OSError, ValueError) as error:
        raise RredcotError(f"{name} is damaged ({error}). Save it again.") from None


def _as_python(batch: Any) -> list[Record]:
    """A float32 is widened through its shortest text, so that 0.1 stays 0.1."""
    rows = batch.to_struct_array()
    kind = rows.type
    if ": float" in str(kind):
        rows = rows.cast(_with_float32_as(kind, "string")).cast(_with_float32_as(kind, "double"))
    return rows.to_pylist()


def _with_float32_as(kind: Any, new: str) -> Any:
    import pyarrow

    if pyarrow.types.is_struct(kind):
        return pyarrow.struct(each.with_type(_with_float32_as(each.type, new)) for each in kind)
    if pyarrow.types.is_list(kind) or pyarrow.types.is_large_list(kind):
        return pyarrow.large_list(_with_float32_as(kind.value_type, new))
    return pyarrow.type_for_alias(new) if kind == pyarrow.float32() else kind
