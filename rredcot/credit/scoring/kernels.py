"""Attention that also returns its log-sum-exp, so that parts of the keys can be merged exactly.

Queries are (1, heads, Q, d). Keys and values are (1, kv_heads, K, d) and are never repeated.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_MAX_SCORES = 2**25  # Elements of the score matrix that the plain kernel holds at once.


class Attended(NamedTuple):
    output: Tensor  # (1, heads, Q, d)
    logsumexp: Tensor  # (1, heads, Q), float32


def attend(
    q: Tensor, k: Tensor, v: Tensor, scale: float, causal: bool = False, mask: Tensor | None = None
) -> Attended:
    """`mask` is additive and (Q, K). `causal` needs Q = K."""
    # These are the kernels behind scaled_dot_product_attention, which hides the log-sum-exp.
    if q.is_cpu:
        flash = torch.ops.aten._scaled_dot_product_flash_attention_for_cpu
        return Attended(*flash(q, k, v, is_causal=causal, attn_mask=mask, scale=scale))
    if mask is None and _has_cuda_flash(q):
        flash = torch.ops.aten._scaled_dot_product_flash_attention
        return Attended(*flash(q, k, v, is_causal=causal, scale=scale)[:2])
    return attend_plainly(q, k, v, scale, causal, mask)


def merge(a: Attended, b: Attended) -> Tensor:
    """Return the attention over the keys of both parts."""
    share = torch.sigmoid(b.logsumexp - a.logsumexp).unsqueeze(-1)
    return torch.lerp(a.output.float(), b.output.float(), share)


def attend_plainly(
    q: Tensor, k: Tensor, v: Tensor, scale: float, causal: bool = False, mask: Tensor | None = None
) -> Attended:
    """The same by matrix products in float32, for any device and any mask."""
    heads, kv_heads, keys = q.shape[1], k.shape[1], k.shape[2]
    k, v = k.float(), v.float()
    outputs, totals = [], []
    step = max(1, _MAX_SCORES // (heads * keys))
    for start in range(0, q.shape[2], step):
        part = q[:, :, start : start + step].float() * scale
        rows = part.shape[2]
        # The heads that share a key head become more rows of one product.
        scores = (part.reshape(1, kv_heads, -1, q.shape[3]) @ k.mT).view(1, heads, rows, keys)
        if mask is not None:
            scores += mask[start : start + step]
        if causal:
            scores += scores.new_full((rows, keys), -torch.inf).triu(start + 1)
        totals.append(scores.logsumexp(-1))
        weights = scores.softmax(-1).view(1, kv_heads, -1, keys)
        outputs.append((weights @ v).view(1, heads, rows, -1))
    return Attended(torch.cat(outputs, dim=2), torch.cat(totals, dim=2))


def _has_cuda_flash(q: Tensor) -> bool:
    return (
        q.is_cuda
        and torch.version.hip is None
        and q.dtype in (torch.bfloat16, torch.float16)
        and q.shape[-1] in range(8, 257, 8)
        and torch.cuda.get_device_capability(q.device) >= (8, 0)
    )
