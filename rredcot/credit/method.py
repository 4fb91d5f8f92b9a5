"""The whole method in two steps: `estimate` needs the model, `assign` needs the advantage."""

from collections.abc import Callable, Sequence
from dataclasses import field, replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import Field

from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.estimators.none import NoEstimator
from rredcot.credit.estimators.reference import Reference
from rredcot.credit.estimators.subgoals import Subgoals
from rredcot.credit.estimators.targets import answer_probe
from rredcot.credit.result import Credit
from rredcot.credit.scoring.probes import Context, Query
from rredcot.credit.segmenters import Hybrid, Segmenter
from rredcot.credit.sigma import L1, Bounded, Rule
from rredcot.credit.spread import per_token
from rredcot.credit.trace import Trace
from rredcot.errors import RredcotError
from rredcot.models.chat import Chat
from rredcot.settings import Count, settings

if TYPE_CHECKING:
    from rredcot.credit.scoring.scorer import Scorer

# Given a trace's entropies, returns the probes to score.
Plan = Callable[[np.ndarray], list[Query]]


@settings
class Method:
    """A segmenter, an estimator and a σ rule. The defaults are the paper's.

    `max_token_weight` caps a token's advantage at that multiple of |A|, and keeps the sum.
    `token_budget` is the number of tokens in one forward call, of the scorer or the update.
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

    @classmethod
    def recommended(cls, **changes: Any) -> "Method":
        """Our best estimator and rule, as in `+recipe=recommended`. `changes` set any field."""
        parts: dict[str, Any] = {"estimator": Subgoals(), "sigma": Bounded()}
        return cls(**parts | changes)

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

        With `final_answer`, `final_answer_queries` are scored for every trace in the same pass.
        """
        chat, estimator = tools.chat, self.estimator
        limit = getattr(tools.model.config.get_text_config(), "max_position_embeddings", None)
        fallbacks = {i: self._obstacle(trace) for i, trace in enumerate(traces)}
        passes: list[tuple[Trace, Context, Plan]] = []

        def plan(i: int, context: Context, extra: list[Query], entropy: np.ndarray) -> list[Query]:
            trace = traces[i]
            fallbacks[i] = None if segmented else self._segment(trace, entropy)
            queries = [] if fallbacks[i] else list(estimator.queries(trace, chat))
            if limit and _length(context, queries) > limit:
                fallbacks[i], queries = "too_long", []
            return queries + extra

        for i, trace in enumerate(traces):
            own = Context(trace.rollout.prompt_ids, trace.rollout.completion_ids[: trace.thinking])
            context = own if fallbacks[i] else self._context(trace, chat, segmented)
            if not fallbacks[i] and limit and len(context) > limit:
                fallbacks[i], context = "too_long", own
            extra = final_answer_queries(trace, chat) if final_answer else []
            if extra and (fallbacks[i] or list(context.prompt_ids) != list(own.prompt_ids)):
                passes.append((trace, own, _planned(extra)))  # The reward must not see a hint.
                extra = []
            if fallbacks[i]:
                continue
            if context.entropy:
                passes.append((trace, context, partial(plan, i, context, extra)))
            # With no entropy to wait for, a trace is prefilled only if something is read from it.
            elif (queries := plan(i, context, extra, np.zeros(trace.thinking))) or context.scored:
                passes.append((trace, context, _planned(queries)))

        # Passes with the same prompt are neighbours, so that they can share it.
        passes.sort(key=lambda each: list(each[1].prompt_ids) != list(each[0].rollout.prompt_ids))
        logps = scorer.score([each[1] for each in passes], lambda k, h: passes[k][2](h))
        for (trace, _, _), found in zip(passes, logps, strict=True):
            trace.logps, trace.rounding = trace.logps | found, scorer.rounding

        usable = [trace for i, trace in enumerate(traces) if not fallbacks[i]]
        estimates = iter(self.estimator.estimate(usable, tools))
        return [Estimate(fallback=why) if why else next(estimates) for why in fallbacks.values()]

    def assign(self, trace: Trace, estimate: Estimate, advantage: float = 1.0) -> Credit:
        """Turn δ and the rollout's advantage into σ and the advantages of its tokens."""
        share = trace.share
        for name, term in estimate.terms.items():
            _check_shape(term, share, f"The term '{name}' of {type(self.estimator).__name__}")
        delta = sum(estimate.terms.values(), start=np.zeros(len(share)))
        fallback = estimate.fallback or self._unusable(delta, share, estimate.noise)
        if fallback:
            uniform = np.full(len(share), advantage)
            return Credit(trace, estimate, advantage, delta, share, uniform, fallback)
        sign = -1.0 if self.estimator.signed and advantage < 0 else 1.0
        advantages = self.sigma.advantages(delta, share, sign, advantage)
        _check_shape(advantages, share, f"The σ of {type(self.sigma).__name__}")
        if not np.isfinite(advantages).all():
            return self.assign(trace, replace(estimate, fallback="not_finite"), advantage)
        sigma = advantages / advantage if advantage else self.sigma.sigma(delta, share, sign)
        limit = self.max_token_weight and self.max_token_weight * self.sigma.scale(advantage)
        tokens = per_token(advantages, share, limit)
        return Credit(trace, estimate, advantage, delta, sigma, tokens, None)

    def _obstacle(self, trace: Trace) -> str | None:
        if not self.redistributes:
            return "no_estimator"
        if self.estimator.needs_answer and not trace.rollout.answer:
            return "no_reference"
        return None if trace.own.any() else "no_thinking"

    def _context(self, trace: Trace, chat: Chat, segmented: bool) -> Context:
        uncut = not (segmented or trace.segmented)
        return Context(
            self.estimator.scoring_prompt(trace, chat),
            trace.rollout.completion_ids[: trace.thinking],
            uncut and self.segmenter.needs_entropy(trace.pieces[: trace.thinking]),
            list(self.estimator.scored_tokens(trace)),
        )

    def _segment(self, trace: Trace, entropy: np.ndarray) -> str | None:
        if trace.segmented:
            return None
        if not np.isfinite(entropy).all():
            return "not_finite"
        n, own = trace.thinking, trace.own
        cuts = list(map(int, self.segmenter.boundaries(trace.pieces[:n], entropy)))
        if cuts != sorted({0, n, *cuts}) or (cuts[0], cuts[-1]) != (0, n):
            raise RredcotError(
                f"{type(self.segmenter).__name__} gave the boundaries {cuts!r:.80}. They must rise "
                f"from 0 to the number of tokens, here {n}."
            )
        # What the model did not write joins the segment that called for it.
        first = int(own.argmax())
        trace.boundaries = [0, *(cut for cut in cuts[1:-1] if cut > first and own[cut]), n]
        return None

    def _unusable(self, delta: np.ndarray, share: np.ndarray, noise: float) -> str | None:
        if not np.isfinite(delta).all():
            return "not_finite"
        floor = max(self.sigma.min_norm, noise * len(delta))
        return "negligible" if self.sigma.norm(delta, share) <= floor else None


