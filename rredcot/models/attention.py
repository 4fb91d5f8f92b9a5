"""Choosing a model's attention, such as ours, which packs sequences into one unpadded row."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING, Any, Protocol

import torch
from torch import Tensor
from transformers import AttentionInterface

if TYPE_CHECKING:
    from transformers import PreTrainedModel

_NAME = "rredcot_packed"
# Every layer is full causal attention, and nothing changes the logits after the LM head.
_PLAIN_TRANSFORMERS = {"llama", "mistral", "olmo2", "qwen2", "qwen3", "qwen3_moe", "smollm3"}

# The kernel behind scaled_dot_product_attention on a CPU, which also returns the log-sum-exp.
cpu_flash_attention = torch.ops.aten._scaled_dot_product_flash_attention_for_cpu


class AttentionLayout(Protocol):
    """Which tokens of the row see which."""

    def attend(
        self, layer: int, q: Tensor, k: Tensor, v: Tensor, scale: float, dropout: float
    ) -> Tensor:
        """Take (1, heads, tokens, d), with fewer heads in k and v. Return (tokens, heads, d)."""


def packed(model: Any) -> AbstractContextManager[None]:
    """Let `model(..., layout=…)` attend by that `AttentionLayout`, whatever it is trained with."""
    return using_attention(model, _NAME)


def avoid_cudnn_attention() -> None:
    """Keep SDPA off cuDNN, which builds a graph for every new sequence length.

    This holds for the whole process, as it does once vLLM is imported.
    """
    torch.backends.cuda.enable_cudnn_sdp(False)


def why_unpackable(model: Any) -> str | None:
    """Return why packing would not be exact for `model`, if there is a reason."""
    config = model.config
    if config.model_type not in _PLAIN_TRANSFORMERS:
        return f"its architecture is {config.model_type}"
    layer_types = getattr(config, "layer_types", None)  # Without them, a window is on every layer.
    may_slide = not layer_types or "sliding_attention" in layer_types
    if may_slide and getattr(config, "sliding_window", None):
        return "it has sliding-window attention"
    if config.rope_parameters.get("rope_type") in ("dynamic", "longrope"):
        return "its rotary embedding depends on the sequence's length"
    return "it has a learnt prompt" if has_learnt_prompt(model) else None


def has_learnt_prompt(model: Any) -> bool:
    return any(each.is_prompt_learning for each in getattr(model, "peft_config", {}).values())


def has_varlen(q: Tensor) -> bool:
    """Whether torch's variable-length attention, which is FlashAttention, takes these queries."""
    return (
        q.is_cuda
        and torch.version.hip is None
        and q.dtype in (torch.bfloat16, torch.float16)
        and q.shape[-1] in range(8, 257, 8)
        and torch.cuda.get_device_capability(q.device) >= (8, 0)
    )


def _attention(
    module: Any,
    q: Tensor,
    k: Tensor,
    v: Tensor,
    mask: None,
    *,
    layout: AttentionLayout,
    **kwargs: Any,
) -> tuple[Tensor, None]:
    scale, dropout = kwargs["scaling"], kwargs.get("dropout", 0.0)
    # Under autocast the rotary embedding leaves q and k in float32.
    with torch.autocast(q.device.type, enabled=False):
        q, k = q.to(v.dtype), k.to(v.dtype)
        return layout.attend(module.layer_idx, q, k, v, scale, dropout)[None], None


AttentionInterface.register(_NAME, _attention)


@contextmanager
def using_attention(model: "PreTrainedModel", name: str) -> Iterator[None]:
    """Unlike `set_attn_implementation`, this checks and loads nothing, so it can run every call."""
    original = model.config._attn_implementation
    model.config._attn_implementation = name
    try:
        yield
    finally:
        model.config._attn_implementation = original


def without_flash_attention(model: "PreTrainedModel") -> AbstractContextManager[None]:
    """Use SDPA in place of FlashAttention, which has no kernel for float32."""
    is_flash = "flash" in (model.config._attn_implementation or "")
    return using_attention(model, "sdpa") if is_flash else nullcontext()
