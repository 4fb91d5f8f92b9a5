"""Compute each trace's entropies, ask which probes to score, and score them."""

import logging
from collections.abc import Callable, Hashable, Iterable, Sequence
from weakref import WeakKeyDictionary

import numpy as np
import torch
from transformers import PreTrainedModel

from rredcot.credit.scoring.cached import CachedPath, under_budget
from rredcot.credit.scoring.forked import ForkedPath
from rredcot.credit.scoring.head import chunk_rows, reduce_logits
from rredcot.credit.scoring.precision import product_dtype, scoring_precision
from rredcot.credit.scoring.probes import OWN_TOKENS, Context, Probe, Query
from rredcot.models.attention import has_learnt_prompt, why_unpackable
from rredcot.models.modes import evaluating

log = logging.getLogger(__name__)

_paths: WeakKeyDictionary[PreTrainedModel, type] = WeakKeyDictionary()
# The tests hold these to a full forward pass. Any other architecture is tried out first.
_FORKS = {"gemma3", "gemma3_text", "gpt_oss", "lfm2", "olmo3", "qwen3_5_text"}
# The error of a token's log-probability in float16, in nats.
_FLOAT16_ROUNDING = 4 * torch.finfo(torch.float16).eps

# Given a context's index and its entropies (empty unless asked for), returns what to score.
# It is asked again if the context is scored a second time.
Plan = Callable[[int, np.ndarray], Iterable[Query]]
# For each query, the log-probability of each token of its target.
QueryLogps = dict[Query, np.ndarray]


class UncachedPath:
    """The slow path: a stock forward pass for each probe, which is right for any architecture."""

    def __init__(
        self,
        model: PreTrainedModel,
        contexts: Sequence[Context],
        budget: int,
        before_forward: Callable[[], object],
    ) -> None:
        self.model, self.contexts, self.before_forward = model, contexts, before_forward
        self.entropies, self.own_logps = [], []
        for context in contexts:
            wanted = context.thinking_ids if context.entropy or len(context.scored) else []
            found = self._read(context.prompt_ids, wanted, context.entropy)
            self.entropies.append(found[:, 1] if context.entropy else np.empty(0))
            self.own_logps.append(found[list(context.scored), 0])

    def score(self, queries: Sequence[tuple[int, Query]]) -> list[np.ndarray]:
        results = []
        for index, (exit, (cue, target)) in queries:
            context = self.contexts[index]
            prefix = [*context.prompt_ids, *context.thinking_ids[:exit], *cue]
            results.append(self._read(prefix, target, entropy=False)[:, 0])
        return results

    def idle(self) -> None:
        self._logits([0], 1)

    def _read(self, prefix: Sequence[int], target: Sequence[int], entropy: bool) -> np.ndarray:
        results, rows = [torch.empty(0, 2, device=self.model.device)], chunk_rows(self.model)
        for start in range(0, len(target), rows):
            self.before_forward()
            part = target[start : start + rows]
            logits = self._logits([*prefix, *target[: start + len(part) - 1]], len(part))
            results.append(reduce_logits(logits, torch.tensor(part, device=logits.device), entropy))
        return torch.cat(results).cpu().numpy()

    def _logits(self, ids: list[int], last: int) -> torch.Tensor:
        input_ids = torch.tensor([ids], device=self.model.device)
        output = self.model(input_ids=input_ids, logits_to_keep=last, use_cache=False)
        return output.logits[0, -last:]


