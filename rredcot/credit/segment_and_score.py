"""Cutting traces into segments, and scoring what their estimator asks of the model.

These two stages share a pass. A segmenter may need the entropies from a trace's prefill, and the
probes that follow from its cuts are scored while that prefill's cache is still held.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from rredcot.credit.cost import counting_tokens
from rredcot.credit.estimators.base import Estimator, Tools
from rredcot.credit.method import Method
from rredcot.credit.reward import final_answer_queries
from rredcot.credit.scoring.probes import Context, Query
from rredcot.credit.segmenters import Segmenter
from rredcot.credit.trace import ScoredTrace, SegmentedTrace, Trace
from rredcot.errors import RredcotError
from rredcot.models.chat import Chat


@dataclass(frozen=True)
class _Plan:
    """What the estimator asks of a trace, or the `fallback` that says why it asks nothing.

    While `context.entropy` is awaited, the trace is not cut yet and has no `queries`.
    """

    trace: Trace
    context: Context
    queries: Sequence[Query] = ()
    fallback: str | None = None


@dataclass(frozen=True)
class _ScoringJob:
    """One prefill for the trace at `row`, which serves its estimator, the reward, or both."""

    row: int
    context: Context
    for_estimator: bool
    reward_queries: Sequence[Query]


def segment_and_score(
    traces: Sequence[Trace], method: Method, tools: Tools, *, for_reward: bool = False
) -> list[ScoredTrace]:
    """A `SegmentedTrace` keeps its cuts. `for_reward` also scores the probability reward's R_T."""
    from rredcot.credit.scoring.scorer import Scorer  # It imports torch, which a config need not.

    planner = _Planner(method, tools)
    plans = [planner.start(trace) for trace in traces]
    jobs = []
    for row, plan in enumerate(plans):
        jobs += _jobs(row, plan, final_answer_queries(plan.trace, tools.chat) if for_reward else [])
    # Neighbours with the same prompt share its prefill, so those with a hint go last.
    jobs.sort(key=lambda job: _has_hint(job.context, traces[job.row]))

    def queries_after_prefill(index: int, entropy: np.ndarray) -> list[Query]:
        job = jobs[index]
        if job.context.entropy:
            plans[job.row] = planner.finish(plans[job.row], entropy)
        return [*(plans[job.row].queries if job.for_estimator else ()), *job.reward_queries]

    any_rank = tools.ranks.any if tools.ranks.sharded else bool
    scorer = Scorer(tools.model, method.token_budget, any_rank)
    with counting_tokens(tools.model) as counts:
        results = scorer.score([job.context for job in jobs], queries_after_prefill)
    logps: list[dict[Query, np.ndarray]] = [{} for _ in traces]
    for job, result in zip(jobs, results, strict=True):
        logps[job.row] |= result
    cost = sum(counts) / max(len(traces), 1)
    return [
        plan.trace.with_scores(scores, scorer.rounding, cost, plan.fallback)
        for plan, scores in zip(plans, logps, strict=True)
    ]


def segment(trace: Trace, segmenter: Segmenter, entropy: np.ndarray) -> SegmentedTrace:
    """Cut the thinking where each turn begins, and where `segmenter` cuts within a turn.

    A call of a tool stays whole, and in one segment with the reply that it called for. A causal
    trace cannot tell a call before its reply, so it may be cut there. `entropy` has a number for
    each token of the thinking.
    """
    n = trace.thinking
    cuts = list(map(int, segmenter.boundaries(trace.pieces[:n], entropy)))
    if cuts != sorted({0, n, *cuts}) or (cuts[0], cuts[-1]) != (0, n):
        raise RredcotError(
            f"{type(segmenter).__name__} gave the boundaries {cuts!r:.80}. They must rise "
            f"from 0 to the number of tokens, here {n}."
        )
    may_cut = trace.own
    for span in trace.spans:
        if span.kind == "action" and not trace.causal:
            may_cut[span.start + 1 : span.end] = False
    may_cut[: trace.turns[0].start + 1] = False  # The first segment must have a token of the model.
    candidates = {*cuts, *(turn.start for turn in trace.turns)}
    allowed = sorted(cut for cut in candidates if cut < n and may_cut[cut])
    return trace.cut_at([0, *_between_texts(trace, allowed), n])


