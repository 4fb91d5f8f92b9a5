"""From a table's record to a row, or to the reason why it is unusable. Text rules only."""

import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from rredcot.data.columns import is_reserved
from rredcot.data.gold import gold, is_proof
from rredcot.data.rows import Row
from rredcot.data.table import MAX_ROW_CHARS, Cell, Record, Table, too_large
from rredcot.errors import RredcotError

_HALF_CHARACTER = re.compile("[\ud800-\udfff]")
_COMMA_NUMBER = re.compile(r"-?(?:\d+|\d{1,3}(?:\.\d{3})+),\d+")
_SPEAKER = {"problem": "user", "solution": "assistant", "completion": "assistant"}


@dataclass(frozen=True)
class Preparer:
    """`roles` is from `Columns.resolve`. The sources describe the other fields."""

    table: Table
    roles: dict[str, list[str]]
    decimal_comma: bool | None = None
    solution_chars: tuple[int, int] | None = None

    def require(self, *, problem: bool) -> None:
        """Stop unless the table has rows, and the columns that they need."""
        table, roles = self.table, self.roles
        missing = None
        if problem and not roles["problem"]:
            missing = "problem"
        elif not roles["answer"] and not roles["solution"]:
            missing = "answer"
        if missing and table.columns:
            found = ", ".join(f"{name!r:.40}" for name in table.columns[:30])
            raise RredcotError(
                f"{table.name} has no {missing} column; it has {found}. "
                f"Name it with dataset.columns.{missing}=NAME, or add a header row."
            )
        if not len(table.records):
            raise RredcotError(f"{table.name} has no rows. Check that it is the right file.")

    def __iter__(self) -> Iterator[tuple[Row, str | None]]:
        return (self.row(index, record) for index, record in enumerate(self.table.records))

    def row(self, index: int, record: Record) -> tuple[Row, str | None]:
        problem = (self._one(index, record, "problem") or "").strip()
        stated = (self._one(index, record, "answer") or "") if self.roles["answer"] else None
        completion = self._one(index, record, "completion")
        solutions = [s.strip() for s in self._texts(index, record, "solution") if s.strip()]
        size = sum(len(text or "") for text in (problem, stated, completion, *solutions))
        if size > MAX_ROW_CHARS:
            raise too_large(self.table.place(index))

        answer, solutions, reason = gold(stated, solutions)
        answer = self._with_decimal_point(index, answer)
        if is_proof(problem, answer):
            reason = "proof"
        if any(_HALF_CHARACTER.search(t) for t in (problem, answer, *solutions) if not t.isascii()):
            reason = "broken_text"
        if not problem and self.roles["problem"]:
            reason = reason or "no_problem"
        if self.solution_chars:
            shortest, longest = self.solution_chars
            worked = [text for text in solutions if len(text) >= shortest]
            solutions = [text for text in worked if len(text) <= longest]
            if not solutions:
                reason = reason or ("solution_too_long" if worked else "no_worked_solution")

        name = (self._one(index, record, "id") or "").strip() or str(index)
        extra = {key: _parsed(record[key]) for key in self._extras if key in record}
        return Row(name, problem, answer, tuple(solutions), completion, extra), reason

    @cached_property
    def _extras(self) -> list[str]:
        used = {name for names in self.roles.values() for name in names}
        return [name for name in self.table.columns if name not in used and not is_reserved(name)]

    def _one(self, index: int, record: Record, role: str) -> str | None:
        texts = self._texts(index, record, role)
        if len(texts) > 1 and role != "answer":
            raise RredcotError(
                f"{self.table.place(index)}: the {role} is a list of {len(texts)}. "
                "Give each its own row."
            )
        return ", ".join(texts) if texts else None

    def _texts(self, index: int, record: Record, role: str) -> list[str]:
        """Return the texts in the best column for `role` that is filled in this record."""
        try:
            found = {name: _as_texts(_get(record, name), role) for name in self.roles[role]}
        except TypeError as error:
            raise RredcotError(
                f"{self.table.place(index)}: the {role} is {error}, not text. Name another "
                f"column, or a field inside it, with dataset.columns.{role}=COLUMN.FIELD."
            ) from None
        filled = {name: texts for name, texts in found.items() if any(map(str.strip, texts))}
        if role in ("problem", "answer") and len(filled) > 1:
            distinct = {"".join("".join(texts).split()) for texts in filled.values()}
            if len(distinct) > 1:
                raise RredcotError(
                    f"{self.table.place(index)}: the columns {' and '.join(map(repr, filled))} "
                    f"differ, and each could be the {role}. Choose: dataset.columns.{role}=NAME."
                )
        return next(iter((filled or found).values()), [])

    def _with_decimal_point(self, index: int, answer: str) -> str:
        if self.decimal_comma is False or not _COMMA_NUMBER.fullmatch(answer):
            return answer
        if self.decimal_comma:
            return answer.replace(".", "").replace(",", ".")
        if self.table.delimiter == ";":  # Spreadsheets use semicolons where the comma is taken.
            raise RredcotError(
                f"{self.table.place(index)}: the comma in the answer '{answer}' may be a decimal "
                "comma. Say whether it is with dataset.decimal_comma=true or false."
            )
        return answer


def _get(record: Record, name: str) -> Any:
    if name in record or "." not in name:
        return record.get(name)
    outer, inner = name.split(".", 1)
    return _get(record[outer], inner) if isinstance(record.get(outer), dict) else None


def _as_texts(value: Any, role: str) -> list[str]:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return []
    if isinstance(value, Cell) and role == "solution" and value.startswith(('["', "[]")):
        value = _parsed(value)  # A list of solutions in a CSV cell.
    if isinstance(value, list):
        if value and all(isinstance(turn, dict) and "role" in turn for turn in value):
            value = [t.get("content") for t in value if t["role"] == _SPEAKER.get(role)][-1:]
        return [text for item in value for text in _as_texts(item, role)]
    if isinstance(value, dict | bytes):
        raise TypeError(f"{value!r:.60}")
    return [str(value)]


def _parsed(value: Any) -> Any:
    """Give cells their type: `TRUE`, `0.5` and `[1, 2]` become a bool, a float and a list."""
    if isinstance(value, Cell):
        word = value.strip().lower()
        try:
            return json.loads(word if word in ("true", "false") else value) if word else None
        except (ValueError, RecursionError):
            return str(value)
    if isinstance(value, list):
        return [_parsed(item) for item in value]
    if isinstance(value, dict):
        return {key: _parsed(item) for key, item in value.items()}
    return value
