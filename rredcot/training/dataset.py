"""Rows as the dataset that TRL walks through, and as a reward gets them."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from datasets import Dataset
from transformers import TrainerState

from rredcot.data.rows import Row
from rredcot.environments.environment import row_columns
from rredcot.environments.episodes import Episode
from rredcot.models.chat import Chat
from rredcot.models.prompt import Turns
from rredcot.models.thinking import Tags, standard
from rredcot.training.episodes import ESCAPED_PROMPT

log = logging.getLogger(__name__)

ROW_INDEX = "rredcot_row"
# What a reward gets from the trainer, whatever the source's columns are called.
_NOT_COLUMNS = {
    *("prompts", "completions", "completion_ids", "thinking_open", "whole_reply"),
    *("answer_logps", "trainer_state", "log_metric", "log_extra"),
}


def as_dataset(rows: Sequence[Row], chat: Chat) -> Dataset:
    """Return the columns that every reward gets. `OwnColumns` finds the others by `ROW_INDEX`."""
    records = [
        row_columns(row, chat) | {ROW_INDEX: index, ESCAPED_PROMPT: chat.escaped_messages(row)}
        for index, row in enumerate(rows)
    ]
    return Dataset.from_list(records, on_mixed_types="use_json")


class OwnColumns:
    """A source's further columns, for a user's reward to read.

    They stay out of the `Dataset`. Arrow would turn `"007"` into 7 and refuse a 64-bit hash, and
    TRL would take a column `image` for a picture.
    """

    def __init__(self, rows: Sequence[Row]) -> None:
        self._rows = rows
        names = dict.fromkeys(name for row in rows for name in row.extra)
        self._names = [name for name in names if name not in _NOT_COLUMNS]
        for name in names.keys() & _NOT_COLUMNS:
            log.warning(
                "A reward's argument `%s` is the trainer's, so it cannot read the column of that "
                "name. Rename the column if it is needed.",
                name,
            )

    def added_to(self, record: Mapping[str, Any]) -> dict[str, Any]:
        """Return a record of `as_dataset` with the further columns in place of its index."""
        own = {name: self._rows[record[ROW_INDEX]].extra.get(name) for name in self._names}
        return own | {name: value for name, value in record.items() if name != ROW_INDEX}


def as_arguments(row: Row, chat: Chat, episode: Episode, *, extra: bool) -> dict[str, Any]:
    """Return what a reward gets in training, for a batch of one sample."""
    columns = {**(row.extra if extra else {}), **row_columns(row, chat)}
    prompt = columns.pop("prompt")
    columns["prompts"], columns["completion_ids"] = prompt, episode.completion_ids
    columns["completions"] = episode.messages or as_completion(episode.reply(chat), prompt)
    columns["thinking_open"] = episode.reply_is_prefilled(chat)
    if episode.messages or chat.tags != Tags():
        columns["whole_reply"] = standard(episode.reply(chat), chat.tags)
    if episode.reset_text:
        prompt[-1] = prompt[-1] | {"content": prompt[-1]["content"] + episode.reset_text}
    if episode.instance is not None:
        columns["environments"] = episode.instance
    batch = {name: [value] for name, value in columns.items()}
    return batch | {"trainer_state": TrainerState(), "log_metric": _ignore, "log_extra": _ignore}


def as_completion(text: str, prompt: Turns | str) -> Turns | str:
    """TRL hands a reward text after a prompt of text, and a turn after a chat."""
    return text if isinstance(prompt, str) else [{"role": "assistant", "content": text}]


def _ignore(name: str, value: object) -> None:
    """Evaluation has no step to log a reward's own metrics at."""