def _between_texts(trace: Trace, cuts: list[int]) -> list[int]:
    """Keep the cuts that have the model's own text on both sides, so that no segment is blank.

    White space joins the segment before it, or at the start of a turn the one after it. In a
    causal trace a cut may not depend on what follows, so there it always joins the one after it.
    """
    has_text = _has_text(trace)
    turn_ends = {turn.start: turn.stop for turn in trace.turns}
    kept, start = [], 0
    for cut, next_cut in pairwise([*cuts, trace.thinking]):
        text_follows = trace.causal or has_text[cut : turn_ends.get(cut, next_cut)].any()
        if text_follows and has_text[start:cut].any():
            kept.append(cut)
            start = cut
    return kept


def _has_text(trace: Trace) -> np.ndarray:
    """Return whether each thinking token is the model's own, and more than white space."""
    is_text = [bool(piece.strip()) for piece in trace.pieces[: trace.thinking]]
    return trace.own & np.array(is_text, dtype=bool)


def tokens_needed(
    estimator: Estimator, trace: Trace, chat: Chat, more: Sequence[Query] = ()
) -> int:
    """Return the context length that scoring the trace takes, with `more` queries too."""
    context = Context(estimator.scoring_prompt(trace, chat), _thinking_ids(trace))
    return _length(context, [*estimator.queries(trace, chat), *more])


class _Planner:
    def __init__(self, method: Method, tools: Tools) -> None:
        self.method, self.estimator, self.chat = method, method.estimator, tools.chat
        config = tools.model.config.get_text_config()
        self.context_limit = getattr(config, "max_position_embeddings", None) or float("inf")

    def start(self, trace: Trace) -> _Plan:
        """Plan all that needs no entropies."""
        fallback = self._why_unscorable(trace)
        if fallback:
            return _Plan(trace, _as_sampled(trace), fallback=fallback)
        is_cut = isinstance(trace, SegmentedTrace)
        context = Context(
            self.estimator.scoring_prompt(trace, self.chat),
            _thinking_ids(trace),
            not is_cut and self.method.segmenter.needs_entropy(trace.pieces[: trace.thinking]),
            list(self.estimator.scored_tokens(trace)),
        )
        if len(context) > self.context_limit:
            return _Plan(trace, context, fallback="too_long")
        plan = _Plan(trace, context)
        return plan if context.entropy else self.finish(plan, np.zeros(trace.thinking))

    def finish(self, plan: _Plan, entropy: np.ndarray) -> _Plan:
        """Cut the trace, and ask the estimator for its queries."""
        if not np.isfinite(entropy).all():
            return replace(plan, fallback="not_finite")
        trace = plan.trace
        if not isinstance(trace, SegmentedTrace):
            trace = segment(trace, self.method.segmenter, entropy)
        queries = list(self.estimator.queries(trace, self.chat))
        if _length(plan.context, queries) > self.context_limit:
            return _Plan(trace, plan.context, fallback="too_long")
        return _Plan(trace, plan.context, queries)

    def _why_unscorable(self, trace: Trace) -> str | None:
        if not self.method.redistributes:
            return "no_estimator"
        if not self.estimator.has_reference(trace.rollout):
            return "no_reference"
        thinking = trace.own if trace.causal else _has_text(trace)
        return None if thinking.any() else "no_thinking"


def _jobs(row: int, plan: _Plan, reward_queries: Sequence[Query]) -> list[_ScoringJob]:
    context = plan.context
    estimator_reads = not plan.fallback and bool(context.entropy or context.scored or plan.queries)
    if estimator_reads and not _has_hint(context, plan.trace):
        return [_ScoringJob(row, context, True, reward_queries)]
    jobs = [_ScoringJob(row, context, True, [])] if estimator_reads else []
    if reward_queries:  # The reward must not see a hint, so it has a prefill of its own.
        jobs.append(_ScoringJob(row, _as_sampled(plan.trace), False, reward_queries))
    return jobs


def _has_hint(context: Context, trace: Trace) -> bool:
    return list(context.prompt_ids) != list(trace.rollout.prompt_ids)


def _as_sampled(trace: Trace) -> Context:
    return Context(trace.rollout.prompt_ids, _thinking_ids(trace))


def _thinking_ids(trace: Trace) -> Sequence[int]:
    return trace.rollout.completion_ids[: trace.thinking]


def _length(context: Context, queries: Sequence[Query]) -> int:
    ends = (query.exit + query.probe.length for query in queries)
    return len(context.prompt_ids) + max([len(context.thinking_ids), *ends])
