"""What the gap between vLLM's log-probabilities and the trainer's does to an update."""

import logging
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from rredcot.internals.grpo import Batch
from rredcot.training.batches import loss_mask

log = logging.getLogger(__name__)

# A correction below this leaves a rollout as good as masked.
_VANISHED = 0.01


class Mismatch:
    """Measures the gap, and warns once if it matters."""

    def __init__(self, args: Any) -> None:
        self.args, self.warned = args, False

    def of(
        self, batch: Batch, logps: Tensor, total: Callable[[Tensor], Tensor]
    ) -> dict[str, float]:
        """Return metrics. `total` sums a tensor over the ranks that hold other rollouts."""
        mask, old = loss_mask(batch), batch.get("old_per_token_logps", logps.detach())
        gap = ((old - batch["sampling_per_token_logps"]) * mask).nan_to_num(0.0)
        sums = torch.stack([gap.abs().sum(), (_masked(gap, self.args) * mask).sum(), mask.sum()])
        total_gap, masked, tokens = total(sums.float()).tolist()
        mean_gap, masked_share = total_gap / max(tokens, 1), masked / max(tokens, 1)
        if not self.warned and (warning := _warning(mean_gap, masked_share)):
            self.warned = True
            log.warning(warning)
        metrics = {"sampling/masked_share": masked_share}
        if not self.args.vllm_importance_sampling_correction:  # With it, TRL logs the gap.
            metrics["sampling/sampling_logp_difference/mean"] = mean_gap
        return metrics


def _masked(gap: Tensor, args: Any) -> Tensor:
    """Return which tokens TRL's importance correction takes out of the loss."""
    if not args.vllm_importance_sampling_correction:
        return torch.zeros_like(gap, dtype=torch.bool)
    mode = args.vllm_importance_sampling_mode
    ratio = (gap.sum(-1, keepdim=True) if "sequence" in mode else gap).exp()
    low = args.vllm_importance_sampling_clip_min or 0.0
    weight = ratio.clamp(low, args.vllm_importance_sampling_clip_max or torch.inf)
    return (weight < _VANISHED) | ((weight != ratio) & ("mask" in mode))


def _warning(mean_gap: float, masked_share: float) -> str | None:
    if masked_share > 0.5:
        return (
            f"vLLM's importance correction masks {masked_share:.0%} of the tokens: small gaps "
            "add up over long traces. Set vllm_importance_sampling_mode=token_truncate."
        )
    if mean_gap > 0.25:
        return (
            f"vLLM and the trainer differ by {mean_gap:.2f} nats a token. Either top_p, top_k or "
            "min_p renormalise vLLM's probabilities alone, or it has other weights or precision."
        )
    return None
