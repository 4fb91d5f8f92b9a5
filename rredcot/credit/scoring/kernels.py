"""Attention that also returns its log-sum-exp, so that parts of the keys can be merged exactly.

Queries are (1, heads, Q, d). Keys and values are (1, kv_heads, K, d) and are never repeated.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from rredcot.internals.attention import cpu_flash_attention

_MAX_SCORES = 2**25  # Elements of the score matrix that the plain kernel holds at once.


class Attended(NamedTuple):
    output: Tensor  # (1, heads, Q, d)
    logsumexp: Tensor  # (1, heads, Q), float32


def attend(
    q: Tensor, k: Tensor, v: Tensor, scale: float, causal: bool = False, mask: Tensor | None = None
) -> Attended:
    """`mask` is additive and (Q, K). `causal` needs Q = K."""
    if q.is_cpu:
        return Attended(
            *cpu_flash_attention(q, k, v, is_causal=causal, attn_mask=mask, scale=scale)
        )
    return attend_plainly(q, k, v, scale, causal, mask)


def merge(a: Attended, b: Attended) -> Tensor:
    """Return the attention over the keys of both parts."""
    share = torch.sigmoid(b.logsumexp - a.logsumexp).unsqueeze(-1)
    return torch.lerp(a.output.float(), b.output.float(), share)


def attend_plainly(
    q: Tensor, k: Tensor, v: Tensor, scale: float, causal: bool = False, mask: Tensor | None = None
) -> Attended:
    """The same by matrix products in float32, for any device and any mask."""
    q, k, v = q.float(), k.float(), v.float()
    heads, count = q.shape[1:3]
    output, logsumexp = q.new_empty(q.shape), q.new_empty(q.shape[:3])
    step = max(1, _MAX_SCORES // (heads * k.shape[2]))
    for start in range(0, count, step):
        end = min(start + step, count)
        seen, part = k.shape[2], None if mask is None else mask[start:end]
        if causal:
            seen, part = end, q.new_full((end - start, end - start), -torch.inf).triu_(1)
        rows = _attend_rows(q[0, :, start:end], k[0, :, :seen], v[0, :, :seen], scale, part)
        output[0, :, start:end], logsumexp[0, :, start:end] = rows
    return Attended(output, logsumexp)


def _attend_rows(q: Tensor, k: Tensor, v: Tensor, scale: float, mask: Tensor | None) -> Attended:
    """Without the batch dimension, and with a `mask` for the last keys."""
    # The heads that share a key head become more rows of one product.
    scores = (q.reshape(len(k), -1, q.shape[2]) @ k.mT).mul_(scale)
    if mask is not None:
        scores.view(*q.shape[:2], -1)[..., -mask.shape[1] :] += mask
    output = scores.softmax(-1) @ v
    return Attended(output.view(q.shape), scores.logsumexp(-1).view(q.shape[:2]))
