"""Prefill each context, ask which probes to score after it, and score them.

A *path* passes runs of tokens through the model. `prefill` takes a run for each context, and
`score` takes the probes, by context and start. Both return chunks of (labels, 2), in order, with
each label's log-probability and entropy. There are three paths, and the fastest exact one is used.
"""

import logging
from collections.abc import Callable, Hashable, Iterable, Sequence
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from transformers import PreTrainedModel

from rredcot.credit.scoring.forked import ForkedPath
from rredcot.credit.scoring.head import chunk_rows, reduce_logits
from rredcot.credit.scoring.packed import PackedPath, under_budget
from rredcot.credit.scoring.precision import product_dtype, scoring_precision
from rredcot.credit.scoring.probes import OWN_TOKENS, Context, Probe, Query, Run
from rredcot.models.attention import has_learnt_prompt, why_unpackable
from rredcot.models.model import evaluating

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


class Scorer:
    """Scores probes at temperature 1, and returns float32.

    A forward call holds about `token_budget` tokens; so do the caches, but always one whole
    context. The ranks of a sharded model must make the same number of calls: `any_rank` tells
    them whether any rank has passed it True, and all of them must call `score` together.

    Attributes:
        rounding: About how far a token's log-probability was off in the latest results.
    """

    def __init__(
        self,
        model: PreTrainedModel,
        token_budget: int = 4096,
        any_rank: Callable[[bool], bool] = bool,
    ) -> None:
        self.model, self.token_budget, self.any_rank = model, token_budget, any_rank
        self.rounding = 0.0
        self.path = _path_of(model) if why_unpackable(model) else PackedPath

    @torch.no_grad()
    def score(self, contexts: Sequence[Context], plan: Plan) -> list[QueryLogps]:
        """Return each context's results."""
        model, dtype = self.model, product_dtype(self.model.device)
        # An idle rank stays in this block: leaving it shards weights that the others still hold.
        with evaluating(model):
            with model.register_forward_pre_hook(self._announce, prepend=True):
                results = self._score_batches(contexts, plan, dtype)
            while self._other_ranks_are_scoring():
                with scoring_precision(model, dtype):
                    _logits(model, [0], 1)
        return results

    def _score_batches(
        self, contexts: Sequence[Context], plan: Plan, dtype: torch.dtype
    ) -> list[QueryLogps]:
        """A batch that overflows in float16 is scored again in float32."""
        results: list[QueryLogps] = []
        known: dict[Hashable, np.ndarray] = {}
        self.rounding = 0.0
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
        return results

    def _announce(self, *_: object) -> None:
        """Tell the other ranks that this one makes a forward call."""
        self.any_rank(True)

    def _other_ranks_are_scoring(self) -> bool:
        return self.any_rank(False)

    def _score(
        self, contexts: list[Context], plan: Plan, first: int, known: dict[Hashable, np.ndarray]
    ) -> tuple[list[QueryLogps], bool]:
        """Return the results of a batch that begins at context `first`, and whether all is finite.

        `known` has the probes that were scored before, and gets the new ones.
        """
        path = self.path(self.model, contexts, self.token_budget)
        prefills = [_prefill_run(index, context) for index, context in enumerate(contexts)]
        read = _by_run(path.prefill(prefills), prefills)

        keys: list[dict[Query, Hashable]] = []
        runs: dict[Hashable, Run] = {}
        for index, context in enumerate(contexts):
            queries = plan(first + index, read[index][:, 1] if context.entropy else np.empty(0))
            # Before any thinking, a probe is the same for all contexts with that prompt.
            prompt = tuple(context.prompt_ids)
            keys.append(
                {query: (first + index if query.exit else prompt, query) for query in queries}
            )
            for query, key in keys[index].items():
                if key not in known and key not in runs:
                    runs[key] = _probe_run(index, context, query)
        order = sorted(runs, key=lambda key: (runs[key].context, runs[key].start))
        probes = [runs[key] for key in order]
        scores = _by_run(path.score(probes), probes)
        known |= {key: values[:, 0] for key, values in zip(order, scores, strict=True)}

        results = [{query: known[key] for query, key in each.items()} for each in keys]
        for result, context, values in zip(results, contexts, read, strict=True):
            if len(context.scored):
                rows = list(context.scored) if context.entropy else slice(None)
                result[OWN_TOKENS] = values[rows, 0]
        return results, all(np.isfinite(values).all() for values in read + scores)


