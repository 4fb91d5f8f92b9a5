"""The update half of the trainer, which knows nothing of credit but its token advantages."""

import logging
import math
import time
from collections.abc import Sequence
from typing import Any

import torch
from accelerate.utils import gather_object
from torch import Tensor
from torch.nn import Module
from trl import GRPOTrainer
from trl.distributed import DistributedBackend

from rredcot.internals import grpo
from rredcot.training import batches
from rredcot.training.batches import Batch
from rredcot.training.loss import LossOptions
from rredcot.training.loss_metrics import combined, sampling_statistics
from rredcot.training.mismatch import MismatchWarning
from rredcot.training.packable import why_padded
from rredcot.training.packing import TrainingSample
from rredcot.training.rollouts import Example
from rredcot.training.samples import loss_inputs, policy_samples
from rredcot.training.stall import NOT_FINITE, StopWhenStalled
from rredcot.training.supervision import Supervision
from rredcot.training.update import PackedUpdate

log = logging.getLogger(__name__)


class TokenAdvantageTrainer(GRPOTrainer):
    """A `GRPOTrainer` whose batches may have an advantage for each token.

    Its update is packed where that is known to give TRL's gradient, and is otherwise TRL's own.
    """

    importance_sampling_level: str

    def __init__(
        self, *args: Any, token_budget: int, supervision: Supervision, **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs)
        backend = DistributedBackend(self.accelerator)
        self.sharded = backend.is_fsdp or backend.is_zero3
        self.supervision = supervision
        self._update = PackedUpdate(self, token_budget, supervision, self.sharded)
        self._mismatch = MismatchWarning()
        self._micro_batches: list[Batch] = []
        self._step_began = 0.0
        self._padded_logps: Tensor | None = None  # TRL's loss does not return them.
        self._padded_because = why_padded(self, TokenAdvantageTrainer)
        if self._padded_because:
            log.warning(
                "The update passes TRL's padded micro-batches, which is slower: %s.",
                self._padded_because,
            )
        self._stall = StopWhenStalled()
        self.add_callback(self._stall)
        grpo.allow_unused_towers(self)
        grpo.keep_checkpointing_options(self)

    def _prepare_inputs(self, generation_batch: list[Example]) -> Batch:
        return batches.trimmed(super()._prepare_inputs(generation_batch))

    def training_step(
        self, model: Module, inputs: list[Example], num_items_in_batch: Tensor | None = None
    ) -> Tensor:
        """Collect a step's micro-batches, and with the last of them backpropagate them all."""
        if self._padded_because:
            return super().training_step(model, inputs, num_items_in_batch)
        if not self._micro_batches:
            self._step_began = time.perf_counter()
        model.train()
        self._micro_batches.append(self._prepare_inputs(inputs))
        grpo.count_micro_batch(self)
        if not self.accelerator.sync_gradients:
            return torch.zeros((), device=self.args.device)
        micro_batches, self._micro_batches = self._micro_batches, []
        loss, metrics = self._update.backward(model, micro_batches)
        self._mismatch.observe(metrics)
        grpo.record_metrics(self, metrics | {"step_time": time.perf_counter() - self._step_began})
        return loss

    def _get_grad_norm(self, model: Module, grad_norm: Tensor | None = None) -> Tensor | None:
        """Skip an update whose gradient is not finite."""
        norm = super()._get_grad_norm(model, grad_norm)
        # DeepSpeed has stepped by now; its own check is `check_grad_overflow`.
        skip = norm is not None and not self.is_deepspeed_enabled and not math.isfinite(norm)
        grpo.record_metrics(self, {"skipped_updates": float(skip)})
        self._stall.of_update = NOT_FINITE if skip else None
        if skip:
            log.warning("Step %d has a non-finite gradient. Skipped.", self.state.global_step + 1)
            model.zero_grad(set_to_none=True)  # Optimisers leave such weights alone.
        return norm

    def compute_loss(
        self,
        model: Module,
        inputs: Batch,
        return_outputs: bool = False,
        num_items_in_batch: Tensor | None = None,
    ) -> Tensor:
        """TRL's own loss on a padded micro-batch: for evaluation, and what cannot be packed."""
        level, batch = self.importance_sampling_level, inputs
        if level == "sequence" and batches.has_token_advantages(inputs):
            self.importance_sampling_level = "token"  # GSPO's token form, or credit would vanish.
            if inputs.get("old_per_token_logps") is not None:  # On policy, every ratio is 1.
                with torch.no_grad():
                    batch = batches.with_sequence_ratio(inputs, self._logps_of(model, inputs))
        self._padded_logps = None
        try:
            loss = super().compute_loss(model, batch, return_outputs, num_items_in_batch)
        finally:
            self.importance_sampling_level = level
        if self.use_vllm and "sampling_per_token_logps" in inputs:
            self._record_mismatch(inputs)
        weight = self.supervision.weight_at(self.state.global_step)
        return loss + weight * self._supervised_loss(model, inputs, weight) if weight else loss

    def _get_per_token_logps_and_entropies(
        self,
        model: Module,
        input_ids: Tensor,
        attention_mask: Tensor,
        logits_to_keep: int,
        batch_size: int | None = None,
        compute_entropy: bool = False,
        *more: Any,
        **kwargs: Any,
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """Pack TRL's passes for the old and the reference policy, as the update's are."""
        if self._padded_because or compute_entropy or torch.is_grad_enabled():
            logps, *rest = super()._get_per_token_logps_and_entropies(
                *(model, input_ids, attention_mask, logits_to_keep, batch_size, compute_entropy),
                *more,
                **kwargs,
            )
            if compute_entropy and self._padded_logps is None:  # The loss's own pass.
                self._padded_logps = logps.detach()
            return logps, *rest
        batch = batches.of_model_inputs(input_ids, attention_mask, logits_to_keep)
        batch["sampling_mask"] = kwargs.get("sampling_mask")
        return self._update.logps(model, batch, batch_size or len(input_ids)), None, None

    def _logps_of(self, model: Module, batch: Batch) -> Tensor:
        inputs, support = batches.model_inputs(batch), batch.get("sampling_mask")
        return self._get_per_token_logps_and_entropies(model, *inputs, sampling_mask=support)[0]

    def _supervised_loss(self, model: Module, batch: Batch, weight: float) -> Tensor:
        references = self.supervision.as_batch(batch)
        logps = self._logps_of(model, references)
        loss = self.supervision.loss(logps, references["completion_mask"]).mean()
        grpo.record_metrics(self, {"supervised_loss": loss.item(), "supervised_weight": weight})
        return loss / (self.current_gradient_accumulation_steps if self.model.training else 1)

    def _record_mismatch(self, batch: Batch) -> None:
        """Log what TRL does not about vLLM's log-probabilities, after its own loss."""
        samples, logps, found = policy_samples(batch, self.args, 1), self._padded_logps, {}
        # A subclass's loss may not have made the usual pass.
        if samples and logps is not None and logps.shape == batch["completion_ids"].shape:
            logps = torch.cat(
                [row[:n] for row, n in zip(logps, batches.lengths(batch), strict=True)]
            )
            found = sampling_statistics(loss_inputs(samples, logps, logps), LossOptions.of(self))
        metrics = combined(gather_object([{name: each.on_cpu() for name, each in found.items()}]))
        self._mismatch.observe(metrics)
        if self.vllm_importance_sampling_correction:  # Then TRL has logged the others.
            metrics = {name: value for name, value in metrics.items() if "masked_share" in name}
        grpo.record_metrics(self, metrics)

    def rehearse(self, samples: Sequence[TrainingSample]) -> None:
        self._update.rehearse(samples)
