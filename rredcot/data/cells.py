"""Reading one value of a record: nested fields, and the lists that a text cell spells out."""

import ast
import json
import math
import re
import warnings
from contextlib import suppress
from typing import Any

# About a million tokens; a 32k-token trace has some 100,000 characters.
MAX_ROW_CHARS = 4_000_000
MAX_DEPTH = 50

Record = dict[str, Any]

_BLANK = re.compile(r"\s*(?:none|null|nan|n/a|<no ?input>|\[\]|\{\}|-)?\s*", re.I)
# The end of an item, and the gap before the next one where numpy printed no comma.
_ITEM_END = re.compile(
    r"""('(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+"|[}\d.])(\s+(?=['"{]|-?\d))?""", re.S
)
_WORDS = {"": None, "true": True, "false": False}


class Cell(str):
    """A value as it was typed. An answer keeps the text (`1.50`); an extra column is parsed."""

    # Why it cannot be an answer, if a spreadsheet has made something else of what was typed.
    fault: str | None = None


class CellError(ValueError):
    """What is wrong with a value, and the fix. Whoever catches it adds the file and line."""


def get(record: Record, name: str) -> Any:
    """Return a column's value. `a.b` is the field `b` inside `a`, unless a column has that name."""
    if name in record or "." not in name:
        return record.get(name)
    outer, inner = name.split(".", 1)
    value = unpacked(record.get(outer))
    return get(value, inner) if isinstance(value, dict) else None


def listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def is_blank(value: Any) -> bool:
    """Say whether an optional column has nothing here, however the export wrote that."""
    return bool(_BLANK.fullmatch(str(value)))


def text_size(value: Any, depth: int = 0) -> float:
    """Count the characters of all texts in `value`. What is nested too deep counts as infinite."""
    if depth >= MAX_DEPTH:
        return math.inf
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        return sum(text_size(item, depth + 1) for item in value)
    return len(value) if isinstance(value, str) else 0


def unpacked(value: Any) -> Any:
    """Return the list or object that a text spells as JSON, Python or numpy do; else `value`."""
    if isinstance(value, str) and value.lstrip().startswith(("[", "{")):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            found = _literal(value.strip())
            if isinstance(found, list | dict) and text_size(found) <= MAX_ROW_CHARS:
                return found
    return value


def _literal(text: str) -> Any:
    with suppress(ValueError):
        return json.loads(text, parse_float=Cell)
    with_commas = _ITEM_END.sub(lambda end: f"{end[1]}," if end[2] else end[1], text)
    with warnings.catch_warnings(action="error"):  # An unknown escape, as in '\sqrt'.
        return ast.literal_eval(with_commas)


def parsed(value: Any) -> Any:
    """Give cells their type: `TRUE`, `0.5` and `[1, 2]` become a bool, a float and a list."""
    if isinstance(value, list):
        return list(map(parsed, value))
    if isinstance(value, dict):
        return {key: parsed(item) for key, item in value.items()}
    if not isinstance(value, Cell):
        return value
    with suppress(ValueError, RecursionError):
        found = json.loads(value)
        if text_size(found) <= MAX_ROW_CHARS:
            return found
    return _WORDS.get(value.strip().lower(), str(value))
