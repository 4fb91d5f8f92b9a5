"""The row that every source yields, and the interface of a source."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable


@dataclass(frozen=True)
class Row:
    """One problem. `extra` holds the source's other columns, such as `mc_values`."""

    id: str
    problem: str
    answer: str
    solutions: tuple[str, ...] = ()
    completion: str | None = None
    extra: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Rows:
    """The usable rows of a source, and how many others were dropped for each reason."""

    kept: list[Row]
    dropped: Counter[str] = field(default_factory=Counter)


# Returns the reason to drop a row, or None to keep it.
RowFilter = Callable[[Row], str | None]


@runtime_checkable
class Source(Protocol):
    """What the `dataset` group points at."""

    def load(
        self, *, need: int | None = None, seed: int = 0, reject: RowFilter | None = None
    ) -> Rows:
        """Return usable rows in the source's order, or a seeded random `need` of them."""
        ...


def as_record(row: Row) -> dict[str, Any]:
    """Return `row` as a JSON object that `dataset=file` reads back to the same row."""
    record = {
        "id": row.id,
        "problem": row.problem,
        "answer": row.answer,
        "solution": row.solutions[0] if row.solutions else None,
        "solutions": list(row.solutions),
        "completion": row.completion,
    }
    return record | {name: value for name, value in row.extra.items() if name not in record}
