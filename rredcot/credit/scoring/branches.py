"""Attention for token runs that branch off cached traces, packed into one row.

A run sees its trace up to its start, and itself. The two parts are attended apart and merged, so
the trace's keys are read in place. On a GPU that is two kernel calls a layer, for all runs.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.attention.varlen import AuxRequest, varlen_attn

from rredcot.models.attention import cpu_flash_attention, has_varlen

# Without that kernel, short runs share a block of up to this many tokens: enough to fill a call,
# and few enough that little is computed only to be masked.
BLOCK_TOKENS = 128


class PackedCache:
    """Several traces' keys and values, end to end: (1, kv_heads, length, d) for each layer."""

    def __init__(self, length: int) -> None:
        self.length = length
        self.layers: dict[int, tuple[Tensor, Tensor]] = {}


class TokenRun(NamedTuple):
    """Tokens at position `start` of the trace that begins at `slot` in the cache.

    Those at `rows` predict `targets`. With a `parent` slot, what precedes `start` is that trace's.
    """

    slot: int
    start: int
    ids: Sequence[int]
    rows: Sequence[int]
    targets: Sequence[int]
    entropy: bool = False
    parent: int | None = None


class Branches:
    """The layout of one forward call. With `store`, its runs are written to the cache."""

    def __init__(
        self, cache: PackedCache, runs: Sequence[TokenRun], store: bool, device: torch.device
    ) -> None:
        self.cache, self.runs, self.store = cache, runs, store
        self._tensor = partial(torch.tensor, device=device)

    def attend(
        self, layer: int, q: Tensor, k: Tensor, v: Tensor, scale: float, dropout: float
    ) -> Tensor:
        if self.store:
            self._write(layer, k, v)
        cached = self.cache.layers[layer]
        if has_varlen(q):
            by_token = (x.squeeze(0).transpose(0, 1) for x in (q, k, v, *cached))
            return self._all_at_once(scale, *by_token)
        output = q.new_empty((1, q.shape[2], q.shape[1], q.shape[3]))
        sizes = [block.tokens for block in self._blocks]
        parts = [tensor.split(sizes, dim=2) for tensor in (q, k, v, output.transpose(1, 2))]
        for block, q_part, k_part, v_part, out in zip(self._blocks, *parts, strict=True):
            out.copy_(block.attend(cached, q_part, k_part, v_part, scale))
        return output[0]

    def _write(self, layer: int, k: Tensor, v: Tensor) -> None:
        if layer not in self.cache.layers:
            shape = (1, k.shape[1], self.cache.length, k.shape[3])
            self.cache.layers[layer] = k.new_empty(shape), v.new_empty(shape)
        own, heirs, parents = self._places
        for stored, new in zip(self.cache.layers[layer], (k, v), strict=True):
            stored.index_copy_(2, own, new)
            stored.index_copy_(2, heirs, stored.index_select(2, parents))

    @cached_property
    def _places(self) -> list[Tensor]:
        """Where the runs' tokens go in the cache, and where inherited ones go and come from."""
        own, heirs, parents = list[int](), list[int](), list[int]()
        for run in self.runs:
            own += range(run.slot + run.start, run.slot + run.start + len(run.ids))
            if run.parent is not None:
                heirs += range(run.slot, run.slot + run.start)
                parents += range(run.parent, run.parent + run.start)
        return [self._tensor(each, dtype=torch.long) for each in (own, heirs, parents)]

    def _all_at_once(
        self, scale: float, q: Tensor, k: Tensor, v: Tensor, cached_k: Tensor, cached_v: Tensor
    ) -> Tensor:
        """All tensors are (tokens, heads, d)."""
        ends, slots, starts, unprefixed, longest, furthest = self._ranges
        flash = partial(varlen_attn, scale=scale, enable_gqa=True, return_aux=AuxRequest(lse=True))
        # FlashAttention takes a run's keys from `slots[i]` on, so runs may read the same ones.
        # cuDNN's kernel, which torch may otherwise choose, needs offsets that rise.
        with sdpa_kernel(SDPBackend.FLASH_ATTENTION):
            own, own_lse = flash(q, k, v, ends, ends, longest, longest, window_size=(-1, 0))
            cached = cached_k, cached_v
            past, lse = flash(q, *cached, ends, slots, longest, furthest, seqused_k=starts)
        lse = lse.masked_fill(unprefixed, -torch.inf)
        return merge(Attended(own, own_lse.T), Attended(past, lse.T)).to(q.dtype)

    @cached_property
    def _ranges(self) -> tuple[Tensor, Tensor, Tensor, Tensor, int, int]:
        lengths = [len(run.ids) for run in self.runs]
        starts = [max(run.start, 1) for run in self.runs]  # A run with no prefix discards its key.
        numbers = partial(self._tensor, dtype=torch.int32)
        return (
            numbers([0, *accumulate(lengths)]),
            numbers([*(run.slot for run in self.runs), self.cache.length]),
            numbers(starts),
            self._tensor([run.start == 0 for run in self.runs for _ in run.ids]),
            max(2, *lengths),  # At 1 the kernel takes a path that lays out the log-sum-exp anew.
            max(starts),
        )

    @cached_property
    def _blocks(self) -> list["_Block"]:
        blocks: list[_Block] = []
        for run in self.runs:
            if self.store or not blocks or not blocks[-1].take(run):
                blocks.append(_Block(run))
        return blocks


