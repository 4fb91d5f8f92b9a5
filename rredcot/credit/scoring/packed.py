"""The packed path: one prefill of each context, and all probes in one row that reads its cache.

It swaps in its own attention, so it serves only plain transformers.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import accumulate, groupby
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.attention.varlen import AuxRequest, varlen_attn
from transformers import PreTrainedModel

from rredcot.credit.scoring.head import reducing_head
from rredcot.credit.scoring.probes import Context, Run
from rredcot.models.attention import cpu_flash_attention, has_varlen, packed

T = TypeVar("T")

# Without FlashAttention, short runs share a call of up to this many tokens: enough to fill it, and
# few enough that little is computed only to be masked.
BLOCK_TOKENS = 128
_MAX_SCORES = 2**25  # How many attention scores `attend_plainly` holds at once.


class PackedPath:
    """Holds the keys and values of `contexts`, which fit the `budget` together or are only one.

    Attributes:
        slots: Where each context begins in the cache, and then the cache's length.
        cache: For each layer, the keys and the values as (1, kv_heads, length, d).
        heirs: The places in the cache of the prompts' tokens that are not passed a second time.
        parents: The places that they are copied from.
    """

    def __init__(self, model: PreTrainedModel, contexts: Sequence[Context], budget: int) -> None:
        self.model, self.contexts, self.budget = model, contexts, budget
        self.slots = list(accumulate(map(len, contexts), initial=0))
        self.cache: dict[int, list[Tensor]] = {}
        self.heirs: list[int] = []
        self.parents: list[int] = []

    def prefill(self, runs: Sequence[Run]) -> list[Tensor]:
        """Fill the cache. A prompt that several contexts share is passed once."""
        first_slots: dict[tuple[int, ...], int] = {}
        parts = []
        for run, context in zip(runs, self.contexts, strict=True):
            slot = self.slots[run.context]
            parent = first_slots.setdefault(tuple(context.prompt_ids), slot)
            # The prompt's last token is passed again, since it predicts the thinking's first.
            shared = 0 if parent == slot else len(context.prompt_ids) - 1
            self.heirs += range(slot, slot + shared)
            self.parents += range(parent, parent + shared)
            parts += run.part(shared).split(self.budget)
        return self.score(parts, store=True)

    def score(self, runs: Sequence[Run], store: bool = False) -> list[Tensor]:
        batches = under_budget(runs, lambda run: len(run.ids), self.budget)
        return [chunk for batch in batches for chunk in self._forward(batch, store)]

    def _forward(self, runs: list[Run], store: bool) -> list[Tensor]:
        ids: list[int] = []
        targets: dict[int, int] = {}
        for run in runs:
            targets |= {len(ids) + row: label for row, label in run.targets.items()}
            ids += run.ids
        positions = [position for run in runs for position in range(run.start, run.end)]
        on_device = partial(torch.tensor, dtype=torch.long, device=self.model.device)
        entropy = any(run.entropy for run in runs)
        head = reducing_head(self.model, on_device(list(targets.values())), entropy)
        with packed(self.model), head as chunks:
            self.model(
                input_ids=on_device([ids]),
                position_ids=on_device([positions]),
                logits_to_keep=on_device(list(targets)),
                use_cache=False,
                layout=Branches(self, runs, store, self.model.device),
            )
        return chunks


class Branches:
    """The attention of one forward call: a run sees its context up to its start, and itself.

    The two parts are attended apart and merged, so the context's keys are read in place.
    With `store`, the runs are the contexts' own tokens, and are written to the cache. Indices and
    masks are made once, for all layers.
    """

    def __init__(
        self, path: PackedPath, runs: Sequence[Run], store: bool, device: torch.device
    ) -> None:
        self.path, self.runs, self.store, self.device = path, runs, store, device
        self._tensor = partial(torch.tensor, dtype=torch.int32, device=device)

    def attend(
        self, layer: int, q: Tensor, k: Tensor, v: Tensor, scale: float, dropout: float
    ) -> Tensor:
        """Take (1, heads, tokens, d), and return (tokens, heads, d)."""
        if self.store:
            self._write(layer, k, v)
        tensors = q, k, v, *self.path.cache[layer]
        if has_varlen(q):
            return self._attend_at_once(scale, *(x.squeeze(0).transpose(0, 1) for x in tensors))
        return self._attend_in_blocks(scale, *tensors)

    def _write(self, layer: int, k: Tensor, v: Tensor) -> None:
        if layer not in self.path.cache:
            shape = (1, k.shape[1], self.path.slots[-1], k.shape[3])
            self.path.cache[layer] = [k.new_empty(shape), v.new_empty(shape)]
        own, heirs, parents = self._places
        for stored, new in zip(self.path.cache[layer], (k, v), strict=True):
            stored.index_copy_(2, own, new)
            stored.index_copy_(2, heirs, stored.index_select(2, parents))

    @cached_property
    def _places(self) -> list[Tensor]:
        slots = self.path.slots
        own = [slots[run.context] + i for run in self.runs for i in range(run.start, run.end)]
        return [self._tensor(each).long() for each in (own, self.path.heirs, self.path.parents)]

    def _attend_at_once(
        self, scale: float, q: Tensor, k: Tensor, v: Tensor, cached_k: Tensor, cached_v: Tensor
    ) -> Tensor:
        """Make two calls of FlashAttention for all runs: on their own keys, and on the cache.

        All tensors are (tokens, heads, d).
        """
        offsets, slots, starts, has_no_prefix = self._ranges
        # With a longest run of 1, the kernel would lay out the log-sum-exp in another way.
        longest = max(2, *(len(run.ids) for run in self.runs))
        furthest = max(1, *(run.start for run in self.runs))
        flash = partial(varlen_attn, scale=scale, enable_gqa=True, return_aux=AuxRequest(lse=True))
        # FlashAttention takes a run's keys from `slots[i]` on, so runs may read the same ones.
        # cuDNN's kernel, which torch may otherwise choose, needs offsets that rise.
        with sdpa_kernel(SDPBackend.FLASH_ATTENTION):
            own, own_lse = flash(q, k, v, offsets, offsets, longest, longest, window_size=(-1, 0))
            past, past_lse = flash(
                q, cached_k, cached_v, offsets, slots, longest, furthest, seqused_k=starts
            )
        past_lse = past_lse.masked_fill(has_no_prefix, -torch.inf)
        return merge(own, own_lse.T, past, past_lse.T)

    @cached_property
    def _ranges(self) -> list[Tensor]:
        slots, starts = self.path.slots, [run.start for run in self.runs]
        return [
            self._tensor([0, *accumulate(len(run.ids) for run in self.runs)]),
            self._tensor([*(slots[run.context] for run in self.runs), slots[-1]]),
            self._tensor(starts).clamp(min=1),  # A run with no prefix reads a key, and discards it.
            self._tensor([run.start for run in self.runs for _ in run.ids]) == 0,
        ]

    def _attend_in_blocks(
        self, scale: float, q: Tensor, k: Tensor, v: Tensor, cached_k: Tensor, cached_v: Tensor
    ) -> Tensor:
        """Do the same for one block of runs at a time, on any device and in any precision."""
        outputs, end = [], 0
        for tokens, shared, near, mask in self._blocks:
            rows, end = slice(end, end + tokens), end + tokens
            queries, keys, values = q[:, :, rows], k[:, :, rows], v[:, :, rows]
            if mask is not None:
                keys = torch.cat([cached_k[:, :, near], keys], dim=2)
                values = torch.cat([cached_v[:, :, near], values], dim=2)
            output, lse = attend(queries, keys, values, scale, mask, causal=mask is None)
            if shared.stop > shared.start:
                past = attend(queries, cached_k[:, :, shared], cached_v[:, :, shared], scale)
                output = merge(output, lse, *past)
            outputs.append(output[0].transpose(0, 1))
        return torch.cat(outputs)

    @cached_property
    def _blocks(self) -> list[tuple[int, slice, slice, Tensor | None]]:
        """Return each block's size, two ranges of the cache, and its mask if it needs one.

        All its runs see the first range. Only the second, between their starts, needs the mask, so
        the masks stay small however long the context is.
        """
        blocks = []
        for context, runs in groupby(self.runs, key=lambda run: run.context):
            slot = self.path.slots[context]
            for block in under_budget(list(runs), lambda run: len(run.ids), BLOCK_TOKENS):
                tokens, shared = sum(len(run.ids) for run in block), block[0].start
                if max(tokens, shared) <= BLOCK_TOKENS:  # So short a prefix is not worth a call.
                    shared = 0
                near = slice(slot + shared, slot + block[-1].start)
                is_masked = len(block) > 1 or near.stop > near.start
                mask = _mask(block, tokens, shared).to(self.device) if is_masked else None
                blocks.append((tokens, slice(slot, near.start), near, mask))
        return blocks


def _mask(runs: Sequence[Run], tokens: int, shared: int) -> Tensor:
    """Return what to add to a block's scores for its context from `shared` on, and its own keys."""
    near = runs[-1].start - shared
    mask, end = torch.full((tokens, near + tokens), -torch.inf), 0
    for run in runs:
        first, end = end, end + len(run.ids)
        mask[first:end, : run.start - shared] = 0
        mask[first:end, near + first : near + end].triu_(1)
    return mask


