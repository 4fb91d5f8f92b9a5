"""Rows as the dataset that TRL walks through, and as a reward gets them."""

import random
from collections.abc import Sequence
from typing import Any

from datasets import Dataset
from transformers import TrainerState

from rredcot.data.rows import Row
from rredcot.models.chat import Chat
from rredcot.models.thinking import Tags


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


def as_arguments(row: Row, chat: Chat, text: str, ids: list[int], *, extra: bool) -> dict[str, Any]:
    """Return what a reward gets in training, for a batch of one sample."""
    columns = as_dataset([row], chat, extra=extra)[:]
    prompts, turn = columns.pop("prompt"), [{"role": "assistant", "content": text}]
    columns |= {"prompts": prompts, "completion_ids": [ids], "trainer_state": TrainerState()}
    columns["completions"] = [text if isinstance(prompts[0], str) else turn]
    columns |= {"whole_reply": [chat.reply(ids)]} if chat.tags != Tags() else {}
    columns["thinking_open"] = [chat.opens_thinking(chat.prompt_ids(row))]
    return dict(**columns, log_metric=lambda *_: None, log_extra=lambda *_: None)
