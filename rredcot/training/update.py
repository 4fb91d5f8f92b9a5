"""The packed update: from a step's micro-batches to its gradient, in few passes with no padding.

The loss is a sum over rollouts. So those of all micro-batches and ranks are dealt out anew by their
tokens, and each pass backpropagates its own part of the sum.
"""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from accelerate.utils import gather_object, send_to_device
from accelerate.utils.memory import clear_device_cache
from torch import Tensor
from torch.nn import Module
from trl import GRPOConfig, GRPOTrainer

from rredcot.credit.rollout import without_padding
from rredcot.models.attention import avoid_cudnn_attention, why_unpackable
from rredcot.training.head import frozen_head_on_cpu
from rredcot.training.internals import record_metrics
from rredcot.training.loss import LossInputs, grpo_loss, loss_options
from rredcot.training.loss_metrics import LossMetrics
from rredcot.training.objective import Supervision
from rredcot.training.packing import Outputs, Pack, TrainingSample, deal_out, schedule

# TRL's padded tensors, by its names for them. `references` is a list, for the supervised term.
Batch = dict[str, Any]

# The fields of `LossInputs` that a batch may hold, with TRL's names for them.
_LOGPS = {
    "old_logps": "old_per_token_logps",
    "ref_logps": "ref_per_token_logps",
    "sampling_logps": "sampling_per_token_logps",
}
# These losses divide by the tokens of the whole step. `_normaliser` has the others.
_NORMALISED_BY_STEP = ("cispo", "dapo", "vespo")


@dataclass(frozen=True, kw_only=True)
class PolicySample(TrainingSample):
    """A rollout. `per_token` has the fields of `LossInputs` that need no forward pass."""

    per_token: dict[str, np.ndarray]


@dataclass(frozen=True, kw_only=True)
class SupervisedSample(TrainingSample):
    """A reference solution. `weight` is the share of this rank's rollouts that it stands for."""

    weight: float


