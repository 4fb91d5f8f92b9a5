"""Passes that are filled by tokens: no padding, no dense mask, and a group's prompt once."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.attention.varlen import varlen_attn

from rredcot.models.attention import has_varlen, packed


@dataclass(frozen=True)
class Sample:
    """A completion to score after its prompt. `key` tells the caller which one it is.

    `support` is (tokens, k): the tokens that vLLM's top-k left to choose from, padded with −1.
    """

    key: Any
    prompt: tuple[int, ...]
    completion: Sequence[int]
    support: Tensor | None = None

    @cached_property
    def stem(self) -> tuple[int, ...]:
        """What a group shares. The prompt's last token predicts each completion's first."""
        return self.prompt[:-1]


# What a rank passes when it has nothing to pass, since every call may be a collective.
IDLE = Sample(None, (0,), (0,))


def tokens(samples: Sequence[Sample]) -> int:
    """Count the tokens of one pass over `samples`."""
    return sum(map(len, {s.stem for s in samples})) + sum(len(s.completion) for s in samples)


def plan(samples: Sequence[Sample], budget: int, ranks: int = 1) -> list[list[list[Sample]]]:
    """Return each rank's passes: equally many, of about equal work, and each within `budget`.

    A sample beyond the budget has a pass to itself.
    """
    groups = defaultdict(list)
    for sample in samples:
        groups[sample.stem].append(sample)
    # With several ranks, groups are cut into parts that are small enough to balance.
    size = budget if ranks == 1 else min(budget, tokens(samples) // (4 * ranks))
    parts = [part for group in groups.values() for part in _fill([[s] for s in group], size)]
    shares: list[list[list[Sample]]] = [[] for _ in range(ranks)]
    loads = [0] * ranks
    for part in sorted(parts, key=tokens, reverse=True):
        rank = loads.index(min(loads))
        shares[rank].append(part)
        loads[rank] += tokens(part)
    passes = [_fill(share, budget) for share in shares]
    count = max(1, *map(len, passes))
    return [mine + [[IDLE]] * (count - len(mine)) for mine in passes]


def _fill(parts: list[list[Sample]], budget: int) -> list[list[Sample]]:
    """Put each part, largest first, into the first pass that has room for it."""
    passes: list[list[Sample]] = []
    for part in sorted(parts, key=tokens, reverse=True):
        for other in passes:
            alike = (other[0].support is None) == (part[0].support is None)
            if alike and tokens(other + part) <= budget:
                other += part
                break
        else:
            passes.append(list(part))
    return passes


class Pack:
    """Samples in one row. A lone one keeps the model's own attention, so any model can take it."""

    def __init__(self, samples: Sequence[Sample], device: torch.device) -> None:
        self.samples = samples
        ids, positions, labels = list[int](), list[int](), list[int]()
        stems: dict[tuple[int, ...], range] = {}
        self.spans: list[slice] = []
        # Each sample's whole sequence as places in the row, and each place's first mention there.
        whole, first = list[int](), list[int]()
        for sample in samples:
            stem, start = sample.stem, len(ids)
            if new := stem not in stems:
                stems[stem] = range(start, start + len(stem))
                ids += stem
                labels += [-100] * len(stem)
            own = range(len(ids), len(ids) + len(sample.completion))
            ids += [sample.prompt[-1], *sample.completion[:-1]]
            labels += sample.completion
            fresh = range(0 if new else len(stem), len(stem) + len(own))
            positions += fresh
            first += (len(whole) + position for position in fresh)
            whole += [*stems[stem], *own]
            self.spans.append(slice(own.start, own.stop))
        self.lengths = [len(sample.stem) + len(sample.completion) for sample in samples]
        tensor = partial(torch.tensor, device=device)
        self.inputs = {"input_ids": tensor([ids]), "shift_labels": tensor([labels])}
        if len(samples) > 1:
            self.inputs |= {"position_ids": tensor([positions])}
            self.whole, self.first = tensor(whole), tensor(first)
            self.ends = tensor([0, *accumulate(self.lengths)], dtype=torch.int32)
        if supports := [s.support for s in samples if s.support is not None]:
            support = torch.full((1, len(ids), max(s.shape[1] for s in supports)), -1)
            for span, each in zip(self.spans, supports, strict=True):
                support[0, span, : each.shape[1]] = each
            self.inputs["support_ids"] = support.to(device)

    def attention(self, model: Any) -> AbstractContextManager[None]:
        """Hold this over the backward pass too, in which checkpointed layers run again."""
        return packed(model) if len(self.samples) > 1 else nullcontext()

    def forward(self, model: Any) -> list[tuple[Tensor, Tensor]]:
        """Return each sample's log-probabilities and entropies, through TRL's fused head."""
        layout = {"layout": self} if len(self.samples) > 1 else {}
        output = model(**self.inputs, **layout, fused_lm_head=True)
        logps = output.log_probs[0]
        # A reference model's head gives none.
        entropies = torch.zeros_like(logps) if output.entropy is None else output.entropy[0]
        return [(logps[span], entropies[span]) for span in self.spans]

    def attend(
        self, layer: int, q: Tensor, k: Tensor, v: Tensor, scale: float, dropout: float
    ) -> Tensor:
        """Each sample gets its own copy of a shared prompt here, which makes it plain causal."""
        q, k, v = (x[0].transpose(0, 1).index_select(0, self.whole) for x in (q, k, v))
        if has_varlen(q) and not dropout:
            bounds = self.ends, self.ends, max(2, *self.lengths), max(2, *self.lengths)
            output = varlen_attn(
                q, k, v, *bounds, scale=scale, window_size=(-1, 0), enable_gqa=True
            )
            return output.index_select(0, self.first)  # type: ignore[union-attr]
        if not q.is_cpu:  # With fewer key heads than query heads, it would build the score matrix.
            k, v = (x.repeat_interleave(q.shape[1] // x.shape[1], dim=1) for x in (k, v))
        options: dict[str, Any] = {"dropout_p": dropout, "scale": scale, "enable_gqa": q.is_cpu}
        options["is_causal"] = True
        parts = (x.transpose(0, 1)[None].split(self.lengths, dim=2) for x in (q, k, v))
        outputs = [
            F.scaled_dot_product_attention(*each, **options)[0].transpose(0, 1)
            for each in zip(*parts, strict=True)
        ]
        return torch.cat(outputs).index_select(0, self.first)
