"""Which rollouts have nothing to be compared by."""

import torch
from torch import Tensor


def tied(rewards: Tensor, weights: Tensor, size: int, *, summed: bool) -> Tensor:
    """Mark the rollouts whose group's rewards are all equal, up to rounding.

    Their mean may differ from them in the last bit, and dividing by an SD near 0 makes that an
    advantage. `rewards` is (rollouts, functions), with NaN where a function gave none.
    """
    weighted = rewards * weights.to(rewards.device)
    if summed:
        weighted = weighted.nansum(1, keepdim=True).masked_fill(
            unrewarded(rewards)[:, None], torch.nan
        )
    groups = weighted.view(-1, size, weighted.shape[1])
    highest, lowest = groups.nan_to_num(-torch.inf).amax(1), groups.nan_to_num(torch.inf).amin(1)
    rounding = 2 * torch.finfo(rewards.dtype).eps * groups.nan_to_num(0).abs().amax(1)
    return (highest - lowest <= rounding).all(1).repeat_interleave(size)


def unrewarded(rewards: Tensor) -> Tensor:
    return rewards.isnan().all(1)