def attend(
    q: Tensor, k: Tensor, v: Tensor, scale: float, mask: Tensor | None = None, causal: bool = False
) -> tuple[Tensor, Tensor]:
    """Return the attention's output, and the log-sum-exp of its scores.

    Queries are (1, heads, Q, d), keys and values (1, kv_heads, K, d), and `mask` is (Q, K).
    """
    if q.is_cpu:
        return cpu_flash_attention(q, k, v, is_causal=causal, attn_mask=mask, scale=scale)
    return attend_plainly(q, k, v, scale, mask, causal)


def attend_plainly(
    q: Tensor, k: Tensor, v: Tensor, scale: float, mask: Tensor | None = None, causal: bool = False
) -> tuple[Tensor, Tensor]:
    """Do the same by matrix products in float32, for a few queries at a time."""
    heads, keys, values = q.shape[1], k.float(), v.float()
    step = max(1, _MAX_SCORES // (heads * k.shape[2]))
    outputs, lses = [], []
    for first in range(0, q.shape[2], step):
        queries, seen = q[:, :, first : first + step], slice(first + step if causal else None)
        # The heads that share keys become more rows of one product, so no key is repeated.
        grouped = queries.float().reshape(1, k.shape[1], -1, q.shape[3]) @ keys[:, :, seen].mT
        scores = grouped.mul_(scale).view(*queries.shape[:3], -1)
        if causal:
            scores[..., first:] += torch.full_like(scores[0, 0, :, first:], -torch.inf).triu(1)
        if mask is not None:
            scores += mask[first : first + step]
        output = scores.softmax(-1).view_as(grouped) @ values[:, :, seen]
        outputs.append(output.view(*queries.shape[:3], -1))
        lses.append(scores.logsumexp(-1))
    return torch.cat(outputs, dim=2).to(q.dtype), torch.cat(lses, dim=2)


def merge(own: Tensor, own_lse: Tensor, past: Tensor, past_lse: Tensor) -> Tensor:
    """Return the attention over two sets of keys, from each one's output and log-sum-exp."""
    weight = torch.sigmoid(past_lse - own_lse).unsqueeze(-1)
    return torch.lerp(own.float(), past.float(), weight).to(own.dtype)


def under_budget(items: Sequence[T], size: Callable[[T], int], budget: int) -> Iterator[list[T]]:
    """Yield the items in order, as many at once as fit `budget`, and at least one."""
    batch: list[T] = []
    used = 0
    for item in items:
        if batch and used + size(item) > budget:
            yield batch
            batch, used = [], 0
        batch.append(item)
        used += size(item)
    if batch:
        yield batch