def final_answer_queries(trace: Trace, chat: Chat) -> list[Query]:
    """R_T, which the probability reward and the reference estimator both read."""
    answers = filter(None, trace.rollout.answers)
    return [Query(trace.thinking, answer_probe(chat, each, trace.in_tags)) for each in answers]


def final_answer_logps(trace: Trace, chat: Chat) -> np.ndarray | None:
    """Return the token log-probabilities of the likeliest reference answer, if there is any."""
    found = [trace.logps[query] for query in final_answer_queries(trace, chat)]
    return max(found, key=np.sum, default=None)


def tokens_needed(
    estimator: Estimator, trace: Trace, chat: Chat, more: Sequence[Query] = ()
) -> int:
    """Return the context length that scoring the trace takes, with `more` queries too."""
    thinking = trace.rollout.completion_ids[: trace.thinking]
    context = Context(estimator.scoring_prompt(trace, chat), thinking)
    return _length(context, [*estimator.queries(trace, chat), *more])


def _length(context: Context, queries: Sequence[Query]) -> int:
    ends = (query.exit + query.probe.length for query in queries)
    return len(context.prompt_ids) + max([len(context.thinking_ids), *ends])


def _check_shape(values: Any, share: np.ndarray, what: str) -> None:
    if np.shape(values) != share.shape:
        raise RredcotError(
            f"{what} has the shape {np.shape(values)}, but needs a number for each of the "
            f"{len(share)} segments. `Estimate.from_values` takes one for each boundary."
        )


def _planned(queries: list[Query]) -> Plan:
    return lambda entropy: queries
