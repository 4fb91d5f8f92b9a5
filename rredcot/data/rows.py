"""The row that every source yields, and the interface of a source."""

import json
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

from rredcot.models.prompt import Prompt
from rredcot.models.transcript import as_stored


@dataclass(frozen=True)
class Row:
    """One problem. `extra` holds the source's other columns, such as `mc_values`."""

    id: str
    problem: str
    answer: str
    solutions: tuple[str, ...] = ()
    completion: str | None = None
    extra: Mapping[str, Any] = field(default_factory=dict)
    # As right as `answer`.
    other_answers: tuple[str, ...] = ()
    # The chat up to the user's last turn, where it is more than that turn.
    turns: tuple[dict[str, str], ...] = ()
    # That turn's text by the column that it came from, so that a template can place each.
    parts: Mapping[str, str] = field(default_factory=dict, compare=False, repr=False)

    @property
    def answers(self) -> tuple[str, ...]:
        return self.answer, *self.other_answers


@dataclass(frozen=True)
class Rows:
    """The usable rows of a source, and how many others were dropped for each reason.

    `about` is JSON: `columns` by role, `left_out`, `commit`, `doubtful`, `repeats` and
    `fingerprint`. The last two are of all the rows that a run could draw from.
    """

    kept: list[Row]
    dropped: Counter[str] = field(default_factory=Counter)
    about: dict[str, Any] = field(default_factory=dict)


# Returns the reason to drop a row, or None to keep it.
RowFilter = Callable[[Row], str | None]


@runtime_checkable
class Source(Protocol):
    """What the `dataset` group points at.

    `load` may also take `answers: bool`, and is then told False where rows need no answer, and
    `reading: int`, the version of the rules that a resumed run began with.
    """

    def load(
        self, *, need: int | None = None, seed: int = 0, reject: RowFilter | None = None
    ) -> Rows:
        """Return usable rows in the source's order, or a seeded random `need` of them."""
        ...


def identity(row: Row, prompt: Prompt | None = None) -> Hashable:
    """Return what copies of a question share: their prompt and their answer.

    Without `prompt`, columns that only its template names are not compared.
    """
    turns = prompt.turns(row) if prompt else row.turns
    return row.problem, row.answer, *((turn["role"], turn["content"]) for turn in turns)


def content(row: Row) -> bytes:
    """Return all that a run can see of `row`, for a fingerprint."""
    extra = sorted(row.extra.items())
    solutions, completion = list(map(as_stored, row.solutions)), as_stored(row.completion)
    fields = row.id, row.problem, row.answer, solutions, completion, row.other_answers
    return _ENCODE([fields, row.turns, extra]).encode()


_ENCODE = json.JSONEncoder(default=str, check_circular=False).encode


def as_record(row: Row) -> dict[str, Any]:
    """Return `row` as a JSON object that `dataset=file` reads back to the same row."""
    record: dict[str, Any] = {
        "id": row.id,
        "problem": row.problem,
        "answer": row.answer,
        "solution": as_stored(row.solutions[0]) if row.solutions else None,
        "solutions": list(map(as_stored, row.solutions)),
        "completion": as_stored(row.completion),
        # Even when empty, it tells the reader that the problem is whole.
        "problem_parts": dict(row.parts) if len(row.parts) > 1 else {},
    }
    if row.turns:
        record["problem_turns"] = list(row.turns)
    if row.other_answers:
        record["other_answers"] = list(row.other_answers)
    return record | {name: value for name, value in row.extra.items() if name not in record}
