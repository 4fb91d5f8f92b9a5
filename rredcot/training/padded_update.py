"""TRL's own loss on padded micro-batches: for evaluation, and for what cannot be packed."""

from collections.abc import Callable

import torch
from accelerate.utils import gather_object
from torch import Tensor
from torch.nn import Module
from trl import GRPOTrainer

from rredcot.internals import grpo
from rredcot.training import batches
from rredcot.training.batches import Batch
from rredcot.training.loss import LossOptions
from rredcot.training.loss_metrics import combined, sampling_statistics
from rredcot.training.mismatch import MismatchWarning
from rredcot.training.samples import loss_inputs, policy_samples
from rredcot.training.supervision import Supervision


class PaddedUpdate:
    """Adds to TRL's loss what the packed one has: GSPO's token form and the supervised term."""

    def __init__(
        self, trainer: GRPOTrainer, supervision: Supervision, mismatch: MismatchWarning
    ) -> None:
        self.trainer, self.supervision, self.mismatch = trainer, supervision, mismatch
        self._logps: Tensor | None = None

    def loss(self, model: Module, batch: Batch, trls_loss: Callable[[Batch], Tensor]) -> Tensor:
        trainer, inputs = self.trainer, batch
        level = trainer.importance_sampling_level
        if level == "sequence" and batches.has_token_advantages(batch):
            # GSPO's token form. With one ratio for a rollout, only its advantages' sum would act.
            trainer.importance_sampling_level = "token"
            if batch.get("old_per_token_logps") is not None:  # On policy, every ratio is 1.
                with torch.no_grad():
                    inputs = batches.with_sequence_ratio(batch, self._logps_of(model, batch))
        self._logps = None
        try:
            loss = trls_loss(inputs)
        finally:
            trainer.importance_sampling_level = level
        if trainer.use_vllm and "sampling_per_token_logps" in batch:
            self._record_mismatch(batch)
        weight = self.supervision.weight_at(trainer.state.global_step)
        return loss + weight * self._supervised_loss(model, batch, weight) if weight else loss

    def keep_logps(self, logps: Tensor) -> None:
        """Keep the log-probabilities of the loss's own pass, which TRL does not return."""
        if self._logps is None:
            self._logps = logps.detach()

    def _logps_of(self, model: Module, batch: Batch) -> Tensor:
        logps, *_ = self.trainer._get_per_token_logps_and_entropies(
            model, *batches.model_inputs(batch), sampling_mask=batch.get("sampling_mask")
        )
        return logps

    def _supervised_loss(self, model: Module, batch: Batch, weight: float) -> Tensor:
        trainer, references = self.trainer, self.supervision.as_batch(batch)
        logps = self._logps_of(model, references)
        loss = self.supervision.loss(logps, references["completion_mask"]).mean()
        grpo.record_metrics(trainer, {"supervised_loss": loss.item(), "supervised_weight": weight})
        return loss / (trainer.current_gradient_accumulation_steps if trainer.model.training else 1)

    def _record_mismatch(self, batch: Batch) -> None:
        """Log what TRL does not about vLLM's log-probabilities, after its own loss."""
        trainer, logps, found = self.trainer, self._logps, {}
        samples = policy_samples(batch, trainer.args, 1)
        # A subclass's loss may not have made the usual pass.
        if samples and logps is not None and logps.shape == batch["completion_ids"].shape:
            rows = zip(logps, batches.lengths(batch), strict=True)
            logps = torch.cat([row[:length] for row, length in rows])
            found = sampling_statistics(loss_inputs(samples, logps, logps), LossOptions.of(trainer))
        metrics = combined(gather_object([{name: each.on_cpu() for name, each in found.items()}]))
        self.mismatch.observe(metrics)
        if trainer.vllm_importance_sampling_correction:  # Then TRL has logged the others.
            metrics = {name: value for name, value in metrics.items() if "masked_share" in name}
        grpo.record_metrics(trainer, metrics)
