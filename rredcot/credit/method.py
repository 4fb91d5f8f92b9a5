"""The whole method in two steps: `estimate` needs the model, `assign` needs the advantage."""

from collections.abc import Sequence
from dataclasses import field
from typing import TYPE_CHECKING, Annotated

import numpy as np
from pydantic import Field

from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.estimators.none import NoEstimator
from rredcot.credit.estimators.probing import answer_probe
from rredcot.credit.estimators.reference import Reference
from rredcot.credit.result import Credit
from rredcot.credit.scoring.probes import Context, Query
from rredcot.credit.segmenters import Hybrid, Segmenter
from rredcot.credit.sigma import L1, Rule
from rredcot.credit.spread import per_token
from rredcot.credit.trace import Trace
from rredcot.errors import RredcotError
from rredcot.models.chat import Chat
from rredcot.settings import Count, settings

if TYPE_CHECKING:
    from rredcot.credit.scoring.scorer import Scorer


@settings
class Method:
    """A segmenter, an estimator and a σ rule. The defaults are the paper's.

    `max_token_weight` caps a token's advantage at that multiple of |A|, and keeps the sum.
    `token_budget` is the number of tokens in one forward call of the scorer.
    """

    segmenter: Segmenter = field(default_factory=Hybrid)
    estimator: Estimator = field(default_factory=Reference)
    sigma: Rule = field(default_factory=L1)
    max_token_weight: Annotated[float, Field(ge=1)] | None = None
    token_budget: Count = 4096

    def __post_init__(self) -> None:
        if self.sigma.acts_without_advantage and not self.estimator.signed:
            raise RredcotError(
                f"{type(self.sigma).__name__} adds δ to the advantage, but the δ of "
                f"{type(self.estimator).__name__} does not say good or bad, so wrong answers "
                "would be reinforced. Use sigma=softmax, or estimator=reference."
            )

    @property
    def redistributes(self) -> bool:
        return not isinstance(self.estimator, NoEstimator)

    def can_use(self, advantage: float) -> bool:
        """Whether a rollout with this advantage is worth scoring."""
        return self.redistributes and (advantage != 0 or self.sigma.acts_without_advantage)

    def estimate(
        self,
        traces: Sequence[Trace],
        scorer: "Scorer",
        tools: Tools,
        *,
        final_answer: bool = False,
        segmented: bool = False,
    ) -> list[Estimate]:
        """Segment the traces in place, unless they are `segmented`, and estimate δ.

        With `final_answer`, `final_answer_query` is scored for every trace in the same pass.
        """
        limit = getattr(tools.model.config.get_text_config(), "max_position_embeddings", None)
        fallbacks = {i: self._obstacle(trace) for i, trace in enumerate(traces)}
        chosen = [i for i, reason in fallbacks.items() if final_answer or not reason]

        def plan(i: int, entropy: np.ndarray) -> list[Query]:
            trace, queries = traces[i], []
            if not fallbacks[i]:
                fallbacks[i] = None if segmented else self._segment(trace, entropy)
                queries = list(self.estimator.queries(trace, tools.chat))
            if limit and tokens_needed(trace, queries) > limit:
                fallbacks[i], queries = "too_long", []
            return queries + ([final_answer_query(trace, tools.chat)] if final_answer else [])

        # A trace that needs no entropy is planned at once, and not prefilled if it has no query.
        uncut = [] if segmented else [i for i in chosen if not fallbacks[i]]
        entropy = {i for i in uncut if self._needs_entropy(traces[i])}
        planned = {i: plan(i, np.zeros(traces[i].thinking)) for i in chosen if i not in entropy}
        scored = [i for i in chosen if i in entropy or planned[i]]
        contexts = [_context(traces[i], i in entropy) for i in scored]
        logps = scorer.score(contexts, lambda k, h: planned.get(scored[k]) or plan(scored[k], h))
        for i, found in zip(scored, logps, strict=True):
            traces[i].logps = found

        usable = [trace for i, trace in enumerate(traces) if not fallbacks[i]]
        estimates = iter(self.estimator.estimate(usable, tools))
        return [Estimate(fallback=why) if why else next(estimates) for why in fallbacks.values()]

    def assign(self, trace: Trace, estimate: Estimate, advantage: float = 1.0) -> Credit:
        """Turn δ and the rollout's advantage into σ and the advantages of its tokens."""
        share = np.diff(trace.boundaries) / max(trace.thinking, 1)
        delta = sum(estimate.terms.values(), start=np.zeros(len(share)))
        fallback = estimate.fallback or self._unusable(delta, share)
        if fallback:
            uniform = np.full(len(share), advantage)
            return Credit(trace, estimate, advantage, delta, share, uniform, fallback)
        sign = -1.0 if self.estimator.signed and advantage < 0 else 1.0
        advantages = self.sigma.advantages(delta, share, sign, advantage)
        sigma = advantages / advantage if advantage else self.sigma.sigma(delta, share, sign)
        limit = self.max_token_weight and self.max_token_weight * self.sigma.scale(advantage)
        tokens = per_token(advantages, share, limit)
        return Credit(trace, estimate, advantage, delta, sigma, tokens, None)

    def _obstacle(self, trace: Trace) -> str | None:
        if not self.redistributes:
            return "no_estimator"
        return None if trace.thinking else "no_thinking"

    def _needs_entropy(self, trace: Trace) -> bool:
        return self.segmenter.needs_entropy(trace.pieces[: trace.thinking])

    def _segment(self, trace: Trace, entropy: np.ndarray) -> str | None:
        if not np.isfinite(entropy).all():
            return "not_finite"
        trace.boundaries = self.segmenter.boundaries(trace.pieces[: trace.thinking], entropy)
        return None

    def _unusable(self, delta: np.ndarray, share: np.ndarray) -> str | None:
        if not np.isfinite(delta).all():
            return "not_finite"
        return "negligible" if self.sigma.norm(delta, share) <= self.sigma.min_norm else None


def final_answer_query(trace: Trace, chat: Chat) -> Query:
    """R_T, which the probability reward and the reference estimator both read."""
    return Query(trace.thinking, answer_probe(chat, trace.rollout.answer, trace.in_tags))


def tokens_needed(trace: Trace, queries: Sequence[Query]) -> int:
    """Return the context length that the trace and its probes take."""
    ends = (query.exit + query.probe.length for query in queries)
    return len(trace.rollout.prompt_ids) + max([trace.thinking, *ends])


def _context(trace: Trace, entropy: bool) -> Context:
    rollout = trace.rollout
    return Context(rollout.prompt_ids, rollout.completion_ids[: trace.thinking], entropy)
