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
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from rredcot.data.cells import Cell, Record, listed
from rredcot.data.columns import TITLE_LINES, Columns
from rredcot.data.conversations import messages_in
from rredcot.data.table import (
    MAX_ROW_CHARS,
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

_BETWEEN_VALUES = re.compile(r"[\s,]*")


def read_file(path: Path, columns: Columns, encoding: str | None, sheet: str | None) -> Table:
    endings = {suffix[1:].lower() for suffix in path.suffixes[-2:]}
    try:
        if endings & {"parquet", "arrow", "feather"}:
            return _read_arrow(path, is_parquet="parquet" in endings)
        if "xlsx" in endings:
            return read_workbook(path, columns, sheet)
        if endings & {"jsonl", "ndjson", "json"}:
            return _read_json(path, encoding, columns, is_lines="json" not in endings)
        if endings & {"csv", "tsv", "txt"}:
            return _read_csv(path, encoding, columns)
    except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
        raise RredcotError(
            f"{path} cannot be read ({error}). Check that it is whole, and is what its ending says."
        ) from None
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

    def rows() -> Iterator[tuple[int, list[str]]]:
        lines = islice(_lines(path, encoding), start, None)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
        line = start + 1
        try:
            for cells in reader:
                yield line, cells
                line = start + reader.line_num + 1
        except csv.Error as error:
            if "field limit" in str(error):
                raise too_large(f"{path}, line {line}") from None
            raise RredcotError(
                f"{path}, line {line}: a quoted cell does not end properly ({error}). "
                'Close the quote, and write a quote inside a cell as "".'
            ) from None

    table = scanned(str(path), lambda: under_header(str(path), rows()))
    return replace(table, is_sheet=True, delimiter=delimiter)


def _read_json(path: Path, encoding: str | None, columns: Columns, *, is_lines: bool) -> Table:
    def by_line() -> Records:
        for number, line in enumerate(_lines(path, encoding), start=1):
            for record in _json_records(line.rstrip(), path, number, columns):
                yield f"{path}, line {number}", record

    # A first line that does not close its object opens a document, whatever the file's ending.
    if is_lines and not next(_lines(path, encoding), "").strip().endswith(("{", "[", ",")):
        return scanned(str(path), by_line)
    with _open(path) as file:
        check_size(file, str(path), b'"')
    text = "".join(_lines(path, encoding, limit=2**31))
    records = _json_records(text, path, 1, columns)
    placed = [(f"{path}, row {number}", record) for number, record in enumerate(records, start=1)]
    return scanned(str(path), lambda: placed)


def _without_repeated_keys(pairs: list[tuple[str, Any]]) -> Record:
    record = dict(pairs)
    if len(record) < len(pairs) and any(record[name] != value for name, value in pairs):
        raise ValueError("a key is there twice")
    return record


# Decimals stay text, so that `1.50` is unchanged.
_DECODER = json.JSONDecoder(
    parse_float=Cell, object_pairs_hook=_without_repeated_keys, strict=False
)


def _json_records(text: str, path: Path, line: int, columns: Columns) -> Iterator[Record]:
    """Yield the records of each JSON value in `text`, which begins at this `line` of the file."""
    end = 0
    while (gap := _BETWEEN_VALUES.match(text, end)) and gap.end() < len(text):
        try:
            value, end = _DECODER.raw_decode(text, gap.end())
        except RecursionError:
            raise too_deep(f"{path}, line {line}") from None
        except ValueError as error:
            raise RredcotError(
                f"{path}, line {line + getattr(error, 'lineno', 1) - 1}: not valid JSON "
                f"({getattr(error, 'msg', error)}). Double each backslash, or repair the row."
            ) from None
        for record in _unwrapped(value, columns) if isinstance(value, dict) else listed(value):
            if not isinstance(record, dict):
                raise RredcotError(
                    f"{path}, line {line}: {record!r:.40} is not a JSON object. "
                    'Write each row as {"problem": ..., "answer": ...}.'
                )
            yield record


def _unwrapped(value: Record, columns: Columns) -> list[Any]:
    """Return the rows of an object that holds a table, or else that object as the one row."""
    cells, known = list(value.values()), columns.known(value)
    if known > 1 and all(isinstance(cell, list) and not messages_in(cell) for cell in cells):
        return [dict(zip(value, row, strict=True)) for row in zip(*cells, strict=True)]
    if cells and all(isinstance(cell, dict) for cell in cells):
        if not known and columns.known(cells[0]):  # pandas' orient="index"
            return cells
        if known and all(cell.keys() == cells[0].keys() for cell in cells):  # orient="columns"
            return [{name: cell[index] for name, cell in value.items()} for index in cells[0]]
    if known < 2 and value.keys() >= {"columns", "data"}:  # orient="split"
        return [dict(zip(map(str, value["columns"]), row, strict=True)) for row in value["data"]]
    arrays = [cell for cell in cells if isinstance(cell, list) and cell and type(cell[0]) is dict]
    if len(arrays) == 1 and known < 2 and columns.known(arrays[0][0]) >= known:  # {"data": [...]}
        return arrays[0]
    return [value]


def _read_arrow(path: Path, *, is_parquet: bool) -> Table:
    import pyarrow
    from pyarrow import ipc, parquet

    source = pyarrow.OSFile(str(path)) if is_parquet else pyarrow.memory_map(str(path))
    if path.suffix.lower() in COMPRESSIONS:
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
    read = _taking_from(str(path), lambda: file.iter_batches(256, use_threads=False))
    return Table(str(path), file.schema_arrow.names, file.metadata.num_rows, read)


def arrow_table(name: str, table: Any) -> Table:
    """Wrap a `pyarrow.Table`, whose rows become Python objects only when they are read."""
    read = _taking_from(name, lambda: table.to_batches(256))
    return Table(name, table.column_names, len(table), read)


def _taking_from(name: str, batches: Callable[[], Iterable]) -> Callable[[Sequence[int]], Records]:
    def read(indices: Sequence[int]) -> Records:
        start = 0
        try:
            for batch in batches():
                end = start + len(batch)
                wanted = indices[bisect_left(indices, start) : bisect_left(indices, end)]
                rows = _as_records(batch.take([i - start for i in wanted])) if wanted else []
                yield from zip((f"{name}, row {i + 1}" for i in wanted), rows, strict=True)
                if end > indices[-1]:
                    return
                start = end
        except (OSError, ValueError) as error:
            raise RredcotError(f"{name} is damaged ({error}). Save it again.") from None

    return read


def _as_records(batch: Any) -> list[Record]:
    """A float32 is widened through its shortest text, so that 0.1 stays 0.1."""
    rows = batch.to_struct_array()
    with_text = _in_place_of_float32(rows.type, "string")
    if with_text != rows.type:
        rows = rows.cast(with_text).cast(_in_place_of_float32(rows.type, "double"))
    return rows.to_pylist()


def _in_place_of_float32(kind: Any, new: str) -> Any:
    import pyarrow

    if pyarrow.types.is_struct(kind):
        return pyarrow.struct(each.with_type(_in_place_of_float32(each.type, new)) for each in kind)
    if pyarrow.types.is_list(kind) or pyarrow.types.is_large_list(kind):
        return pyarrow.large_list(_in_place_of_float32(kind.value_type, new))
    return pyarrow.type_for_alias(new) if kind == pyarrow.float32() else kind
