"""The fast path: one prefill of each trace, and every probe packed onto its cache."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from rredcot.credit.scoring.attention import Cache, Packing, Run, branching
from rredcot.credit.scoring.head import reducing_head
from rredcot.credit.scoring.probes import Context, Query

# Every layer is full causal attention, and nothing changes the logits after the LM head.
_PLAIN_TRANSFORMERS = {"llama", "mistral", "olmo2", "qwen2", "qwen3", "qwen3_moe"}


def obstacle(model: Any) -> str | None:
    """Return why the fast path would not be exact for `model`, if there is a reason."""
    config = model.config
    if config.model_type not in _PLAIN_TRANSFORMERS:
        return f"its architecture is {config.model_type}"
    windowed = "sliding_attention" in (
        getattr(config, "layer_types", None) or ["sliding_attention"]
    )
    if windowed and getattr(config, "sliding_window", None):
        return "it has sliding-window attention"
    if config.rope_parameters.get("rope_type") in ("dynamic", "longrope"):
        return "its rotary embedding depends on the sequence's length"
    if any(adapter.is_prompt_learning for adapter in getattr(model, "peft_config", {}).values()):
        return "it has a learnt prompt"
    return None


class CachedPath:
    """Prefills `contexts` on construction, and holds their caches for as long as it lives."""

    def __init__(
        self, model: Any, contexts: Sequence[Context], budget: int, announce: Callable[[], Any]
    ) -> None:
        self.model, self.contexts, self.budget, self.announce = model, contexts, budget, announce
        self.caches: list[Cache] = []
        prompts: dict[tuple[int, ...], Cache] = {}
        runs = []
        for context in contexts:
            # A group shares its prompt, but for the last token, which gives the first entropy.
            parent = prompts.get(tuple(context.prompt_ids))
            cache = Cache(len(context), parent)
            prompts.setdefault(tuple(context.prompt_ids), cache)
            self.caches.append(cache)
            start = len(context.prompt_ids) - 1 if parent else 0
            ids = [*context.prompt_ids, *context.thinking_ids][start:]
            read = range(len(context.thinking_ids)) if context.entropy else context.scored
            rows = [len(context.prompt_ids) - 1 - start + i for i in read]
            targets = [context.thinking_ids[i] for i in read]
            runs.append(Run(cache, start, ids, rows, targets, context.entropy))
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
            runs.append(Run(self.caches[index], start, ids, rows, target))
        return _unpack(self._compute(runs, store=False)[:, 0], runs)

    def idle(self) -> None:
        """Make one forward call that nobody needs, as a sharded model's other ranks do."""
        self._forward([Run(Cache(1), 0, [0], [0], [0])], store=True)

    def _compute(self, runs: list[Run], store: bool) -> np.ndarray:
        results = [torch.empty(0, 2, device=self.model.device)]
        for batch in under_budget(runs, lambda run: len(run.ids), self.budget):
            self.announce()
            results += self._forward(batch, store)
        return torch.cat(results).cpu().numpy()

    def _forward(self, runs: list[Run], store: bool) -> list[torch.Tensor]:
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
        with branching(self.model), reducing_head(self.model, on_device(targets), entropy) as found:
            self.model(
                input_ids=on_device([ids]),
                position_ids=on_device([positions]),
                logits_to_keep=on_device(rows),
                use_cache=False,
                packing=Packing(runs, store),
            )
        return found


def under_budget(items: Sequence[Any], size: Callable[[Any], int], budget: int) -> Iterator[list]:
    """Yield the items in order, as many at once as fit `budget`, and at least one."""
    batch: list[Any] = []
    used = 0
    for item in items:
        if batch and used + size(item) > budget:
            yield batch
            batch, used = [], 0
        batch.append(item)
        used += size(item)
    if batch:
        yield batch


def _split(run: Run, budget: int) -> Iterator[Run]:
    for offset in range(0, len(run.ids), budget):
        part = slice(bisect_left(run.rows, offset), bisect_left(run.rows, offset + budget))
        yield run._replace(
            start=run.start + offset,
            ids=run.ids[offset : offset + budget],
            rows=[row - offset for row in run.rows[part]],
            targets=run.targets[part],
        )


def _unpack(values: np.ndarray, runs: list[Run]) -> list[np.ndarray]:
    return np.split(values, np.cumsum([len(run.rows) for run in runs], dtype=int))[:-1]
