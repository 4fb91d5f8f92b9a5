"""Packing samples into rows with no padding, and scheduling those rows over the ranks."""

import heapq
import pickle
from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import NamedTuple, TypeVar

import numpy as np
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor
from torch.nn.attention.varlen import varlen_attn
from transformers import PreTrainedModel

from rredcot.models.attention import has_varlen, packed

# With several ranks, groups are cut into parts that are small enough to balance.
_PARTS_PER_RANK = 4

# Indices of samples: one pass, or a part of a group that will stay together.
Indices = list[int]


class Size(NamedTuple):
    """What scheduling needs of a sample, in tokens. Samples of one `group` share their prefix.

    Those with and without a support of tokens cannot share a pass.
    """

    group: Hashable
    prefix: int
    completion: int
    has_support: bool = False


def tokens(sizes: Sequence[Size]) -> int:
    """Count the tokens of one pass over these samples."""
    prefixes = {size.group: size.prefix for size in sizes}
    return sum(prefixes.values()) + sum(size.completion for size in sizes)


def schedule(sizes: Sequence[Size], budget: int, ranks: int = 1) -> list[list[Indices]]:
    """Return each rank's passes: equally many, of about equal work, and each within `budget`.

    A sample beyond the budget has a pass to itself. A rank with fewer passes gets empty ones.

    >>> schedule([Size("a", 5, 20), Size("b", 5, 30), Size("a", 5, 10)], budget=40)
    [[[0, 2], [1]]]
    """

    def cost(part: Indices) -> int:
        return tokens([sizes[i] for i in part])

    groups = defaultdict(list)
    for index, size in enumerate(sizes):
        groups[size.group, size.has_support].append(index)
    largest_part = budget if ranks == 1 else min(budget, tokens(sizes) // (_PARTS_PER_RANK * ranks))
    parts: list[Indices] = []
    for group in groups.values():
        room = largest_part - sizes[group[0]].prefix
        parts += _best_fit([[i] for i in group], [sizes[i].completion for i in group], room)

    parts_by_rank: list[list[Indices]] = [[] for _ in range(ranks)]
    loads = [(0, rank) for rank in range(ranks)]
    for part in sorted(parts, key=cost, reverse=True):
        load, rank = loads[0]
        parts_by_rank[rank].append(part)
        heapq.heapreplace(loads, (load + cost(part), rank))

    passes: list[list[Indices]] = [[] for _ in range(ranks)]
    for rank, own_parts in enumerate(parts_by_rank):
        for has_support in False, True:
            alike = [part for part in own_parts if sizes[part[0]].has_support == has_support]
            passes[rank] += _best_fit(alike, list(map(cost, alike)), budget)
    count = max(1, *map(len, passes))
    return [own + [[] for _ in range(count - len(own))] for own in passes]


def _best_fit(parts: Sequence[Indices], costs: Sequence[int], capacity: int) -> list[Indices]:
    """Put each part, largest first, into the fullest bin that has room for it."""
    bins: list[Indices] = []
    by_room: list[tuple[int, int]] = []  # The room that is left in a bin, and its index.
    for part, cost in sorted(zip(parts, costs, strict=True), key=lambda pair: -pair[1]):
        position = bisect_left(by_room, (cost, 0))
        if position < len(by_room):
            room, index = by_room.pop(position)
        else:
            room, index = capacity, len(bins)
            bins.append([])
        bins[index] += part
        insort(by_room, (room - cost, index))
    return bins


_NO_LABEL = -100


@dataclass(frozen=True)
class TrainingSample:
    """A completion to score after its prompt.

    `support` is (tokens, k): the tokens that vLLM's top-k left to choose from, padded with −1.
    """

    prompt: tuple[int, ...]
    completion: Sequence[int]
    support: np.ndarray | None = None

    @property
    def prefix(self) -> tuple[int, ...]:
        """What a group shares. The prompt's last token predicts each completion's first."""
        return self.prompt[:-1]

    @property
    def size(self) -> Size:
        # The hash of integers is the same in every process.
        prefix = self.prefix
        return Size(hash(prefix), len(prefix), len(self.completion), self.support is not None)


# What a rank passes when it has nothing to pass, since every call may be a collective.
IDLE = TrainingSample((0,), (0,))


class Pack:
    """One forward pass: samples in one row, with no padding or dense mask, and each prompt once.

    A lone sample keeps the model's own attention, so any model can take it.
    """

    def __init__(self, samples: Sequence[TrainingSample], device: torch.device) -> None:
        self.samples = samples
        ids: list[int] = []
        labels: list[int] = []
        positions: list[int] = []
        completions: list[int] = []  # The places in the row that predict a completion's token.
        prefixes: dict[tuple[int, ...], range] = {}
        # Attention runs on each sample's whole sequence. `unpacked` lists those sequences as
        # places in the row, and `repacked` where in that list each place first stands.
        unpacked: list[int] = []
        repacked: list[int] = []
        for sample in samples:
            prefix = sample.prefix
            first_new_position = len(prefix) if prefix in prefixes else 0
            if prefix not in prefixes:
                prefixes[prefix] = range(len(ids), len(ids) + len(prefix))
                ids += prefix
                labels += [_NO_LABEL] * len(prefix)
            own = range(len(ids), len(ids) + len(sample.completion))
            ids += [sample.prompt[-1], *sample.completion[:-1]]
            labels += sample.completion
            completions += own
            new_positions = range(first_new_position, len(prefix) + len(own))
            positions += new_positions
            repacked += (len(unpacked) + position for position in new_positions)
            unpacked += [*prefixes[prefix], *own]

        tensor = partial(torch.tensor, device=device)
        self.completions = tensor(completions)
        self.lengths = [len(sample.prompt) - 1 + len(sample.completion) for sample in samples]
        self.inputs = {"input_ids": tensor([ids]), "shift_labels": tensor([labels])}
        if len(samples) > 1:
            self.inputs["position_ids"] = tensor([positions])
            self.unpacked, self.repacked = tensor(unpacked), tensor(repacked)
            self.ends = tensor([0, *accumulate(self.lengths)], dtype=torch.int32)
        supports = [sample.support for sample in samples if sample.support is not None]
        if supports:
            support = np.full((len(ids), max(each.shape[1] for each in supports)), -1)
            starts = accumulate(map(len, supports), initial=0)
            for start, each in zip(starts, supports, strict=False):
                support[completions[start : start + len(each)], : each.shape[1]] = each
            self.inputs["support_ids"] = tensor(support[None])

    def attention(self, model: PreTrainedModel) -> AbstractContextManager[None]:
        """Hold this over the backward pass too, in which checkpointed layers run again."""
        return packed(model) if len(self.samples) > 1 else nullcontext()

    def forward(self, model: PreTrainedModel) -> list[tuple[Tensor, Tensor]]:
        """Return each completion's log-probabilities and entropies, through TRL's fused head."""
        layout = {"layout": self} if len(self.samples) > 1 else {}
        output = model(**self.inputs, **layout, fused_lm_head=True)
        logps = output.log_probs[0].index_select(0, self.completions)
        if output.entropy is None:  # A reference model's head gives none.
            entropies = torch.zeros_like(logps)
        else:
            entropies = output.entropy[0].index_select(0, self.completions)
        lengths = [len(sample.completion) for sample in self.samples]
        return list(zip(logps.split(lengths), entropies.split(lengths), strict=True))

    def attend(
        self, layer: int, q: Tensor, k: Tensor, v: Tensor, scale: float, dropout: float
    ) -> Tensor:
        """Each sample gets its own copy of a shared prompt here, which makes it plain causal.

        Takes (1, heads, tokens, d), and returns (tokens, heads, d).
        """
        q, k, v = (x[0].transpose(0, 1).index_select(0, self.unpacked) for x in (q, k, v))
        if has_varlen(q) and not dropout:
            bounds = self.ends, self.ends, max(2, *self.lengths), max(2, *self.lengths)
            output = varlen_attn(
                q, k, v, *bounds, scale=scale, window_size=(-1, 0), enable_gqa=True
            )
            return output.index_select(0, self.repacked)  # type: ignore[union-attr]
        if not q.is_cpu:  # With fewer key heads than query heads, it would build the score matrix.
            k, v = (x.repeat_interleave(q.shape[1] // x.shape[1], dim=1) for x in (k, v))
        attend = partial(
            F.scaled_dot_product_attention,
            dropout_p=dropout,
            is_causal=True,
            scale=scale,
            enable_gqa=q.is_cpu,
        )
        by_sample = (x.transpose(0, 1)[None].split(self.lengths, dim=2) for x in (q, k, v))
        outputs = [attend(*each)[0].transpose(0, 1) for each in zip(*by_sample, strict=True)]
        return torch.cat(outputs).index_select(0, self.repacked)


T = TypeVar("T")


def exchange(outgoing: Sequence[list[T]], device: torch.device) -> list[T]:
    """Send `outgoing[r]` to rank r, and return what this rank is sent. All ranks call this."""
    messages = [pickle.dumps(items) for items in outgoing]
    sent_sizes = [len(message) for message in messages]
    sizes = torch.empty(len(messages), dtype=torch.long, device=device)
    dist.all_to_all_single(sizes, torch.tensor(sent_sizes, device=device))
    received_sizes = sizes.tolist()
    sent = torch.frombuffer(bytearray(b"".join(messages)), dtype=torch.uint8).to(device)
    received = torch.empty(sum(received_sizes), dtype=torch.uint8, device=device)
    dist.all_to_all_single(received, sent, received_sizes, sent_sizes)
    parts = received.cpu().split(received_sizes)
    return [item for part in parts for item in pickle.loads(part.numpy().tobytes())]
