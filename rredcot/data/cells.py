"""Reading one value of a record: nested fields, and the lists that a text cell spells out."""

import ast
import json
import re
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any

MAX_DEPTH = 50

Record = dict[str, Any]

_NOTHING = re.compile(r"\s*(?:none|null|nan|n/a|<no ?input>|\[\]|\{\}|-)?\s*", re.I)
# A string or an object's end, and the gap before the next item where numpy printed no comma.
_ITEM_END = re.compile(r"""('(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+"|\})(\s+(?=['"{]))?""", re.S)
_SPACED_NUMBERS = re.compile(r"\[[-\d.\s]+\]")


class Cell(str):
    """A value as it was typed. An answer keeps the text (`1.50`); an extra column is parsed."""

    # Why it can be no answer, if a spreadsheet has made something else of what was typed.
    fault: str | None = None


class CellError(Exception):
    """What is wrong with a value, and the fix. Whoever catches it adds the file and line."""


def get(record: Record, name: str) -> Any:
    """`a.b` is the field `b` inside `a`, unless a column has that very name."""
    if name in record or "." not in name:
        return record.get(name)
    outer, inner = name.split(".", 1)
    value = unpacked(record.get(outer))
    return get(value, inner) if isinstance(value, dict) else None


def listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def is_blank(value: Any) -> bool:
    """Say whether an optional column has nothing here, however the export wrote that."""
    return bool(_NOTHING.fullmatch(str(value)))


def unpacked(value: Any) -> Any:
    """Return the list or object that a text spells as JSON, Python or numpy do; else `value`."""
    if not isinstance(value, str) or not value.lstrip().startswith(("[", "{")):
        return value
    text = value.strip()
    if _SPACED_NUMBERS.fullmatch(text):
        return text[1:-1].split()
    for read in _from_json, _from_python:
        try:
            found = read(text)
        except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            continue
        if isinstance(found, list | dict) and not is_too_deep(found):
            return found
    return value


def _from_json(text: str) -> Any:
    return json.loads(text, parse_float=Cell)


def _from_python(text: str) -> Any:
    with_commas = _ITEM_END.sub(lambda end: f"{end[1]}," if end[2] else end[1], text)
    with warnings.catch_warnings(action="error"):  # An unknown escape, as in '\sqrt'.
        return ast.literal_eval(with_commas)


def levels(value: Any) -> Iterator[list[Any]]:
    """Yield `[value]`, then all that is directly inside it, then all inside those, and so on."""
    level = [value]
    while level:
        yield level
        fields = [item for each in level if isinstance(each, dict) for item in each.values()]
        level = fields + [item for each in level if isinstance(each, list) for item in each]


def is_too_deep(value: Any) -> bool:
    return any(islice(levels(value), MAX_DEPTH, None))


def parsed(value: Any) -> Any:
    """Give cells their type: `TRUE`, `0.5` and `[1, 2]` become a bool, a float and a list."""
    if isinstance(value, list):
        return [parsed(item) for item in value]
    if isinstance(value, dict):
        return {key: parsed(item) for key, item in value.items()}
    if not isinstance(value, Cell):
        return value
    words = {"": None, "true": True, "false": False}
    if value.strip().lower() in words:
        return words[value.strip().lower()]
    try:
        found = json.loads(value)
    except (ValueError, RecursionError):
        return str(value)
    return str(value) if is_too_deep(found) else found
