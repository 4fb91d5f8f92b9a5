"""When the update must be TRL's own on padded micro-batches, and what that loss lacks of ours."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import get_args
from unittest.mock import patch

import torch
from torch import Tensor
from torch.nn import Module
from transformers import ProcessorMixin
from trl import GRPOTrainer
from trl.trainer.utils import pad

from rredcot.models.attention import has_learnt_prompt
from rredcot.training.internals import record_metrics
from rredcot.training.objective import LossType
from rredcot.training.update import Batch, loss_mask

log = logging.getLogger(__name__)

# A subclass that overrides one of these has a loss of its own.
_LOSS_METHODS = (
    "compute_loss",
    "_compute_loss",
    "_get_per_token_logps_and_entropies",
    "get_off_policy_mask",
    "get_gamma_weights",
)


def is_needed(trainer: GRPOTrainer, base: type[GRPOTrainer]) -> bool:
    """Return whether the packed update would not give the gradient of this trainer, and say why.

    `base` is the class whose loss the packed update implements. `tests/training/test_loss.py`
    fails when a release of TRL adds an option that has not been looked at.
    """
    args = trainer.args
    overrides = (getattr(type(trainer), name) is not getattr(base, name) for name in _LOSS_METHODS)
    reasons = {
        "a subclass changes the loss": any(overrides),
        f"loss_type={args.loss_type} is not packed": args.loss_type not in get_args(LossType),
        "top_entropy_quantile is not packed": args.top_entropy_quantile < 1,
        "use_adaptive_entropy is not packed": args.use_adaptive_entropy,
        "its processor may pass images": isinstance(trainer.processing_class, ProcessorMixin),
        "the model has a learnt prompt": has_learnt_prompt(trainer.model),
        "the router's auxiliary loss is no sum over rollouts": trainer.aux_loss_enabled,
        "its optimiser steps in each backward pass": "lomo" in args.optim,
    }
    for reason, holds in reasons.items():
        if holds:
            log.warning("The update takes TRL's padded micro-batches, which is slower: %s.", reason)
            return True
    return False


@contextmanager
def gspo_token_form(trainer: GRPOTrainer, model: Module, batch: Batch) -> Iterator[Batch]:
    """Yield the batch on which TRL's loss has the ratios of `loss._importance_ratio`.

    With one ratio for a rollout, only the sum of its tokens' advantages would act. So TRL takes
    ratios by token, and the old log-probabilities are shifted to give each its rollout's value.
    """
    if trainer.importance_sampling_level != "sequence" or batch["advantages"].ndim == 1:
        yield batch
        return
    batch, old = dict(batch), batch.get("old_per_token_logps")
    if old is not None:  # On policy, every ratio is 1.
        with torch.no_grad():
            log_ratio, mask = _logps(trainer, model, batch) - old, loss_mask(batch)
        mean = (log_ratio * mask).sum(-1, keepdim=True) / mask.sum(-1, keepdim=True).clamp(min=1)
        # vLLM's correction goes by the distance between these two, so both move.
        for name in batch.keys() & {"old_per_token_logps", "sampling_per_token_logps"}:
            batch[name] = batch[name] + log_ratio - mean
    with patch.object(trainer, "importance_sampling_level", "token"):
        yield batch


def supervised_term(trainer: GRPOTrainer, model: Module, batch: Batch) -> Tensor | float:
    """Return the micro-batch's part of the weighted cross-entropy on the reference solutions."""
    weight = trainer.supervision.weight_at(trainer.state.global_step)
    if not weight:
        return 0.0
    rows = [torch.tensor(ids or [-1], device=trainer.args.device) for ids in batch["references"]]
    ids = pad(rows, padding_value=-1)
    mask = (ids >= 0).long()
    references = {"completion_ids": ids * mask, "completion_mask": mask, "sampling_mask": None}
    losses = trainer.supervision.token_losses(_logps(trainer, model, batch | references))
    loss = ((losses * mask).sum(-1) / mask.sum(-1).clamp(min=1)).mean()
    record_metrics(trainer, {"supervised_loss": loss.item(), "supervised_weight": weight})
    micro_batches = trainer.current_gradient_accumulation_steps if trainer.model.training else 1
    return weight * loss / micro_batches


def _logps(trainer: GRPOTrainer, model: Module, batch: Batch) -> Tensor:
    logps, *_ = trainer._get_per_token_logps_and_entropies(
        model,
        torch.cat([batch["prompt_ids"], batch["completion_ids"]], dim=1),
        torch.cat([batch["prompt_mask"], batch["completion_mask"]], dim=1),
        batch["completion_ids"].shape[1],
        sampling_mask=batch.get("sampling_mask"),
    )
    return logps
