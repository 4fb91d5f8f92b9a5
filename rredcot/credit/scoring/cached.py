"""The fast path: one prefill of each trace, and every probe packed onto its cache."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import accumulate
from typing import TypeVar

import numpy as np
import torch
from transformers import PreTrainedModel

from rredcot.credit.scoring.branches import Branches, PackedCache, TokenRun
from rredcot.credit.scoring.head import reducing_head
from rredcot.credit.scoring.probes import Context, Query
from rredcot.models.attention import packed

T = TypeVar("T")


class CachedPath:
    """Prefills `contexts` on construction, and holds their cache for as long as it lives.

    `before_forward` is called before each forward call, so that sharded ranks can keep in step.
    """

    def __init__(
        self,
        model: PreTrainedModel,
        contexts: Sequence[Context],
        budget: int,
        before_forward: Callable[[], object],
    ) -> None:
        self.model, self.contexts, self.budget, self.before_forward = (
            model,
            contexts,
            budget,
            before_forward,
        )
        *self.slots, length = accumulate(map(len, contexts), initial=0)
        self.cache = PackedCache(max(length, 1))
        prompts: dict[tuple[int, ...], int] = {}
        runs = []
        for slot, context in zip(self.slots, contexts, strict=True):
            # A group shares its prompt, but for the last token, which gives the first entropy.
            parent = prompts.get(tuple(context.prompt_ids))
            prompts.setdefault(tuple(context.prompt_ids), slot)
            start = 0 if parent is None else len(context.prompt_ids) - 1
            ids = [*context.prompt_ids, *context.thinking_ids][start:]
            read = range(len(context.thinking_ids)) if context.entropy else context.scored
            rows = [len(context.prompt_ids) - 1 - start + i for i in read]
            targets = [context.thinking_ids[i] for i in read]
            runs.append(TokenRun(slot, start, ids, rows, targets, context.entropy, parent))
        pieces = [piece for run in runs for piece in _split(run, budget)]
        found = list(zip(contexts, _unpack(self._compute(pieces, store=True), runs), strict=True))
        self.entropies = [each[:, 1] if c.entropy else np.empty(0) for c, each in found]
        self.own_logps = [each[list(c.scored), 0] if c.entropy else each[:, 0] for c, each in found]

    def score(self, queries: Sequence[tuple[int, Query]]) -> list[np.ndarray]:
        """Return the target's log-probabilities for each (index of a context, query)."""
        runs = []
        for index, (exit, (cue, target)) in queries:
            context = self.contexts[index]
            start = len(context.prompt_ids) + exit
            if not cue:  # The prefix's last token has to predict the target's first.
                cue = (context.thinking_ids[exit - 1] if exit else context.prompt_ids[-1],)
                start -= 1
            ids = cue + target[:-1]
            rows = range(len(ids) - len(target), len(ids))
            runs.append(TokenRun(self.slots[index], start, ids, rows, target))
        return _unpack(self._compute(runs, store=False)[:, 0], runs)

    def idle(self) -> None:
        """Make one forward call that nobody needs, as a sharded model's other ranks do."""
        self._forward([TokenRun(0, 0, [0], [0], [0])], store=True)

    def _compute(self, runs: list[TokenRun], store: bool) -> np.ndarray:
        results = [torch.empty(0, 2, device=self.model.device)]
        for batch in under_budget(runs, lambda run: len(run.ids), self.budget):
            self.before_forward()
            results += self._forward(batch, store)
        return torch.cat(results).cpu().numpy()

    def _forward(self, runs: list[TokenRun], store: bool) -> list[torch.Tensor]:
        ids: list[int] = []
        positions: list[int] = []
        rows: list[int] = []
        targets: list[int] = []
        for run in runs:
            rows += (len(ids) + row for row in run.rows)
            ids += run.ids
            positions += range(run.start, run.start + len(run.ids))
            targets += run.targets
        on_device = partial(torch.tensor, dtype=torch.long, device=self.model.device)
        entropy = any(run.entropy for run in runs)
        with packed(self.model), reducing_head(self.model, on_device(targets), entropy) as found:
            self.model(
                input_ids=on_device([ids]),
                position_ids=on_device([positions]),
                logits_to_keep=on_device(rows),
                use_cache=False,
                layout=Branches(self.cache, runs, store, self.model.device),
            )
        return found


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


def _split(run: TokenRun, budget: int) -> Iterator[TokenRun]:
    for offset in range(0, len(run.ids), budget):
        part = slice(bisect_left(run.rows, offset), bisect_left(run.rows, offset + budget))
        yield run._replace(
            start=run.start + offset,
            ids=run.ids[offset : offset + budget],
            rows=[row - offset for row in run.rows[part]],
            targets=run.targets[part],
            parent=None if offset else run.parent,
        )


def _unpack(values: np.ndarray, runs: list[TokenRun]) -> list[np.ndarray]:
    return np.split(values, np.cumsum([len(run.rows) for run in runs], dtype=int))[:-1]