class Scorer:
    """Scores probes at temperature 1, and returns float32.

    A forward call holds about `token_budget` tokens; so do the caches, but always one whole
    trace. The ranks of a sharded model must make the same number of calls: `any_rank` tells
    them whether any rank has passed it True, and all of them must call `score` together.
    """

    def __init__(
        self,
        model: PreTrainedModel,
        token_budget: int = 4096,
        any_rank: Callable[[bool], bool] = bool,
    ) -> None:
        self.model, self.token_budget, self.any_rank = model, token_budget, any_rank
        self.rounding = 0.0  # About how far the latest log-probabilities of a token are off.
        self.path = _path_of(model) if why_unpackable(model) else CachedPath

    @torch.no_grad()
    def score(self, contexts: Sequence[Context], plan: Plan) -> list[QueryLogps]:
        """Return each context's results. What overflows in float16 is scored again in float32."""
        results: list[QueryLogps] = []
        known: dict[Hashable, np.ndarray] = {}
        dtype = product_dtype(self.model.device)
        self.rounding = 0.0
        with evaluating(self.model):
            for batch in under_budget(contexts, len, self.token_budget):
                with scoring_precision(self.model, dtype) as used:
                    found, is_finite = self._score(batch, plan, len(results), known)
                if torch.float16 in used and is_finite:
                    self.rounding = _FLOAT16_ROUNDING
                elif torch.float16 in used:
                    known.clear()
                    with scoring_precision(self.model, torch.float32):
                        found, _ = self._score(batch, plan, len(results), known)
                results += found
            while self._other_ranks_are_scoring():
                with scoring_precision(self.model, dtype):
                    self._prefill([]).idle()
        return results

    def _other_ranks_are_scoring(self) -> bool:
        return self.any_rank(False)

    def _score(
        self, contexts: list[Context], plan: Plan, first: int, known: dict[Hashable, np.ndarray]
    ) -> tuple[list[QueryLogps], bool]:
        """Return the results, and whether they and the entropies are all finite."""
        path = self._prefill(contexts)
        keys: list[dict[Query, Hashable]] = []
        wanted: dict[Hashable, tuple[int, Query]] = {}
        for i, context in enumerate(contexts):
            keys.append({})
            for query in sorted(plan(first + i, path.entropies[i]), key=lambda query: query.exit):
                # Before any thinking, a probe is the same for the whole group.
                key = (first + i if query.exit else tuple(context.prompt_ids), query)
                keys[i][query] = key
                if key not in known:
                    wanted.setdefault(key, (i, query))
        known.update(zip(wanted, path.score(list(wanted.values())), strict=True))
        results = [
            {query: known[key] for query, key in mine.items()}
            | ({OWN_TOKENS: own} if len(own) else {})
            for mine, own in zip(keys, path.own_logps, strict=True)
        ]
        arrays = [*path.entropies, *(logps for each in results for logps in each.values())]
        return results, all(np.isfinite(array).all() for array in arrays)

    def _prefill(self, contexts: list[Context]) -> CachedPath | ForkedPath | UncachedPath:
        return self.path(self.model, contexts, self.token_budget, lambda: self.any_rank(True))


def _path_of(model: PreTrainedModel) -> type:
    if model not in _paths:
        fault = "it has a learnt prompt" if has_learnt_prompt(model) else None
        if not fault and model.config.model_type not in _FORKS:
            fault = _fault_in_forking(model, product_dtype(model.device))
        if fault:
            log.warning(
                "Scoring takes a full forward pass for each probe, which is exact but slow: "
                "this model cannot share a cache because %s.",
                fault,
            )
        _paths[model] = UncachedPath if fault else ForkedPath
    return _paths[model]


@torch.no_grad()
def _fault_in_forking(model: PreTrainedModel, dtype: torch.dtype) -> str | None:
    """Some models forget their cache when it is followed by several tokens at once."""
    contexts = [Context([5, 6], range(7, 13), entropy=True)]
    queries = [(0, Query(3, Probe((13,), (14, 15, 16))))]
    with evaluating(model), scoring_precision(model, dtype) as used:
        [wanted] = UncachedPath(model, [Context([5, 6], range(7, 13))], 64, bool).score(queries)
        try:
            [found] = ForkedPath(model, contexts, 64, bool).score(queries)
        except Exception as error:  # Each architecture fails in its own way.
            return f"trying it gave {error!r:.100}"
    if torch.float16 in used and not np.isfinite(wanted).all():
        return _fault_in_forking(model, torch.float32)
    gap = float(np.abs(found - wanted).mean())
    tolerance = 8 * _FLOAT16_ROUNDING if torch.float16 in used else 1e-3
    return None if gap <= tolerance else f"it is off by {gap:.2g} nats with one"
