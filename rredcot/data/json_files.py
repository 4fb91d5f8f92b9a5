"""Reading JSON Lines and JSON."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rredcot.data.cells import MAX_DEPTH, too_deep
from rredcot.data.columns import Columns
from rredcot.data.conversations import messages_in
from rredcot.data.table import MAX_ROW_CHARS, Cell, Record, Table, too_large
from rredcot.data.text import read_lines
from rredcot.errors import RredcotError

_BETWEEN_ROWS = re.compile(r"[\s,]*")


def read_json(path: Path, encoding: str | None, columns: Columns) -> Table:
    """Read an object a line, an array of objects, or one object that holds the table."""
    if _is_document(path, encoding):
        rows = list(_document(path, "".join(read_lines(path, encoding, bounded=False)), columns))
    else:
        rows = list(_lines(path, encoding))
    for line, value in rows:
        if not isinstance(value, dict):
            raise RredcotError(
                f"{path}, line {line}: {value!r:.40} is not a JSON object. "
                'Write each row as {"problem": ..., "answer": ...}.'
            )
    names = list(dict.fromkeys(name for _, record in rows for name in record))
    return Table(str(path), names, [record for _, record in rows], [line for line, _ in rows])


def _is_document(path: Path, encoding: str | None) -> bool:
    if ".json" in [suffix.lower() for suffix in path.suffixes[-2:]]:
        return True
    first = next(filter(None, map(str.strip, read_lines(path, encoding))), "")
    return first == "{" or first.startswith("[")


def _lines(path: Path, encoding: str | None) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(read_lines(path, encoding), start=1):
        at = _skip(line, 0)
        while at < len(line):  # Files joined without a last line break leave two rows on a line.
            value, end = _decode(path, line.rstrip(), at, number)
            yield number, value
            at = _skip(line, end)


def _document(path: Path, text: str, columns: Columns) -> Iterator[tuple[int, Any]]:
    """Decode row by row, so that each has its line."""
    at, line, counted, in_array = _skip(text, 0), 1, 0, False
    while at < len(text):
        if text[at] == ("]" if in_array else "["):
            in_array, at = not in_array, _skip(text, at + 1)
            continue
        line, counted = line + text.count("\n", counted, at), at
        value, end = _decode(path, text, at, line)
        if not in_array and (wrapped := _wrapped(value, columns)):
            yield from ((line, record) for record in wrapped)
        elif end - at > MAX_ROW_CHARS:
            raise too_large(f"{path}, line {line}")
        else:
            yield line, value
        at = _skip(text, end)
    if in_array:
        raise RredcotError(f"{path}, line {line}: the array never closes. Is the file cut short?")


def _wrapped(value: Any, columns: Columns) -> list[Record] | None:
    """Return the rows of `{"data": [...]}`, and of the layouts of pandas' `to_json`."""
    if not isinstance(value, dict) or not value:
        return None
    names, data = value.get("columns"), value.get("data")
    if isinstance(names, list) and isinstance(data, list) and all(type(r) is list for r in data):
        fit = all(len(row) == len(names) for row in data)
        return [dict(zip(map(str, names), row, strict=True)) for row in data] if fit else None
    cells = list(value.values())
    if all(isinstance(cell, dict) for cell in cells):
        if not columns.known(value):
            return cells if all(columns.known(cell) for cell in cells[:10]) else None
        if all(cell.keys() & cells[0].keys() for cell in cells):
            indices = dict.fromkeys(index for cell in cells for index in cell)
            return [{name: cell.get(index) for name, cell in value.items()} for index in indices]
    if columns.known(value) > 1:
        lists = all(isinstance(cell, list) and not messages_in(cell) for cell in cells)
        if lists and len(set(map(len, cells))) == 1:
            return [dict(zip(value, row, strict=True)) for row in zip(*cells, strict=True)]
        return None
    arrays = [v for v in cells if v and isinstance(v, list) and isinstance(v[0], dict)]
    is_row = len(arrays) != 1 or (columns.known(value) and not columns.known(arrays[0][0]))
    return None if is_row else arrays[0]


def _skip(text: str, at: int) -> int:
    gap = _BETWEEN_ROWS.match(text, at)
    return gap.end() if gap else at


def _object(pairs: list[tuple[str, Any]]) -> Record:
    record: Record = {}
    for name, value in pairs:
        if record.setdefault(name, value) is not value and record[name] != value:
            raise ValueError(f"the key {name!r} is there twice")
    return record


_DECODER = json.JSONDecoder(parse_float=Cell, object_pairs_hook=_object, strict=False)


def _decode(path: Path, text: str, at: int, line: int) -> tuple[Any, int]:
    try:
        value, end = _DECODER.raw_decode(text, at)
        if text.count("[", at, end) + text.count("{", at, end) >= MAX_DEPTH and too_deep(value):
            raise RecursionError
        return value, end
    except RecursionError:
        raise RredcotError(
            f"{path}, line {line}: a value is nested over {MAX_DEPTH} deep. Flatten or remove it."
        ) from None
    except json.JSONDecodeError as error:
        line += text.count("\n", at, error.pos)
        cause = f"{error.msg.removesuffix(' at')} at column {error.colno}"
    except ValueError as error:
        cause = str(error)
    fix = "Double each backslash of LaTeX" if "escape" in cause else "Repair or remove that row"
    raise RredcotError(f"{path}, line {line}: not valid JSON ({cause}). {fix}.")