def _prefill_run(index: int, context: Context) -> Run:
    """Return the context's own tokens, labelled wherever something is to be read."""
    prompt, thinking = context.prompt_ids, context.thinking_ids
    labels: list[int | None] = [None] * len(context)
    for i in range(len(thinking)) if context.entropy else context.scored:
        labels[len(prompt) - 1 + i] = thinking[i]
    return Run(index, 0, [*prompt, *thinking], labels, context.entropy)


def _probe_run(index: int, context: Context, query: Query) -> Run:
    """Return the probe's tokens, labelled with its target."""
    exit, (cue, target) = query
    start = len(context.prompt_ids) + exit
    if not cue:  # The prefix's last token has to predict the target's first.
        cue = (context.thinking_ids[exit - 1] if exit else context.prompt_ids[-1],)
        start -= 1
    return Run(index, start, cue + target[:-1], (None,) * (len(cue) - 1) + target)


def _by_run(chunks: list[Tensor], runs: list[Run]) -> list[np.ndarray]:
    """Return each run's rows of the chunks."""
    values = torch.cat(chunks).cpu().numpy() if chunks else np.empty((0, 2), np.float32)
    counts = [len(run.labels) - run.labels.count(None) for run in runs]
    return np.split(values, np.cumsum(counts, dtype=int))[:-1]


class UncachedPath:
    """The slow path: a full forward pass for each probe, which is exact for any architecture."""

    def __init__(self, model: PreTrainedModel, contexts: Sequence[Context], budget: int) -> None:
        self.model, self.contexts = model, contexts

    def score(self, runs: Sequence[Run]) -> list[Tensor]:
        chunks = []
        for run in runs:
            context = self.contexts[run.context]
            ids = [*context.prompt_ids, *context.thinking_ids][: run.start] + list(run.ids)
            for part in run.split(chunk_rows(self.model)):
                if targets := part.targets:
                    logits = _logits(self.model, ids[: part.end], len(part.ids))[list(targets)]
                    labels = torch.tensor(list(targets.values()), device=logits.device)
                    chunks.append(reduce_logits(logits, labels, run.entropy))
        return chunks

    prefill = score


def _logits(model: PreTrainedModel, ids: list[int], last: int) -> Tensor:
    """Return the logits at the `last` tokens of a plain forward pass."""
    input_ids = torch.tensor([ids], device=model.device)
    return model(input_ids=input_ids, logits_to_keep=last, use_cache=False).logits[0, -last:]


def _path_of(model: PreTrainedModel) -> type:
    """Return the path for a model that cannot be packed."""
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
    """Try one probe. Some models forget their cache when several tokens follow it at once."""
    context = Context([5, 6], range(7, 13), entropy=True)
    probe = _probe_run(0, context, Query(3, Probe((13,), (14, 15, 16))))
    with evaluating(model), scoring_precision(model, dtype) as used:
        wanted = torch.cat(UncachedPath(model, [context], 64).score([probe]))[:, 0]
        try:
            path = ForkedPath(model, [context], 64)
            path.prefill([_prefill_run(0, context)])
            found = torch.cat(path.score([probe]))[:, 0]
        except Exception as error:  # Each architecture fails in its own way.
            return f"trying it gave {error!r:.100}"
    if torch.float16 in used and not wanted.isfinite().all():
        return _fault_in_forking(model, torch.float32)
    gap = float((found - wanted).abs().mean())
    tolerance = 8 * _FLOAT16_ROUNDING if torch.float16 in used else 1e-3
    return None if gap <= tolerance else f"it is off by {gap:.2g} nats with one"
