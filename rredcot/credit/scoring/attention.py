"""Attention for token runs that branch off a cached trace, packed into one row.

A run sees the trace up to its start, and itself. The trace's keys are read in place, once for
all the runs of a block. Only the few keys between a block's first and last start need a mask.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import AttentionInterface

from rredcot.credit.scoring.kernels import attend, merge

# Short runs share a block of up to this many tokens: enough to fill a kernel call, and few
# enough that little is computed only to be masked.
BLOCK_TOKENS = 128
_NAME = "rredcot_branches"


class Cache:
    """One trace's keys and values: (1, kv_heads, length, d) for each layer."""

    def __init__(self, length: int, parent: "Cache | None" = None) -> None:
        self.length, self.parent = length, parent
        self.layers: dict[int, tuple[Tensor, Tensor]] = {}

    def write(self, layer: int, start: int, k: Tensor, v: Tensor) -> None:
        """Store `k` and `v` from `start` on. What precedes the first write is the parent's."""
        if layer not in self.layers:
            shape = (1, k.shape[1], self.length, k.shape[3])
            self.layers[layer] = k.new_empty(shape), v.new_empty(shape)
            if self.parent is not None:
                self.write(layer, 0, *self.parent.read(layer, 0, start))
        for stored, new in zip(self.layers[layer], (k, v), strict=True):
            stored[:, :, start : start + new.shape[2]] = new

    def read(self, layer: int, start: int, end: int) -> tuple[Tensor, Tensor]:
        k, v = self.layers[layer]
        return k[:, :, start:end], v[:, :, start:end]


class Run(NamedTuple):
    """Tokens that continue `cache` at position `start`. Those at `rows` predict `targets`."""

    cache: Cache
    start: int
    ids: Sequence[int]
    rows: Sequence[int]
    targets: Sequence[int]
    entropy: bool = False


class Block:
    """Runs off one cache, in order of their starts, that attend in one go."""

    def __init__(self, run: Run) -> None:
        self.runs, self.cache, self.tokens = [run], run.cache, len(run.ids)
        self._mask: Tensor | None = None

    def take(self, run: Run) -> bool:
        """Add `run` if it belongs here."""
        near = self.runs[-1].start <= run.start <= self.runs[0].start + 4 * BLOCK_TOKENS
        fits = run.cache is self.cache and near and self.tokens + len(run.ids) <= BLOCK_TOKENS
        if fits:
            self.runs.append(run)
            self.tokens += len(run.ids)
        return fits

    def attend(self, layer: int, q: Tensor, k: Tensor, v: Tensor, scale: float) -> Tensor:
        shared, last = self.runs[0].start, self.runs[-1].start
        if self.tokens > BLOCK_TOKENS or (last == 0 and len(self.runs) == 1):
            own = attend(q, k, v, scale, causal=True)
        else:
            if shared <= BLOCK_TOKENS:  # A short prefix is not worth a call of its own.
                shared = 0
            near_k, near_v = self.cache.read(layer, shared, last)
            k, v = torch.cat([near_k, k], dim=2), torch.cat([near_v, v], dim=2)
            own = attend(q, k, v, scale, mask=self._near_mask(shared, q))
        if shared == 0:
            return own.output
        return merge(own, attend(q, *self.cache.read(layer, 0, shared), scale))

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


class Packing:
    """The runs of one forward call. With `store`, they are written to their caches."""

    def __init__(self, runs: Sequence[Run], store: bool) -> None:
        self.store = store
        self.blocks: list[Block] = []
        for run in runs:
            if store or not self.blocks or not self.blocks[-1].take(run):
                self.blocks.append(Block(run))

    def attend(self, layer: int, q: Tensor, k: Tensor, v: Tensor, scale: float) -> Tensor:
        output = q.new_empty((1, q.shape[2], q.shape[1], q.shape[3]))
        sizes = [block.tokens for block in self.blocks]
        parts = [tensor.split(sizes, dim=2) for tensor in (q, k, v, output.transpose(1, 2))]
        for block, q_part, k_part, v_part, out in zip(self.blocks, *parts, strict=True):
            if self.store:
                block.cache.write(layer, block.runs[0].start, k_part, v_part)
            out.copy_(block.attend(layer, q_part, k_part, v_part, scale))
        return output


@contextmanager
def branching(model: Any) -> Iterator[None]:
    """Let `model(..., packing=…)` use this attention, whatever it is trained with."""
    original = model.config._attn_implementation
    model.config._attn_implementation = _NAME
    try:
        yield
    finally:
        model.config._attn_implementation = original


def _attention(
    module: Any, q: Tensor, k: Tensor, v: Tensor, mask: None, *, scaling: float, **kwargs: Any
) -> tuple[Tensor, None]:
    # Under autocast the rotary embedding leaves q and k in float32.
    with torch.autocast(q.device.type, enabled=False):
        q, k = q.to(v.dtype), k.to(v.dtype)
        return kwargs["packing"].attend(module.layer_idx, q, k, v, scaling), None


AttentionInterface.register(_NAME, _attention)
