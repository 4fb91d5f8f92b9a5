"""Packing samples into rows with no padding, and dealing those rows out to the ranks."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, chain
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
import torch.nn.functional as F
from accelerate.utils import gather_object
from torch import Tensor
from torch.nn.attention.varlen import varlen_attn
from transformers import PreTrainedModel

from rredcot.models.attention import has_varlen, packed

# With several ranks, groups are cut into parts that are small enough to balance.
_PARTS_PER_RANK = 4
_NO_LABEL = -100
# Up to this many queries attend through a mask. For more it would be large, and slow.
_MASKED_QUERIES = 256

# Indices of samples: one pass, or a part of a group that will stay together.
Indices = list[int]
# For each sample of a pass, its completion's log-probabilities and entropies.
Outputs = list[tuple[Tensor, Tensor]]


class Size(NamedTuple):
    """What scheduling needs of a sample, in tokens. Samples of one `group` share their prefix."""

    group: int
    prefix: int
    completion: int
    has_support: bool


@dataclass(frozen=True)
class TrainingSample:
    """A completion to score after its prompt.

    `support` is (tokens, k): the tokens that vLLM's top-k left to choose from, padded with −1.
    Samples with and without one cannot share a pass.
    """

    prompt: tuple[int, ...]
    completion: Sequence[int]
    support: np.ndarray | None = None

    @property
    def size(self) -> Size:
        # A group shares all but the prompt's last token, which predicts each completion's first.
        prefix = self.prompt[:-1]
        # The hash of integers is the same in every process.
        return Size(hash(prefix), len(prefix), len(self.completion), self.support is not None)


def tokens(sizes: Sequence[Size]) -> int:
    """Return the most tokens that one pass over these samples can have."""
    prefixes = {size.group: size.prefix for size in sizes}
    return sum(prefixes.values()) + sum(size.completion for size in sizes)


def deal_out(samples: Sequence[TrainingSample], budget: int) -> list[list[TrainingSample]]:
    """Return this rank's passes over the samples of all ranks, which call this together.

    All make the same schedule from all sizes. A sample is then sent only to the rank that needs it.
    """
    sizes = gather_object([[sample.size for sample in samples]])
    rank = dist.get_rank() if len(sizes) > 1 else 0
    passes = schedule(list(chain(*sizes)), max(gather_object([budget])), len(sizes))
    held = dict(enumerate(samples, start=sum(map(len, sizes[:rank]))))
    if len(sizes) > 1:
        outgoing = [{i: held[i] for i in chain(*theirs) if i in held} for theirs in passes]
        for sender in range(len(sizes)):
            received: list[Any] = [None]
            dist.scatter_object_list(received, outgoing, src=sender)
            held |= received[0]
    return [[held[i] for i in indices] for indices in passes[rank]]


def schedule(sizes: Sequence[Size], budget: int, ranks: int = 1) -> list[list[Indices]]:
    """Return each rank's passes: equally many, of about equal work, and each within `budget`.

    A sample beyond the budget has a pass to itself. A rank with fewer passes gets empty ones.

    >>> schedule([Size(0, 5, 20, False), Size(1, 5, 30, False), Size(0, 5, 10, False)], budget=40)
    [[[0, 2], [1]]]
    """

    def cost(part: Indices) -> int:
        return tokens([sizes[i] for i in part])

    # Cut each group into parts that fit.
    groups = defaultdict(list)
    for index, size in enumerate(sizes):
        groups[size.group, size.has_support].append(index)
    largest_part = budget if ranks == 1 else min(budget, tokens(sizes) // (_PARTS_PER_RANK * ranks))
    parts: list[Indices] = []
    for group in groups.values():
        room = largest_part - sizes[group[0]].prefix
        parts += _best_fit([([i], sizes[i].completion) for i in group], room)

    # Give each part, largest first, to the rank with the least work.
    loads, shares = [0] * ranks, defaultdict(list)
    for part in sorted(parts, key=cost, reverse=True):
        rank = loads.index(min(loads))
        loads[rank] += cost(part)
        shares[rank, sizes[part[0]].has_support].append((part, cost(part)))

    passes = [
        _best_fit(shares[rank, False], budget) + _best_fit(shares[rank, True], budget)
        for rank in range(ranks)
    ]
    count = max(1, *map(len, passes))
    return [own + [[]] * (count - len(own)) for own in passes]


def _best_fit(parts: list[tuple[Indices, int]], capacity: int) -> list[Indices]:
    """Put each part, by falling cost, into the fullest bin that has room for it."""
    bins: list[Indices] = []
    rooms: list[int] = []
    for part, cost in sorted(parts, key=lambda pair: -pair[1]):
        fitting = [room for room in rooms if room >= cost]
        if fitting:
            index = rooms.index(min(fitting))
            bins[index] += part
            rooms[index] -= cost
        else:
            bins.append(list(part))
            rooms.append(capacity - cost)
    return bins


class Pack:
    """One forward pass: samples in one row, with no padding or dense mask.

    What several samples begin with stands once: a system prompt or examples, a group's prompt, and
    the start of its rollouts as far as they agree.

    A lone sample keeps the model's own attention, so any model can take it. With no samples, one
    token is passed, since every call of the model may be a collective.
    """

    def __init__(self, samples: Sequence[TrainingSample], device: torch.device) -> None:
        self.samples = samples = samples or [TrainingSample((0,), (0,))]
        # The row is a prefix tree. A node is a token with its label, after the node before it.
        nodes: dict[tuple, int] = {}
        # These hold places in the row: of the tokens that predict a completion's, of each
        # sample's whole sequence, and of the end of it for which attention is computed.
        predicting: list[int] = []
        sequences, queries = [], []
        for index, sample in enumerate(samples):
            inputs = [*sample.prompt, *sample.completion[:-1]]
            targets = [_NO_LABEL] * (len(sample.prompt) - 1) + list(sample.completion)
            place, sequence, known = -1, [], len(nodes)
            for token, label in zip(inputs, targets, strict=True):
                # A support is one sample's own, and so are the tokens that are scored over it.
                is_own = sample.support is not None and label != _NO_LABEL
                node = token, label, place, index if is_own else None
                place = nodes.setdefault(node, len(nodes))
                sequence.append(place)
            predicting += sequence[-len(sample.completion) :]
            sequences.append(sequence)
            added = max(1, len(nodes) - known)
            queries.append(sequence[-added:] if added <= _MASKED_QUERIES else sequence)
        ids, labels, *_ = zip(*nodes, strict=True)

        tensor = partial(torch.tensor, device=device)
        self.predicting, self.lengths = tensor(predicting), list(map(len, sequences))
        self.inputs: dict = {"input_ids": tensor([ids]), "shift_labels": tensor([labels])}
        if len(samples) > 1:
            unpacked = np.concatenate(sequences)
            _, repacked = np.unique(unpacked, return_index=True)  # Where each place first stands.
            positions = np.concatenate(list(map(np.arange, self.lengths)))[repacked]
            self.inputs["position_ids"] = tensor(positions[None])
            self.unpacked, self.repacked = tensor(unpacked), tensor(repacked)
            self.queries, self.query_counts = tensor([*chain(*queries)]), list(map(len, queries))
            self.first_queries = tensor(np.unique([*chain(*queries)], return_index=True)[1])
            self.ends = tensor([0, *accumulate(self.lengths)], dtype=torch.int32)
        supports = [sample.support for sample in samples if sample.support is not None]
        if supports:
            support = np.full((len(ids), max(each.shape[1] for each in supports)), -1)
            for sequence, each in zip(sequences, supports, strict=True):
                support[sequence[-len(each) :], : each.shape[1]] = each
            self.inputs["support_ids"] = tensor(support[None])

    def attention(self, model: PreTrainedModel) -> AbstractContextManager[None]:
        """Hold this over the backward pass too, in which checkpointed layers run again."""
        return packed(model) if len(self.samples) > 1 else nullcontext()

    def forward(self, model: PreTrainedModel) -> Outputs:
        """Return each completion's log-probabilities and entropies, through TRL's fused head."""
        layout = {"layout": self} if len(self.samples) > 1 else {}
        output = model(**self.inputs, **layout, fused_lm_head=True)
        logps = output.log_probs[0].index_select(0, self.predicting)
        if output.entropy is None:  # A reference model's head gives none.
            entropies = torch.zeros_like(logps)
        else:
            entropies = output.entropy[0].index_select(0, self.predicting)
        lengths = [len(sample.completion) for sample in self.samples]
        return list(zip(logps.split(lengths), entropies.split(lengths), strict=True))

    def attend(
        self, layer: int, q: Tensor, k: Tensor, v: Tensor, scale: float, dropout: float
    ) -> Tensor:
        """Each sample gets its own copy of the keys that it shares, which makes it plain causal.

        Takes (1, heads, tokens, d), and returns (tokens, heads, d).
        """
        q, k, v = (x[0].transpose(0, 1) for x in (q, k, v))
        k, v = k.index_select(0, self.unpacked), v.index_select(0, self.unpacked)
        if has_varlen(q) and not dropout:
            q = q.index_select(0, self.unpacked)
            bounds = self.ends, self.ends, max(2, *self.lengths), max(2, *self.lengths)
            output = varlen_attn(
                q, k, v, *bounds, scale=scale, window_size=(-1, 0), enable_gqa=True
            )
            return output.index_select(0, self.repacked)  # type: ignore[union-attr]
        if not q.is_cpu:  # With fewer key heads than query heads, it would build the score matrix.
            k, v = (x.repeat_interleave(q.shape[1] // x.shape[1], dim=1) for x in (k, v))
        queries = q.index_select(0, self.queries).split(self.query_counts)
        by_sample = zip(queries, k.split(self.lengths), v.split(self.lengths), strict=True)
        outputs = [_attend_from_end(*each, scale, dropout) for each in by_sample]
        return torch.cat(outputs).index_select(0, self.first_queries)


def _attend_from_end(q: Tensor, k: Tensor, v: Tensor, scale: float, dropout: float) -> Tensor:
    """Return causal attention for the last tokens of a sequence. All are (tokens, heads, d)."""
    earlier = len(k) - len(q)
    mask = q.new_ones(len(q), len(k), dtype=torch.bool).tril(earlier) if earlier else None
    q, k, v = (x.transpose(0, 1)[None] for x in (q, k, v))
    output = F.scaled_dot_product_attention(
        q, k, v, mask, dropout, is_causal=not earlier, scale=scale, enable_gqa=q.is_cpu
    )
    return output[0].transpose(0, 1)
