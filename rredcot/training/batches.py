"""Reading TRL's padded batches and rewards, and handing the tokens' advantages back to them."""

import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import Module
from trl import GRPOTrainer

from rredcot.credit.result import Credit
from rredcot.credit.reward import Probability
from rredcot.credit.rollout import Rollout, with_padding, without_padding
from rredcot.credit.trace import ScoredTrace, Trace
from rredcot.errors import RredcotError
from rredcot.grading.calling import RewardLimit, checked
from rredcot.grading.references import as_answer, as_texts, read_references
from rredcot.grading.rewards import VerifiedReward
from rredcot.models.chat import Chat
from rredcot.models.prompt import Turns
from rredcot.models.thinking import Tags
from rredcot.training.packing import TrainingSample

# Under TRL's names. Besides tensors it holds `references`, a list for the supervised term.
Batch = dict[str, Any]


def loss_mask(batch: Batch) -> Tensor:
    return batch["completion_mask"] * batch.get("tool_mask", 1)


def has_token_advantages(batch: Batch) -> bool:
    return batch["advantages"].ndim > 1 and batch["advantages"].shape[1] > 1


def token_advantages(batch: Batch) -> Tensor:
    """Return an advantage for each token, also where a rollout has only one."""
    rows = len(batch["advantages"])
    return batch["advantages"].reshape(rows, -1).expand_as(batch["completion_ids"])


def trimmed(batch: Batch) -> Batch:
    """TRL drops a micro-batch's spare padding, but not from the advantages."""
    if not has_token_advantages(batch):
        return batch
    return batch | {"advantages": batch["advantages"][:, : batch["completion_ids"].shape[1]]}


def moved(batch: Batch, device: torch.device | str) -> Batch:
    return {k: v.to(device) if isinstance(v, Tensor) else v for k, v in batch.items()}


def prompts(batch: Batch) -> list[tuple[int, ...]]:
    return list(map(tuple, without_padding(batch["prompt_ids"], batch["prompt_mask"])))


def lengths(batch: Batch) -> list[int]:
    """Return each completion's length, which is 0 if it is masked as a whole."""
    positions = torch.arange(1, batch["completion_mask"].shape[1] + 1)
    return (positions * batch["completion_mask"].cpu().bool()).amax(dim=1).tolist()


def samples(batch: Batch) -> dict[int, TrainingSample]:
    """Return, by row, the rollouts that are not masked as a whole, without their padding."""
    completions, support = batch["completion_ids"].cpu(), batch.get("sampling_mask")
    return {
        row: TrainingSample(
            prompt,
            completions[row, :length].tolist(),
            None if support is None else support[row, :length].cpu().numpy(),
        )
        for row, (prompt, length) in enumerate(zip(prompts(batch), lengths(batch), strict=True))
        if length
    }


def model_inputs(batch: Batch) -> tuple[Tensor, Tensor, int]:
    """Return the ids, the attention mask, and how many of the last tokens are completion."""
    ids = torch.cat([batch["prompt_ids"], batch["completion_ids"]], dim=1)
    mask = torch.cat([batch["prompt_mask"], batch["completion_mask"]], dim=1)
    return ids, mask, batch["completion_ids"].shape[1]


def with_sequence_ratio(batch: Batch, logps: Tensor) -> Batch:
    """Shift the old log-probabilities, so that each token's ratio has its rollout's value.

    At token level TRL's loss then is GSPO's token form, as in `loss._importance_ratio`.
    """
    old, mask = batch["old_per_token_logps"], loss_mask(batch)
    mean_log_ratio = ((logps - old) * mask).sum(-1) / mask.sum(-1).clamp(min=1)
    shifted = logps - mean_log_ratio.unsqueeze(-1)
    changes = {"old_per_token_logps": shifted}
    if "sampling_per_token_logps" in batch:  # vLLM's correction uses its distance from `old`.
        changes["sampling_per_token_logps"] = batch["sampling_per_token_logps"] + shifted - old
    return batch | changes


def of_model_inputs(ids: Tensor, mask: Tensor, completion_tokens: int) -> Batch:
    """The inverse of `model_inputs`."""
    start = ids.shape[1] - completion_tokens
    return {
        "prompt_ids": ids[:, :start],
        "prompt_mask": mask[:, :start],
        "completion_ids": ids[:, start:],
        "completion_mask": mask[:, start:],
    }


def padded_advantages(credits: Sequence[Credit], batch: Batch) -> Tensor:
    """Return each token's advantage as (rows, tokens), with 0 wherever the loss is masked."""
    mask = loss_mask(batch)
    counts = torch.tensor([len(credit.trace.rollout.completion_ids) for credit in credits])
    is_token = torch.arange(mask.shape[1]) < counts.unsqueeze(1)
    padded = with_padding([credit.per_token() for credit in credits], is_token)
    return padded.to(mask.device) * mask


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


@dataclass(frozen=True)
class BatchRewards:
    """For this rank's rollouts: the weighted sum, or None if no function gave a reward."""

    totals: list[float | None]
    tied: list[bool]


def batch_rewards(trainer: GRPOTrainer, by_function: Tensor, group_size: int) -> BatchRewards:
    """Return this rank's rewards, and which of its groups tie.

    `by_function` is (rollouts of all ranks, functions), with NaN where a function gave none.
    """
    weighted = by_function * trainer.reward_weights.to(by_function.device)
    totals = weighted.nansum(dim=1).masked_fill(weighted.isnan().all(dim=1), torch.nan)
    sums_first = trainer.multi_objective_aggregation == "sum_then_normalize"
    tied = _tied(totals.unsqueeze(1) if sums_first else weighted, group_size)
    rank, ranks = trainer.accelerator.process_index, trainer.accelerator.num_processes
    own_totals, own_tied = (each.chunk(ranks)[rank].tolist() for each in (totals, tied))
    return BatchRewards([None if math.isnan(total) else total for total in own_totals], own_tied)


@contextmanager
def checking_reward_functions(trainer: GRPOTrainer, limit: RewardLimit) -> Iterator[None]:
    """Have each function called with only the arguments that it names, and its result checked."""
    given = list(trainer.reward_funcs)
    trainer.reward_funcs[:] = [
        each if isinstance(each, Module) else checked(each) for each in given
    ]
    try:
        with limit.watching(given):
            yield
    finally:
        trainer.reward_funcs[:] = given


def _tied(rewards: Tensor, group_size: int) -> Tensor:
    """Mark the rollouts whose group's rewards are all equal, up to rounding.

    Their mean may differ from them in the last bit, and dividing by an SD near 0 would make that an
    advantage. `rewards` is (rollouts, rewards that are normalised apart).
    """
    groups = rewards.view(-1, group_size, rewards.shape[1])
    highest, lowest = groups.nan_to_num(-torch.inf).amax(1), groups.nan_to_num(torch.inf).amin(1)
    rounding = 2 * torch.finfo(rewards.dtype).eps * groups.nan_to_num(0).abs().amax(1)
    return (highest - lowest <= rounding).all(1).repeat_interleave(group_size)


def goes_by_answers(trainer: GRPOTrainer) -> bool:
    """Whether a reward compares answers. If none does, the rewards say which rollouts are right."""
    weighted = zip(trainer.reward_funcs, trainer.reward_weights.tolist(), strict=True)
    return any(weight and isinstance(f, VerifiedReward | Probability) for f, weight in weighted)
