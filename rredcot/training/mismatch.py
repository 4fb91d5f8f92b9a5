"""What the gap between vLLM's log-probabilities and the trainer's does to an update."""

from typing import Any

import torch
from torch import Tensor

# A correction below this leaves a rollout as good as masked.
_VANISHED = 0.01


def masked(gap: Tensor, args: Any) -> Tensor:
    """Return which tokens TRL's importance correction takes out of the loss."""
    if not args.vllm_importance_sampling_correction:
        return torch.zeros_like(gap, dtype=torch.bool)
    mode = args.vllm_importance_sampling_mode
    ratio = (gap.sum(-1, keepdim=True) if "sequence" in mode else gap).exp()
    low = args.vllm_importance_sampling_clip_min or 0.0
    weight = ratio.clamp(low, args.vllm_importance_sampling_clip_max or torch.inf)
    return (weight < _VANISHED) | ((weight != ratio) & ("mask" in mode))


def warning(mean_gap: float, masked_share: float) -> str | None:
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
