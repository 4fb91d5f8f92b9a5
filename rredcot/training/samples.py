"""From TRL's padded micro-batches to rollouts that carry all that the loss needs of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from trl import GRPOConfig

from rredcot.training import batches
from rredcot.training.batches import Batch
from rredcot.training.loss import LossInputs
from rredcot.training.packing import TrainingSample

# The fields of `LossInputs` that a batch may hold, with TRL's names for them.
_LOGPS = {
    "old_logps": "old_per_token_logps",
    "ref_logps": "ref_per_token_logps",
    "sampling_logps": "sampling_per_token_logps",
}
# These losses divide by the tokens of the whole step, and the others by each micro-batch's own.
NORMALISED_BY_STEP = ("cispo", "dapo", "vespo")


@dataclass(frozen=True, kw_only=True)
class PolicySample(TrainingSample):
    """`per_token` has the fields of `LossInputs` that are known before the forward pass."""

    per_token: Mapping[str, np.ndarray]
    has_token_advantages: bool

    @property
    def has_advantage(self) -> bool:
        return bool((self.per_token["advantages"] * self.per_token["loss_mask"]).any())


def policy_samples(batch: Batch, args: GRPOConfig, micro_batches: int) -> list[PolicySample]:
    """Return the rollouts of a micro-batch, of which this rank has `micro_batches` in the step."""
    batch = batches.moved(batch, "cpu")
    mask = batches.loss_mask(batch).float()
    tensors = {name: batch[key] for name, key in _LOGPS.items() if batch.get(key) is not None}
    tensors["advantages"], tensors["loss_mask"] = batches.token_advantages(batch), mask
    tensors["loss_weight"] = 1 / _normaliser(batch, mask, args, micro_batches)
    tensors["entropy_weight"] = 1 / (mask.sum().clamp(min=1) * micro_batches)
    arrays = {name: each.detach().float().expand_as(mask).numpy() for name, each in tensors.items()}
    return [
        PolicySample(
            sample.prompt,
            sample.completion,
            sample.support,
            per_token={name: each[row, : len(sample.completion)] for name, each in arrays.items()},
            has_token_advantages=batches.has_token_advantages(batch),
        )
        for row, sample in batches.samples(batch).items()
    ]


def loss_inputs(samples: Sequence[PolicySample], logps: Tensor, entropies: Tensor) -> LossInputs:
    """Join the samples end to end, as the model's `logps` and `entropies` for them are."""
    lengths = [len(sample.completion) for sample in samples]
    arrays = {
        name: np.concatenate([sample.per_token[name] for sample in samples])
        for name in samples[0].per_token
    }
    arrays["rollout_index"] = np.repeat(np.arange(len(samples)), lengths)
    return LossInputs(
        rollouts=len(samples),
        has_token_advantages=any(sample.has_token_advantages for sample in samples),
        logps=logps,
        entropies=entropies,
        **{name: torch.from_numpy(each).to(logps.device) for name, each in arrays.items()},
    )


def _normaliser(batch: Batch, mask: Tensor, args: GRPOConfig, micro_batches: int) -> Tensor:
    """Return what TRL divides a token's loss by: (rows, 1), or one number for all."""
    rows = len(mask)
    if args.loss_type in NORMALISED_BY_STEP:
        # The count is of all ranks and the whole generation, and ranks average their gradients.
        tokens = batch["num_items_in_batch"].clamp(min=1) / args.world_size
        return tokens * micro_batches / args.steps_per_generation
    if args.loss_type == "bnpo":
        return mask.sum().clamp(min=1) * micro_batches
    if args.loss_type == "dr_grpo":
        return torch.tensor(args.max_completion_length * rows * micro_batches)
    if args.loss_type == "luspo":
        return torch.tensor(rows * micro_batches)
    return mask.sum(dim=1, keepdim=True).clamp(min=1) * rows * micro_batches
