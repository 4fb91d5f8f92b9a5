"""The packed update: from a step's micro-batches to its gradient, in few passes with no padding.

The loss is a sum over rollouts. So those of all micro-batches and ranks are scheduled anew by their
tokens, and each pass backpropagates its own part of the sum.
"""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from accelerate.utils import gather_object
from accelerate.utils.memory import clear_device_cache
from torch import Tensor
from torch.nn import Module
from trl import GRPOConfig, GRPOTrainer

from rredcot.models.attention import avoid_cudnn_attention, why_unpackable
from rredcot.training import batches, internals
from rredcot.training.batches import Batch
from rredcot.training.head import FrozenHead, frozen_head_on_cpu
from rredcot.training.loss import LossInputs, LossOptions, grpo_loss
from rredcot.training.loss_metrics import (
    MismatchWarning,
    Statistics,
    combined,
    loss_statistics,
    sampling_statistics,
)
from rredcot.training.packing import (
    IDLE,
    Indices,
    Pack,
    Size,
    TrainingSample,
    exchange,
    schedule,
    tokens,
)
from rredcot.training.supervision import SupervisedSample, Supervision

# The fields of `LossInputs` that a batch may hold, with TRL's names for them.
_LOGPS = {
    "old_logps": "old_per_token_logps",
    "ref_logps": "ref_per_token_logps",
    "sampling_logps": "sampling_per_token_logps",
}
# These losses divide by the tokens of the whole step. `_normaliser` has the others.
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


@dataclass(frozen=True)
class _PassResult:
    """A pass's parts of the step's two losses, without gradients, and of its metrics."""

    policy_loss: Tensor
    supervised_loss: Tensor
    statistics: Statistics = field(default_factory=dict)

    def on_cpu(self) -> "_PassResult":
        statistics = {name: each.on_cpu() for name, each in self.statistics.items()}
        return _PassResult(self.policy_loss.cpu(), self.supervised_loss.cpu(), statistics)


@dataclass(frozen=True)
class _StepPlan:
    """This rank's `passes`. Over all ranks: the `tokens` passed, and the share of rows left out."""

    passes: list[list[TrainingSample]]
    tokens: int
    skipped_rows: float


class _RankReport(NamedTuple):
    """What a rank tells the others of its micro-batches."""

    sizes: list[Size]
    rows: int
    rows_in_loss: int
    largest_padded: int  # The tokens of TRL's own largest pass.


