"""Reading one value of a record: nested fields, and the lists that a text cell spells out."""

import ast
import json
import math
import re
import warnings
from typing import Any

from rredcot.data.table import Cell, Record

MAX_DEPTH = 50

_NOTHING = re.compile(r"\s*(?:none|null|nan|n/a|<no ?input>|\[\]|\{\}|-)?\s*", re.I)
# A string or an object's end, and the gap before the next item where numpy printed no comma.
_ITEM_END = re.compile(r"""('(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+"|\})(\s+(?=['"{]))?""", re.S)
_SPACED_NUMBERS = re.compile(r"\[[-\d.\s]+\]")


class CellError(Exception):
    """What is wrong with a value, and the fix. Whoever catches it adds the file and line."""


def get(record: Record, name: str) -> Any:
    """`a.b` is the field `b` inside `a`, unless a column has that very name."""
    if name in record or "." not in name:
        return record.get(name)
    outer, inner = name.split(".", 1)
    value = unpacked(record.get(outer))
    return get(value, inner) if isinstance(value, dict) else None


def is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, float) and math.isnan(value))


def is_blank(value: Any) -> bool:
    """Say whether an optional column has nothing here, however the export wrote that."""
    if isinstance(value, str):
        return bool(_NOTHING.fullmatch(value))
    return is_missing(value) or value == [] or value == {}


def unpacked(value: Any) -> Any:
    """Return the list or object that a text spells as JSON, Python or numpy do; else `value`."""
    if not isinstance(value, str) or not (text := value.strip()).startswith(("[", "{")):
        return value
    if _SPACED_NUMBERS.fullmatch(text):
        return text[1:-1].split()
    try:
        try:
            found = json.loads(text, parse_float=Cell)
        except ValueError:
            with warnings.catch_warnings(action="error"):  # An unknown escape, as in '\sqrt'.
                found = ast.literal_eval(_ITEM_END.sub(lambda m: m[1] + "," * bool(m[2]), text))
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        return value
    return found if isinstance(found, list | dict) and not too_deep(found) else value


def too_deep(value: Any) -> bool:
    level = [value]
    for _ in range(MAX_DEPTH):
        nests = [v.values() if isinstance(v, dict) else v for v in level if type(v) in (dict, list)]
        if not (level := [item for nest in nests for item in nest]):
            return False
    return True


def parsed(value: Any) -> Any:
    """Give cells their type: `TRUE`, `0.5` and `[1, 2]` become a bool, a float and a list."""
    if isinstance(value, Cell):
        word = value.strip().lower()
        try:
            found = json.loads(word if word in ("true", "false") else value) if word else None
        except (ValueError, RecursionError):
            return str(value)
        return str(value) if word.startswith(("[", "{")) and too_deep(found) else found
    if isinstance(value, list):
        return [parsed(item) for item in value]
    if isinstance(value, dict):
        return {key: parsed(item) for key, item in value.items()}
    return value
