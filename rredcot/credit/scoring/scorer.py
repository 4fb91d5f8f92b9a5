"""The scorer: entropies of traces, then the probes that are chosen in their light."""

import logging
from collections.abc import Callable, Iterable, Sequence
from typing import Any
from weakref import WeakSet

import numpy as np
import torch

from rredcot.credit.scoring.cached import CachedPath, under_budget
from rredcot.credit.scoring.probes import OWN_TOKENS, Context, Query
from rredcot.credit.scoring.uncached import UncachedPath
from rredcot.models.attention import obstacle
from rredcot.models.modes import evaluating

log = logging.getLogger(__name__)
_warned_of: WeakSet[Any] = WeakSet()

# Given a context's index and its entropies (empty unless asked for), returns what to score.
Plan = Callable[[int, np.ndarray], Iterable[Query]]


class Scorer:
    """Scores at temperature 1 and returns float32.

    A forward call holds about `token_budget` tokens; so do the caches, but always one whole
    trace. The ranks of a sharded model must make the same number of calls: `any_rank` tells
    them whether any rank has passed it True, and all of them must call `score` together.
    """

    def __init__(
        self, model: Any, token_budget: int = 4096, any_rank: Callable[[bool], bool] = bool
    ) -> None:
        self.model, self.token_budget, self.any_rank = model, token_budget, any_rank
        self.obstacle = obstacle(model)
        if self.obstacle and model not in _warned_of:
            _warned_of.add(model)
            log.warning(
                "Scoring takes a full forward pass for each probe, which is exact but slow: "
                "this model cannot share a cache because %s.",
                self.obstacle,
            )

    @torch.no_grad()
    def score(self, contexts: Sequence[Context], plan: Plan) -> list[dict[Query, np.ndarray]]:
        """Return, for each context, the log-probability of each target token of each query."""
        results: list[dict[Query, np.ndarray]] = []
        known: dict[Any, np.ndarray] = {}
        with evaluating(self.model):
            for batch in under_budget(contexts, len, self.token_budget):
                results += self._score(batch, plan, len(results), known)
            while self.any_rank(False):
                self._prefill([]).idle()
        return results

    def _score(
        self, contexts: list[Context], plan: Plan, first: int, known: dict[Any, np.ndarray]
    ) -> list[dict[Query, np.ndarray]]:
        path = self._prefill(contexts)
        keys: list[dict[Query, Any]] = []
        wanted: dict[Any, tuple[int, Query]] = {}
        for i, context in enumerate(contexts):
            keys.append({})
            for query in sorted(plan(first + i, path.entropies[i]), key=lambda query: query.exit):
                # Before any thinking, a probe is the same for the whole group.
                key = (first + i if query.exit else tuple(context.prompt_ids), query)
                keys[i][query] = key
                if key not in known:
                    wanted.setdefault(key, (i, query))
        known.update(zip(wanted, path.score(list(wanted.values())), strict=True))
        return [
            {query: known[key] for query, key in mine.items()}
            | ({OWN_TOKENS: own} if len(own) else {})
            for mine, own in zip(keys, path.own_logps, strict=True)
        ]

    def _prefill(self, contexts: list[Context]) -> CachedPath | UncachedPath:
        path = UncachedPath if self.obstacle else CachedPath
        return path(self.model, contexts, self.token_budget, lambda: self.any_rank(True))