class PackedUpdate:
    """Computes a step's gradient in passes of at most `token_budget` tokens, or one rollout."""

    def __init__(
        self,
        trainer: GRPOTrainer,
        token_budget: int,
        supervision: Supervision,
        mismatch: MismatchWarning,
    ) -> None:
        self.trainer, self.accelerator, self.sharded = trainer, trainer.accelerator, trainer.sharded
        self.token_budget, self.supervision, self.mismatch = token_budget, supervision, mismatch
        self._micro_batches: list[Batch] = []
        self._step_began = 0.0
        avoid_cudnn_attention()

    def training_step(self, model: Module, next_micro_batch: Callable[[], Batch]) -> Tensor:
        """Collect a step's micro-batches, and with the last of them backpropagate them all."""
        if not self._micro_batches:
            self._step_began = time.perf_counter()
        model.train()
        self._micro_batches.append(next_micro_batch())
        internals.count_micro_batch(self.trainer)
        if not self.accelerator.sync_gradients:
            return torch.zeros((), device=self.trainer.args.device)
        micro_batches, self._micro_batches = self._micro_batches, []
        loss, metrics = self._backward(model, micro_batches)
        self.mismatch.observe(metrics)
        metrics["step_time"] = time.perf_counter() - self._step_began
        internals.record_metrics(self.trainer, metrics)
        return loss

    def _backward(
        self, model: Module, micro_batches: Sequence[Batch]
    ) -> tuple[Tensor, dict[str, float]]:
        """Accumulate the step's gradient. Return this rank's loss, and the metrics of all ranks."""
        options, device = LossOptions.of(self.trainer), self.trainer.args.device
        supervised_weight = self.supervision.weight_at(self.trainer.state.global_step)
        plan = self._plan(micro_batches, options, supervised=supervised_weight > 0)

        total, results = torch.zeros((), device=device), []
        for number, samples in enumerate(plan.passes, start=1):
            pack = Pack(samples or [IDLE], device)
            with self._backward_context(model, pack, is_last=number == len(plan.passes)):
                loss, result = self._loss(model, pack, options, supervised_weight)
                self._backpropagate(loss)
            total += loss.detach()
            results.append(result)

        # Only now: a copy to the CPU waits for the GPU.
        results = gather_object([result.on_cpu() for result in results])
        metrics = self._metrics(results, options, len(micro_batches), supervised_weight)
        return total, metrics | {"skipped_rows": plan.skipped_rows, "update/tokens": plan.tokens}

    def logps(self, model: Module, batch: Batch, rows_at_once: int) -> Tensor:
        """Return the log-probabilities of a padded batch's completions: (rows, tokens)."""
        ids, by_row = batch["completion_ids"], batches.samples(batch)
        rows, samples = list(by_row), list(by_row.values())
        budget = self._budget(rows_at_once * (batch["prompt_ids"].shape[1] + ids.shape[1]))
        [passes] = schedule([sample.size for sample in samples], budget)
        if self.sharded:
            passes += [[]] * (max(gather_object([len(passes)])) - len(passes))
        result = torch.zeros(ids.shape, device=ids.device)
        for indices in passes:
            pack = Pack([samples[i] for i in indices] or [IDLE], ids.device)
            with pack.attention(self.accelerator.unwrap_model(model)):
                outputs = self._forward(model, pack)
            for index, (values, _) in zip(indices, outputs, strict=False):
                result[rows[index], : len(values)] = values
        return result

    def dry_run(self, samples: Sequence[TrainingSample]) -> None:
        """Make two passes to reach peak memory, then clear the gradients."""
        model = self.trainer.model_wrapped
        for each in [IDLE], samples:
            pack = Pack(each, self.trainer.args.device)
            with self._backward_context(model, pack, is_last=False):
                logps = torch.cat([logps for logps, _ in self._forward(model, pack)])
                self._backpropagate(logps.sum() * 0)
        model.zero_grad()

    def _plan(
        self, micro_batches: Sequence[Batch], options: LossOptions, supervised: bool
    ) -> _StepPlan:
        """Unpad the rollouts and schedule them. All ranks make one schedule, from all sizes."""
        rollouts: list[PolicySample] = []
        for batch in micro_batches:
            rollouts += policy_samples(batch, self.trainer.args, len(micro_batches))
        if not (options.beta or options.entropy_coef):  # Without an advantage, the loss is 0.
            rollouts = [sample for sample in rollouts if sample.has_advantage]
        references = self.supervision.samples(micro_batches) if supervised else []
        mine: list[TrainingSample] = [*rollouts, *references]
        report = _RankReport(
            sizes=[sample.size for sample in mine],
            rows=sum(len(batch["advantages"]) for batch in micro_batches),
            rows_in_loss=len(rollouts),
            largest_padded=max(batches.model_inputs(batch)[0].numel() for batch in micro_batches),
        )
        reports: list[_RankReport] = gather_object([report])

        sizes = [size for each in reports for size in each.sizes]
        budget = self._budget(max(each.largest_padded for each in reports))
        passes = schedule(sizes, budget, self.accelerator.num_processes)
        first = sum(len(each.sizes) for each in reports[: self.accelerator.process_index])
        return _StepPlan(
            self._own_passes(passes, dict(enumerate(mine, start=first))),
            tokens=sum(tokens([sizes[i] for i in each]) for own in passes for each in own),
            skipped_rows=1 - sum(r.rows_in_loss for r in reports) / sum(r.rows for r in reports),
        )

    def _own_passes(
        self, passes: list[list[Indices]], held: dict[int, TrainingSample]
    ) -> list[list[TrainingSample]]:
        """Send each sample that this rank holds to the rank that passes it, and to no other."""
        rank = self.accelerator.process_index
        if len(passes) > 1:
            outgoing = [[(i, held[i]) for each in own for i in each if i in held] for own in passes]
            outgoing[rank] = []
            held = held | dict(exchange(outgoing, self.accelerator.device))
        return [[held[i] for i in each] for each in passes[rank]]

    def _budget(self, padded_tokens: int) -> int:
        """Return a pass's tokens: at most TRL's own, or 0 for one rollout if it cannot pack."""
        return 0 if why_unpackable(self.trainer.model) else min(self.token_budget, padded_tokens)

    def _loss(
        self, model: Module, pack: Pack, options: LossOptions, supervised_weight: float
    ) -> tuple[Tensor, _PassResult]:
        outputs = self._forward(model, pack)
        # Even an idle pass gives every weight a gradient, of 0, so that Adam steps as under TRL.
        loss = policy_loss = supervised_loss = outputs[0][0].sum() * 0
        statistics: Statistics = {}
        rollouts = []
        for sample, (logps, entropies) in zip(pack.samples, outputs, strict=True):
            if isinstance(sample, PolicySample):
                rollouts.append((sample, logps, entropies))
            elif isinstance(sample, SupervisedSample):
                part = self.supervision.loss(logps, torch.ones_like(logps))
                supervised_loss = supervised_loss + sample.weight * part
        if rollouts:
            samples, all_logps, all_entropies = zip(*rollouts, strict=True)
            inputs = loss_inputs(samples, torch.cat(all_logps), torch.cat(all_entropies))
            found = grpo_loss(inputs, options)
            loss, policy_loss = found.loss, found.policy_loss
            statistics = loss_statistics(inputs, found, options)
            if self.trainer.use_vllm and inputs.sampling_logps is not None:
                statistics |= sampling_statistics(inputs, options)
        result = _PassResult(policy_loss.detach(), supervised_loss.detach(), statistics)
        return loss + supervised_weight * supervised_loss, result

    def _forward(self, model: Module, pack: Pack) -> list[tuple[Tensor, Tensor]]:
        # `FrozenHead` passes no gradient through the entropies, which an entropy bonus needs.
        head = nullcontext() if self.trainer.entropy_coef else frozen_head_on_cpu(FrozenHead.apply)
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
    def _backward_context(self, model: Module, pack: Pack, is_last: bool) -> Iterator[None]:
        """Only the last pass averages the gradients over DDP's ranks.

        Never use `no_sync` with FSDP or ZeRO: it would keep unsharded gradients.
        """
        model.train()
        if callable(getattr(self.trainer.optimizer, "train", None)):  # A schedule-free optimiser.
            self.trainer.optimizer.train()
        skips_sync = not (is_last or self.sharded or self.trainer.is_deepspeed_enabled)
        self.accelerator.sync_gradients = is_last
        syncing = self.accelerator.no_sync(model) if skips_sync else nullcontext()
        with syncing, pack.attention(self.trainer.model):
            yield

    def _metrics(
        self,
        results: Sequence[_PassResult],
        options: LossOptions,
        micro_batches: int,
        weight: float,
    ) -> dict[str, float]:
        ranks = self.accelerator.num_processes
        metrics = combined(result.statistics for result in results)
        if options.entropy_coef:
            policy_loss = sum(result.policy_loss.item() for result in results) / ranks
            if options.loss_type in NORMALISED_BY_STEP:  # TRL logs a micro-batch's share of these.
                policy_loss /= micro_batches
            metrics |= {"policy_loss": policy_loss, "entropy_coef": options.entropy_coef}
        if weight:
            supervised_loss = sum(result.supervised_loss.item() for result in results) / ranks
            metrics |= {"supervised_loss": supervised_loss, "supervised_weight": weight}
        return metrics
