"""Private names of transformers and torch, for attention of our own."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import TYPE_CHECKING

import torch

if TYPE_CHECKING:
    from transformers import PreTrainedModel

# The kernel behind scaled_dot_product_attention on a CPU, which also returns the log-sum-exp.
cpu_flash_attention = torch.ops.aten._scaled_dot_product_flash_attention_for_cpu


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
