"""Rows as the dataset that TRL walks through."""

import random
from collections.abc import Sequence

from datasets import Dataset

from rredcot.data.rows import Row
from rredcot.models.chat import Chat


def schedule(rows: Sequence[Row], count: int, seed: int | None) -> list[Row]:
    """Return `count` rows: all in order, then again and again, shuffled if there is a seed.

    A longer schedule begins with the shorter one, so a run can be resumed with more steps.
    """
    order, rng = list(rows), random.Random(seed)
    while len(order) < count:
        order += rows if seed is None else rng.sample(rows, len(rows))
    return order[:count]


def as_dataset(rows: Sequence[Row], chat: Chat, *, extra: bool) -> Dataset:
    """With `extra`, the source's other columns come along, for a user's reward to read."""
    names = dict.fromkeys(name for row in rows for name in row.extra) if extra else {}
    columns = {name: [row.extra.get(name) for row in rows] for name in names}
    columns["prompt"] = [chat.messages(row) for row in rows]
    columns["id"] = [row.id for row in rows]
    columns["problem"] = [row.problem for row in rows]
    columns["answer"] = [row.answer or None for row in rows]
    columns["other_answers"] = [list(row.other_answers) for row in rows]
    columns["solution"] = [next(iter(row.solutions), None) for row in rows]
    columns["solutions"] = [list(row.solutions) for row in rows]
    return Dataset.from_dict(columns, on_mixed_types="use_json")