class PackedUpdate:
    """Computes a step's gradient in passes of at most `token_budget` tokens, or one rollout."""

    def __init__(self, trainer: GRPOTrainer, token_budget: int, supervision: Supervision) -> None:
        self.trainer, self.token_budget, self.supervision = trainer, token_budget, supervision
        self.accelerator, self.device = trainer.accelerator, trainer.args.device
        self._micro_batches: list[Batch] = []
        avoid_cudnn_attention()

    def training_step(self, model: Module, inputs: list) -> Tensor:
        """Collect a step's micro-batches, and with the last of them backpropagate them all."""
        if not self._micro_batches:
            self._began = time.perf_counter()
        model.train()
        self._micro_batches.append(self.trainer._prepare_inputs(inputs))
        self.trainer._step += 1  # By this TRL picks the next micro-batch, or samples anew.
        if not self.accelerator.sync_gradients:
            return torch.zeros((), device=self.device)
        batches, self._micro_batches = self._micro_batches, []
        loss = self._backward(model, batches)
        record_metrics(self.trainer, {"step_time": time.perf_counter() - self._began})
        return loss

    def _backward(self, model: Module, batches: list[Batch]) -> Tensor:
        """Accumulate the step's gradient, record its metrics, and return this rank's loss."""
        trainer, options = self.trainer, loss_options(self.trainer)
        weight = self.supervision.weight_at(trainer.state.global_step)
        rollouts = [each for batch in batches for each in _rollouts(batch, options, len(batches))]
        if not (options.beta or options.entropy_coef):  # Without an advantage, the loss is 0.
            rollouts = [each for each in rollouts if each.per_token["advantages"].any()]
        references = _references(batches) if weight else []
        largest = max(b["prompt_ids"].numel() + b["completion_ids"].numel() for b in batches)
        passes = deal_out([*rollouts, *references], self._budget(largest))

        metrics, has_token_advantages = LossMetrics(options), batches[0]["advantages"].ndim > 1
        total, policy_loss, supervised_loss = torch.zeros(3, device=self.device)
        passed = 0
        for number, samples in enumerate(passes, start=1):
            pack = Pack(samples, self.device)
            passed += pack.inputs["input_ids"].numel() if samples else 0
            with self._passing(model, pack, is_last=number == len(passes)):
                outputs = self._forward(model, pack)
                supervised = self._supervised_loss(pack, outputs)
                loss = weight * supervised
                inputs = _loss_inputs(pack, outputs, has_token_advantages)
                if inputs:
                    result = grpo_loss(inputs, options)
                    loss = loss + result.loss
                    policy_loss += result.policy_loss.detach()
                    metrics.add_pass(inputs, result)
                self._backpropagate(loss)
            total += loss.detach()
            supervised_loss += supervised.detach()

        rows = sum(len(batch["advantages"]) for batch in batches)
        own = {"skipped_rows": 1 - len(rollouts) / rows}  # These are averaged over the ranks.
        own["update/tokens"] = passed * options.world_size
        if weight:
            own |= {"supervised_loss": supervised_loss.item(), "supervised_weight": weight}
        if options.entropy_coef:
            if options.loss_type in _NORMALISED_BY_STEP:  # TRL logs a micro-batch's share.
                policy_loss /= len(batches)
            own |= {"policy_loss": policy_loss.item(), "entropy_coef": options.entropy_coef}
        record_metrics(trainer, metrics.over_all_ranks(own))
        return total

    def _supervised_loss(self, pack: Pack, outputs: Outputs) -> Tensor:
        """Return the pack's cross-entropy on solutions, or a 0 that depends on the weights.

        So even an idle pass gives each weight a gradient of 0, and Adam steps as under TRL.
        """
        loss = outputs[0][0].sum() * 0
        for sample, (logps, _) in zip(pack.samples, outputs, strict=True):
            if isinstance(sample, SupervisedSample):
                loss = loss + sample.weight * self.supervision.token_losses(logps).mean()
        return loss

    def logps(
        self,
        model: Module,
        ids: Tensor,
        mask: Tensor,
        width: int,
        batch_size: int,
        sampling_mask: Tensor | None,
    ) -> Tensor:
        """Return the log-probabilities of the completions, which are the last `width` columns."""
        batch = {
            "prompt_ids": ids[:, :-width],
            "prompt_mask": mask[:, :-width],
            "completion_ids": ids[:, -width:],
            "completion_mask": mask[:, -width:],
            "sampling_mask": sampling_mask,
        }
        by_row = _unpadded(send_to_device(batch, "cpu"))
        rows, samples = list(by_row), list(by_row.values())
        budget = self._budget(batch_size * ids.shape[1])
        [passes] = schedule([sample.size for sample in samples], budget)
        if self.trainer.sharded:  # All ranks must make equally many calls.
            passes += [[]] * (max(gather_object([len(passes)])) - len(passes))
        result = torch.zeros(len(ids), width, device=self.device)
        for indices in passes:
            pack = Pack([samples[i] for i in indices], self.device)
            with pack.attention(self.accelerator.unwrap_model(model)):
                outputs = self._forward(model, pack)
            for index, (logps, _) in zip(indices, outputs, strict=False):
                result[rows[index], : len(logps)] = logps
        return result

    def dry_run(self, samples: Sequence[TrainingSample]) -> None:
        """Reach the peak memory of a pass that follows another, and leave no gradient."""
        model = self.trainer.model_wrapped
        idle: list[TrainingSample] = []  # Its pass leaves gradients behind, as an earlier one does.
        for each in idle, samples:
            pack = Pack(each, self.device)
            with self._passing(model, pack, is_last=False):
                logps = torch.cat([logps for logps, _ in self._forward(model, pack)])
                self._backpropagate(logps.sum() * 0)
        model.zero_grad()

    def _budget(self, padded_tokens: int) -> int:
        """Limit a pass to the tokens of TRL's padded micro-batch. 0 means one rollout a pass."""
        return 0 if why_unpackable(self.trainer.model) else min(self.token_budget, padded_tokens)

    def _forward(self, model: Module, pack: Pack) -> Outputs:
        # The frozen head passes no gradient through the entropies, which an entropy bonus needs.
        head = nullcontext() if self.trainer.entropy_coef else frozen_head_on_cpu()
        with self.accelerator.autocast(), head:
            return pack.forward(model)

    def _backpropagate(self, loss: Tensor) -> None:
        """As `Trainer.training_step` does, for a loss that is scaled for accumulation already."""
        every = self.trainer.args.torch_empty_cache_steps
        if every and self.trainer.state.global_step % every == 0:
            clear_device_cache()
        options = {"scale_wrt_gas": False} if self.trainer.is_deepspeed_enabled else {}
        self.accelerator.backward(loss, **options)

    @contextmanager
    def _passing(self, model: Module, pack: Pack, is_last: bool) -> Iterator[None]:
        """Hold this over a forward and backward pass. Under DDP only the last averages gradients.

        Never use `no_sync` with FSDP or ZeRO: it would keep unsharded gradients.
        """
        trainer = self.trainer
        model.train()
        if hasattr(trainer.optimizer, "train"):  # A schedule-free optimiser has modes.
            trainer.optimizer.train()
        syncs = is_last or trainer.sharded or trainer.is_deepspeed_enabled
        self.accelerator.sync_gradients = is_last
        syncing = nullcontext() if syncs else self.accelerator.no_sync(model)
        with syncing, pack.attention(trainer.model):
            yield


