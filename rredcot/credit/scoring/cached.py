"""The fast path: one prefill of each trace, and every probe packed onto its cache."""

from collections.abc import Callable, Iterator, Sequence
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
            read = len(context.thinking_ids) + 1 if context.entropy else 0
            runs.append(Run(cache, start, ids, read))
        pieces = [piece for run in runs for piece in _split(run, budget)]
        entropies = _unpack(self._compute(pieces, targets=None), runs)
        self.entropies = [values[:-1] for values in entropies]

    def score(self, queries: Sequence[tuple[int, Query]]) -> list[np.ndarray]:
        """Return the target's log-probabilities for each (index of a context, query)."""
        runs, targets = [], list[int]()
        for index, (exit, (cue, target)) in queries:
            context = self.contexts[index]
            start = len(context.prompt_ids) + exit
            if not cue:  # The prefix's last token has to predict the target's first.
                cue = (context.thinking_ids[exit - 1] if exit else context.prompt_ids[-1],)
                start -= 1
            runs.append(Run(self.caches[index], start, cue + target[:-1], len(target)))
            targets += target
        return _unpack(self._compute(runs, torch.tensor(targets, dtype=torch.long)), runs)

    def idle(self) -> None:
        """Make one forward call that nobody needs, as a sharded model's other ranks do."""
        self._forward([Run(Cache(1), 0, [0], 1)], targets=None)

    def _compute(self, runs: list[Run], targets: torch.Tensor | None) -> np.ndarray:
        results, done = [torch.empty(0, device=self.model.device)], 0
        for batch in under_budget(runs, lambda run: len(run.ids), self.budget):
            self.announce()
            count = sum(run.read for run in batch)
            part = None if targets is None else targets[done : done + count]
            results += self._forward(batch, part)
            done += count
        return torch.cat([result.cpu() for result in results]).numpy()

    def _forward(self, runs: list[Run], targets: torch.Tensor | None) -> list[torch.Tensor]:
        ids: list[int] = []
        positions: list[int] = []
        rows: list[int] = []
        for run in runs:
            ids += run.ids
            positions += range(run.start, run.start + len(run.ids))
            rows += range(len(ids) - run.read, len(ids))
        device = self.model.device
        with branching(self.model), reducing_head(self.model, targets) as results:
            self.model(
                input_ids=torch.tensor([ids], device=device),
                position_ids=torch.tensor([positions], device=device),
                logits_to_keep=torch.tensor(rows, dtype=torch.long, device=device),
                use_cache=False,
                packing=Packing(runs, store=targets is None),
            )
        return results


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
        ids = run.ids[offset : offset + budget]
        later = len(run.ids) - offset - len(ids)
        yield Run(run.cache, run.start + offset, ids, min(len(ids), max(run.read - later, 0)))


def _unpack(values: np.ndarray, runs: list[Run]) -> list[np.ndarray]:
    return np.split(values, np.cumsum([run.read for run in runs], dtype=int))[:-1]
