"""What a batch earned: each rollout's reward, and which groups tie."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import Module
from trl import GRPOTrainer

from rredcot.credit.reward import Probability
from rredcot.grading.calling import RewardLimit, checked
from rredcot.grading.rewards import VerifiedReward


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
