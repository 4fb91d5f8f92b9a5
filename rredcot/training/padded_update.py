"""TRL's own loss on padded micro-batches, and when it is needed.

The packed update stands in for it only where that is known to give TRL's gradient.
"""

from collections.abc import Callable
from dataclasses import MISSING, Field, fields
from typing import get_args, get_type_hints

import torch
from accelerate.utils import gather_object
from torch import Tensor
from torch.nn import Module
from transformers import ProcessorMixin, TrainingArguments
from trl import GRPOConfig, GRPOTrainer

from rredcot.models.attention import has_learnt_prompt
from rredcot.training import batches, internals
from rredcot.training.batches import Batch
from rredcot.training.loss import LossOptions
from rredcot.training.loss_metrics import MismatchWarning, combined, sampling_statistics
from rredcot.training.supervision import Supervision
from rredcot.training.update import loss_inputs, policy_samples

# The fields of GRPOConfig that act before the loss or beside it.
OUTSIDE_THE_LOSS = {
    # The model
    "model_init_kwargs",
    "trust_remote_code",
    "disable_dropout",
    "cast_lm_head_to_fp32",
    "sync_ref_model",
    "ref_model_mixup_alpha",
    "ref_model_sync_steps",
    "router_aux_loss_coef",  # Its default depends on the model, so the trainer is asked below.
    # Batches
    "num_generations",
    "num_generations_eval",
    "num_iterations",
    "shuffle_dataset",
    "generation_batch_size",
    "steps_per_generation",
    "pad_to_multiple_of",
    # Generation
    "max_completion_length",
    "temperature",
    "top_p",
    "top_k",
    "min_p",
    "repetition_penalty",
    "generation_kwargs",
    "chat_template_kwargs",
    "cache_implementation",
    "ds3_gather_for_generation",
    "max_tool_calling_iterations",
    "use_transformers_paged",
    "use_transformers_continuous_batching",
    "transformers_continuous_batching_config",
    "use_vllm",
    "vllm_mode",
    "vllm_model_impl",
    "vllm_enable_sleep_mode",
    "vllm_group_port",
    "vllm_server_base_url",
    "vllm_server_host",
    "vllm_server_port",
    "vllm_server_timeout",
    "vllm_gpu_memory_utilization",
    "vllm_max_model_length",
    "vllm_tensor_parallel_size",
    "vllm_structured_outputs_regex",
    "vllm_importance_sampling_cap",  # TRL copies it to vllm_importance_sampling_clip_max.
    # Advantages and masks
    "reward_weights",
    "multi_objective_aggregation",
    "scale_rewards",
    "mask_truncated_completions",
    # Logs
    "log_completions",
    "log_multimodal",
    "log_unique_prompts",
    "log_completions_hub_repo",
    "num_completions_to_print",
}
# A subclass that overrides one of these has a loss of its own.
_LOSS_METHODS = (
    "compute_loss",
    "_compute_loss",
    "_get_per_token_logps_and_entropies",
    "get_off_policy_mask",
    "get_gamma_weights",
)


def why_padded(trainer: GRPOTrainer, base: type[GRPOTrainer]) -> str | None:
    """Return why TRL's micro-batches must go through TRL's own loss, if there is a reason.

    `base` is the class whose loss the packed update implements.
    """
    if any(getattr(type(trainer), name) is not getattr(base, name) for name in _LOSS_METHODS):
        return "a subclass changes the loss"
    options = unknown_options(trainer.args)
    if options:
        return f"the packed loss does not implement {', '.join(options)}"
    reasons = {
        "its processor may pass images": isinstance(trainer.processing_class, ProcessorMixin),
        "the model has a learnt prompt": has_learnt_prompt(trainer.model),
        "the router's auxiliary loss is no sum over rollouts": trainer.aux_loss_enabled,
        "its optimiser steps in each backward pass": "lomo" in trainer.args.optim,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def unknown_options(args: GRPOConfig) -> list[str]:
    """Return the options that are set, and are neither implemented nor known to be harmless."""
    implemented = get_type_hints(LossOptions)
    known = {*implemented, *OUTSIDE_THE_LOSS, *(each.name for each in fields(TrainingArguments))}
    names = [
        each.name
        for each in fields(args)
        if each.name not in known and getattr(args, each.name, None) != _default(each)
    ]
    for name in "loss_type", "importance_sampling_level", "vllm_importance_sampling_mode":
        if getattr(args, name) not in get_args(implemented[name]):
            names.append(name)
    return [f"{name}={getattr(args, name, None)!r}" for name in names]


def _default(field: Field) -> object:
    return field.default if field.default_factory is MISSING else field.default_factory()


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
        internals.record_metrics(
            trainer, {"supervised_loss": loss.item(), "supervised_weight": weight}
        )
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
        internals.record_metrics(trainer, metrics)
