"""The row that every source yields, and the interface of a source."""

import hashlib
import inspect
import json
import random
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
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
    # Where it stands, such as `a.csv, line 3`.
    place: str = field(default="", compare=False, repr=False)

    @property
    def answers(self) -> tuple[str, ...]:
        return self.answer, *self.other_answers

    @property
    def question(self) -> str:
        """The user's last turn."""
        return self.turns[-1]["content"] if self.turns else self.problem

    def with_answers(self, golds: Iterable[str]) -> "Row":
        """Return the row with the first of `golds` as its answer, and the rest as other answers."""
        answer, *others = dict.fromkeys([*golds, *self.other_answers])
        return replace(self, answer=answer, other_answers=tuple(filter(None, others)))


@dataclass(frozen=True)
class Rows:
    """The usable rows of a source, and how many others were dropped for each reason.

    `about` is JSON: `columns` by role, `left_out`, `unclear` and `commit`. A set that was read
    whole also has a `fingerprint`. `first_dropped` has a row's place for each reason.
    `total` is about how many usable rows the source has in all, if that is known.
    """

    kept: list[Row]
    dropped: Counter[str] = field(default_factory=Counter)
    about: dict[str, Any] = field(default_factory=dict)
    first_dropped: dict[str, str] = field(default_factory=dict, compare=False)
    total: int | None = field(default=None, compare=False)


# A row, and the reason to drop it if there is one.
Candidate = tuple[Row, str | None]
# Returns the reason to drop a row, or None to keep it.
RowFilter = Callable[[Row], str | None]


@runtime_checkable
class Source(Protocol):
    """What the `dataset` group points at.

    `load` may also take `answers: bool`, and is then told False where rows need no answer.
    """

    def load(
        self, *, need: int | None = None, seed: int = 0, reject: RowFilter | None = None
    ) -> Rows:
        """Return usable rows in the source's order, or a seeded random `need` of them.

        A larger `need` begins with the rows of a smaller one.
        """
        ...


def load_from(source: Source, **options: Any) -> Rows:
    """Load with the `options` that `source` takes. A user's may take only the protocol's."""
    taken = {"need", "seed", "reject", *inspect.signature(source.load).parameters}
    return source.load(**{name: value for name, value in options.items() if name in taken})


def collect(candidates: Iterable[Candidate], count: int | None, reject: RowFilter | None) -> Rows:
    """Keep the first `count` rows that come with no reason to drop them, and that pass `reject`."""
    rows = Rows([])
    for row, reason in candidates:
        if reject and not reason:
            reason = reject(row)
        if reason:
            rows.dropped[reason] += 1
            rows.first_dropped.setdefault(reason, row.place)
        else:
            rows.kept.append(row)
        if len(rows.kept) == count:
            break
    return rows


def draw(pool: Rows, need: int | None, seed: int, reject: RowFilter | None) -> Rows:
    """Return the rows of `pool` in order, or a seeded random `need` of them."""
    order = [(row, None) for row in pool.kept]
    if need is not None:
        random.Random(seed).shuffle(order)
    drawn = collect(order, need, reject)
    places = pool.first_dropped | drawn.first_dropped
    return Rows(drawn.kept, pool.dropped + drawn.dropped, pool.about, places, len(pool.kept))


def identity(row: Row, prompt: Prompt | None = None) -> Hashable:
    """Return what copies of a question share: their prompt and their answer.

    Without `prompt`, columns that only its template names are not compared.
    """
    turns = prompt.turns(row) if prompt else row.turns
    return row.problem, row.answer, *((turn["role"], turn["content"]) for turn in turns)


def fingerprint(rows: Iterable[Row]) -> str:
    """Hash all that a run can see of the rows. Stored runs are compared by it."""
    digest = hashlib.sha256()
    for row in rows:
        solutions, completion = list(map(as_stored, row.solutions)), as_stored(row.completion)
        fields = row.id, row.problem, row.answer, solutions, completion, row.other_answers
        content = [fields, row.turns, sorted(row.extra.items())]
        digest.update(json.dumps(content, default=str).encode())
    return digest.hexdigest()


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
