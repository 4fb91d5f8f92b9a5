"""The rows of TRL's dataset: how they are made, what credit reads of them, and what rewards get."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from datasets import Dataset
from transformers import TrainerState
from trl import GRPOConfig

from rredcot.credit.method import Method
from rredcot.credit.rollout import Rollout
from rredcot.credit.trace import Trace
from rredcot.data.rows import Row
from rredcot.environments.environment import row_columns
from rredcot.environments.episodes import Episode
from rredcot.errors import RredcotError, did_you_mean
from rredcot.grading.references import as_answer, as_texts, read_references
from rredcot.models.chat import Chat
from rredcot.models.prompt import Turns
from rredcot.models.thinking import Tags, standard
from rredcot.training.episodes import ESCAPED_PROMPT

log = logging.getLogger(__name__)

# A row of the dataset.
Example = dict[str, Any]

ROW_INDEX = "rredcot_row"


@dataclass(frozen=True)
class References:
    """Reads a row's answer and solutions, as the command line reads them from a file.

    Attributes:
        answer_column: Without this column, the solution gives the answer.
        solution_column: It may hold a list of solutions.
        method: Its estimator says what it can do without.
        needs_answer: Whether a reward, a prefix or the supervised term needs the answer.
        needs_solution: The same for the solution.
    """

    answer_column: str
    solution_column: str
    method: Method
    needs_answer: bool
    needs_solution: bool

    def read(self, example: Example) -> dict[str, Any]:
        """Return the fields of a `Rollout` that the row gives."""
        has_answer = self.answer_column in example
        try:
            stated = as_answer(example[self.answer_column]) if has_answer else None
            answer, solutions = read_references(stated, as_texts(example.get(self.solution_column)))
            others = as_texts(example.get("other_answers"), "other answer")
        except RredcotError:
            if self._requires_answer():
                raise
            # What only labels a record must not stop a run that stock TRL would take.
            answer, solutions, others = "", (), ()
        try:
            problem = as_texts(example.get("problem") or example.get("prompt"), speaker="user")
        except RredcotError:
            problem = ()
        return {
            "problem": "\n".join(problem),
            "answer": answer,
            "other_answers": others,
            "solutions": solutions,
        }

    def check(self, datasets: Iterable[Any], args: GRPOConfig | None) -> None:
        """Raise if the first row of a dataset lacks a column that is needed, or that was named."""
        if self._requires_answer() and args and args.remove_unused_columns:
            raise RredcotError("remove_unused_columns=True would drop the references. Unset it.")
        for dataset in filter(None, datasets):
            if isinstance(dataset, Mapping):
                self.check(dataset.values(), args)
            else:
                for first in islice(dataset, 1):
                    self._check_row(first)

    def _check_row(self, row: Example) -> None:
        found = self.read(row)
        needs_answer = self._requires_answer(has_solution=self.solution_column in row)
        for role, column, is_found, is_needed, other in (
            ("answer", self.answer_column, found["answer"], needs_answer, "solution"),
            ("solution", self.solution_column, found["solutions"], self.needs_solution, "answer"),
        ):
            if column in row:
                continue
            was_named = column != role  # A column's default name is its role.
            if was_named or (is_needed and not is_found):
                raise RredcotError(
                    f"A dataset has no column '{column}'. Name the one with the reference {role} "
                    f"in `{role}_column`. {did_you_mean(column, row)}"
                )
            if self.method.estimator.needs_answer and not is_found:
                log.warning("There is no column '%s', so credit goes by the %s.", column, other)

    def _requires_answer(self, has_solution: bool = False) -> bool:
        """Whether a row without an answer cannot be trained on."""
        unanswered = Rollout((), (), "", ("Any solution.",) if has_solution else ())
        is_usable = self.method.estimator.has_reference(unanswered)
        return self.needs_answer or (self.method.redistributes and not is_usable)


def as_dataset(rows: Sequence[Row], chat: Chat) -> Dataset:
    """Return the columns that every reward gets, and `ROW_INDEX`, which leads to the others.

    Those stay out of the `Dataset`. Arrow would turn `"007"` into 7 and refuse a 64-bit hash, and
    TRL would take a column `image` for a picture.
    """
    records: list[Example] = []
    record_of: dict[int, int] = {}  # A row that repeats is one object, and is stored once.
    for index, row in enumerate(rows):
        if id(row) not in record_of:
            record_of[id(row)] = len(records)
            added = {ROW_INDEX: index, ESCAPED_PROMPT: chat.escaped_messages(row)}
            records.append(row_columns(row, chat) | added)
    distinct = Dataset.from_list(records, on_mixed_types="use_json")
    return distinct.select([record_of[id(row)] for row in rows])


def reply_columns(trace: Trace) -> Example:
    """Tell a reward how to read a completion, where TRL's text of it would mislead.

    That text may have lost unusual think tags, and may hold an environment's replies.
    """
    columns: Example = {"thinking_open": trace.reply_is_prefilled}
    if trace.rollout.mask is not None or trace.tags != Tags():
        columns["whole_reply"] = trace.reply
    return columns


def as_arguments(row: Row, chat: Chat, episode: Episode, *, extra: bool) -> dict[str, Any]:
    """Return what a reward gets in training, for a batch of one sample."""
    example = {**(row.extra if extra else {}), **row_columns(row, chat)}
    batch = {name: [value] for name, value in episode_columns(example, chat, episode).items()}
    return batch | {"trainer_state": TrainerState(), "log_metric": _ignore, "log_extra": _ignore}


def episode_columns(example: Example, chat: Chat, episode: Episode) -> Example:
    """Return an episode's value of each column that a reward gets."""
    columns = dict(example)
    prompt = columns.pop("prompt")
    if episode.reset_text:
        *earlier, last = prompt
        prompt = [*earlier, last | {"content": last["content"] + episode.reset_text}]
    columns["prompts"], columns["completion_ids"] = prompt, episode.completion_ids
    columns["completions"] = episode.messages or as_completion(episode.reply(chat), prompt)
    columns["thinking_open"] = episode.reply_is_prefilled(chat)
    if episode.messages or chat.tags != Tags():
        columns["whole_reply"] = standard(episode.reply(chat), chat.tags)
    if episode.instance is not None:
        columns["environments"] = episode.instance
    return columns


def as_completion(text: str, prompt: Turns | str) -> Turns | str:
    """TRL hands a reward text after a prompt of text, and a turn after a chat."""
    return text if isinstance(prompt, str) else [{"role": "assistant", "content": text}]


def _ignore(name: str, value: object) -> None:
    """Evaluation has no step to log a reward's own metrics at."""