def loss_mask(batch: Batch) -> Tensor:
    """Return (rows, tokens): 0 at padding, at a tool's reply, and all along a masked rollout."""
    return batch["completion_mask"] * batch.get("tool_mask", 1)


def _unpadded(batch: Batch) -> dict[int, TrainingSample]:
    """Return each row's tokens by its index. A rollout that is masked as a whole is left out."""
    samples, support = {}, batch.get("sampling_mask")
    for row, prompt in enumerate(without_padding(batch["prompt_ids"], batch["prompt_mask"])):
        unmasked = batch["completion_mask"][row].nonzero()
        if len(unmasked):
            own = row, slice(int(unmasked[-1]) + 1)
            samples[row] = TrainingSample(
                tuple(prompt),
                batch["completion_ids"][own].tolist(),
                None if support is None else support[own].numpy(),
            )
    return samples


def _rollouts(batch: Batch, args: GRPOConfig, micro_batches: int) -> list[PolicySample]:
    """Return the rollouts of a micro-batch, of which this rank has `micro_batches` in the step."""
    batch = send_to_device(batch, "cpu")
    mask = loss_mask(batch).float()
    tensors = {name: batch[key] for name, key in _LOGPS.items() if batch.get(key) is not None}
    tensors |= {
        "advantages": batch["advantages"].reshape(len(mask), -1) * mask,
        "loss_mask": mask,
        "loss_weight": 1 / _normaliser(batch, mask, args, micro_batches),
        "entropy_weight": 1 / (mask.sum().clamp(min=1) * micro_batches),
    }
    arrays = {name: each.detach().float().expand_as(mask).numpy() for name, each in tensors.items()}
    return [
        PolicySample(
            **vars(sample),
            per_token={name: each[row, : len(sample.completion)] for name, each in arrays.items()},
        )
        for row, sample in _unpadded(batch).items()
    ]


def _normaliser(batch: Batch, mask: Tensor, args: GRPOConfig, micro_batches: int) -> Tensor:
    """Return what TRL divides a token's loss by: (rows, 1), or one number for all."""
    rollouts = len(mask) * micro_batches
    if args.loss_type in _NORMALISED_BY_STEP:
        # The count is of all ranks and the whole generation, and ranks average their gradients.
        count = batch["num_items_in_batch"].clamp(min=1) / args.world_size
        return count * micro_batches / args.steps_per_generation
    if args.loss_type == "bnpo":
        return mask.sum().clamp(min=1) * micro_batches
    if args.loss_type == "dr_grpo":
        return torch.tensor(args.max_completion_length * rollouts)
    if args.loss_type == "luspo":
        return torch.tensor(rollouts)
    return mask.sum(dim=1, keepdim=True).clamp(min=1) * rollouts


def _references(batches: list[Batch]) -> list[SupervisedSample]:
    """Return each reference solution once, though every rollout of its group has it."""
    weights: dict[tuple, float] = defaultdict(float)
    for batch in batches:
        prompts = without_padding(batch["prompt_ids"], batch["prompt_mask"])
        for prompt, ids in zip(prompts, batch["references"], strict=True):
            if ids:
                weights[tuple(prompt), tuple(ids)] += 1 / (len(prompts) * len(batches))
    return [SupervisedSample(*ids, weight=weight) for ids, weight in weights.items()]


def _loss_inputs(pack: Pack, outputs: Outputs, has_token_advantages: bool) -> LossInputs | None:
    """Join the pack's rollouts end to end, if it has any."""
    scored = [
        (sample, *output)
        for sample, output in zip(pack.samples, outputs, strict=True)
        if isinstance(sample, PolicySample)
    ]
    if not scored:
        return None
    samples, logps, entropies = zip(*scored, strict=True)
    arrays = {
        name: np.concatenate([sample.per_token[name] for sample in samples])
        for name in samples[0].per_token
    }
    arrays["rollout_index"] = np.repeat(range(len(samples)), list(map(len, logps)))
    return LossInputs(
        rollouts=len(samples),
        has_token_advantages=has_token_advantages,
        logps=torch.cat(logps),
        entropies=torch.cat(entropies),
        **{name: torch.as_tensor(each, device=logps[0].device) for name, each in arrays.items()},
    )