class _Block:
    """Runs off one trace, in order of their starts, that attend in one go.

    Only the few keys between its first and last start need a mask.
    """

    def __init__(self, run: TokenRun) -> None:
        self.runs, self.slot, self.tokens = [run], run.slot, len(run.ids)
        self._mask: Tensor | None = None

    def take(self, run: TokenRun) -> bool:
        """Add `run` if it belongs here."""
        near = self.runs[-1].start <= run.start <= self.runs[0].start + 4 * BLOCK_TOKENS
        fits = run.slot == self.slot and near and self.tokens + len(run.ids) <= BLOCK_TOKENS
        if fits:
            self.runs.append(run)
            self.tokens += len(run.ids)
        return fits

    def attend(
        self, cached: tuple[Tensor, Tensor], q: Tensor, k: Tensor, v: Tensor, scale: float
    ) -> Tensor:
        shared, last = self.runs[0].start, self.runs[-1].start
        past_k, past_v = (each[:, :, self.slot : self.slot + last] for each in cached)
        if self.tokens > BLOCK_TOKENS or (last == 0 and len(self.runs) == 1):
            own = attend(q, k, v, scale, causal=True)
        else:
            if shared <= BLOCK_TOKENS:  # A short prefix is not worth a call of its own.
                shared = 0
            k = torch.cat([past_k[:, :, shared:], k], dim=2)
            v = torch.cat([past_v[:, :, shared:], v], dim=2)
            own = attend(q, k, v, scale, mask=self._near_mask(shared, q))
        if shared == 0:
            return own.output
        return merge(own, attend(q, past_k[:, :, :shared], past_v[:, :, :shared], scale))

    def _near_mask(self, shared: int, like: Tensor) -> Tensor:
        if self._mask is None:
            near = self.runs[-1].start - shared
            mask = torch.full((self.tokens, near + self.tokens), -torch.inf, dtype=like.dtype)
            row = 0
            for run in self.runs:
                end = row + len(run.ids)
                mask[row:end, : run.start - shared] = 0
                mask[row:end, near + row : near + end].triu_(1)
                row = end
            self._mask = mask.to(like.device)
        return self._mask


_MAX_SCORES = 2**25  # Elements of the score matrix that the plain kernel holds at once.


class Attended(NamedTuple):
    output: Tensor  # (1, heads, Q, d)
    logsumexp: Tensor  # (1, heads, Q), float32


def attend(
    q: Tensor, k: Tensor, v: Tensor, scale: float, causal: bool = False, mask: Tensor | None = None
) -> Attended:
    """Attend, and also return the log-sum-exp, so that parts of the keys can be merged exactly.

    Queries are (1, heads, Q, d). Keys and values are (1, kv_heads, K, d) and are never repeated.
    `mask` is additive and (Q, K). `causal` needs Q = K.
    """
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
