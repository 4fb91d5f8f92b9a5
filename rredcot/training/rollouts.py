"""From TRL's rows and batches to the rollouts that credit reads."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, NamedTuple

from rredcot.credit.rollout import Rollout
from rredcot.credit.trace import ScoredTrace, Trace
from rredcot.errors import RredcotError
from rredcot.grading.references import as_answer, as_texts, read_references
from rredcot.models.chat import Chat
from rredcot.models.prompt import Turns
from rredcot.models.thinking import Tags
from rredcot.training.batches import Batch, lengths, prompts

# A row of the dataset.
Example = dict[str, Any]


class Sampled(NamedTuple):
    """One rollout's tokens. `mask` has a 0 where the model did not write the token."""

    prompt_ids: Sequence[int]
    completion_ids: Sequence[int]
    mask: Sequence[int] | None


@dataclass
class Generation:
    """What the trainer's hooks tell each other of one batch, since TRL passes them no argument.

    Attributes:
        escaped_prompts: The dataset's `ESCAPED_PROMPT` column, if it has one.
        failed_resets: The `id` of each environment whose `reset` raised.
        sampled: Each rollout's tokens, once they have been generated.
        scored: The traces, if the probability reward has had them scored.
        seconds: The `time/…` metrics.
    """

    escaped_prompts: list[Turns | str] = field(default_factory=list)
    failed_resets: set[int] = field(default_factory=set)
    sampled: list[Sampled] | None = None
    scored: list[ScoredTrace] | None = None
    seconds: dict[str, float] = field(default_factory=dict)

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        name, start = f"time/{phase}", time.perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0.0) + time.perf_counter() - start


@dataclass(frozen=True)
class RolloutReader:
    """Reads a row's references.

    `required` are the columns without which the method would give wrong credit, by role.
    """

    answer_column: str
    solution_column: str
    required: Mapping[str, str]

    def read(self, example: Example, sampled: Sampled, group: int) -> Rollout:
        rollout = Rollout(
            sampled.prompt_ids, sampled.completion_ids, "", group=group, mask=sampled.mask
        )
        # What only labels a record must not stop a run that stock TRL would take.
        with suppress(RredcotError):
            problem = as_texts(example.get("problem") or example.get("prompt"), speaker="user")
            rollout = replace(rollout, problem="\n".join(problem))
        try:
            answer, solutions = references_in(example, self.answer_column, self.solution_column)
            others = as_texts(example.get("other_answers"), "other answer")
        except RredcotError:
            if self.required:
                raise
            return rollout
        return replace(rollout, answer=answer, other_answers=others, solutions=solutions)


def references_in(
    example: Example, answer_column: str, solution_column: str
) -> tuple[str, tuple[str, ...]]:
    """Return the gold and the worked solutions, as the command line reads them from a file."""
    answer = as_answer(example[answer_column]) if answer_column in example else None
    return read_references(answer, as_texts(example.get(solution_column)))


def reference_columns(
    dataset: Iterable[Example] | None, answer_column: str, solution_column: str
) -> dict[str, str]:
    """Return the column for each role. By TRL's convention the gold may be in the solution's."""
    columns = {"answer": answer_column, "solution": solution_column}
    for first in islice(dataset or (), 1):
        if answer_column == "answer" and "answer" not in first:
            with suppress(RredcotError):
                gold, _ = references_in(first, answer_column, solution_column)
                columns["answer"] = solution_column if gold else answer_column
    return columns


def reply_columns(sampled: Sampled, chat: Chat) -> Example:
    """Tell a reward how to read a completion, where TRL's text of it would mislead.

    That text may have lost unusual think tags, and may hold an environment's replies.
    """
    if sampled.mask is None and chat.tags == Tags():
        return {"thinking_open": chat.opens_thinking(sampled.prompt_ids)}
    rollout = Rollout(sampled.prompt_ids, sampled.completion_ids, "", mask=sampled.mask)
    trace = Trace.read(rollout, chat)
    return {"thinking_open": trace.reply_is_prefilled, "whole_reply": trace.reply}


def sampled_in(batch: Batch, pad_token_id: int) -> list[Sampled]:
    """Return the tokens of each row, also of one that is masked because it was truncated."""
    completions = batch["completion_ids"].cpu()
    tool_mask = batch["tool_mask"].cpu() if "tool_mask" in batch else None
    found = []
    for row, (prompt, length) in enumerate(zip(prompts(batch), lengths(batch), strict=True)):
        mask = tool_mask[row, :length].tolist() if length and tool_mask is not None else None
        if not length:
            real = completions[row].ne(pad_token_id).nonzero()
            length = int(real[-1]) + 1 if len(real) else 0
        found.append(Sampled(list(prompt), completions[row, :length].tolist(), mask))
    return found
