"""Algorithm 1 for a batch: the one path that every trainer, task and API call takes."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from rredcot.credit.baseline import Baseline
from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.estimators.none import NoEstimator
from rredcot.credit.groups import attach_siblings
from rredcot.credit.method import Method
from rredcot.credit.metrics import Guard, batch_metrics
from rredcot.credit.ranks import Ranks
from rredcot.credit.result import Credit
from rredcot.credit.reward import final_answer_queries
from rredcot.credit.scoring.probes import Context, Query
from rredcot.credit.segmenters import has_text, segment
from rredcot.credit.sigma import Rule, RuleInputs, spread_over_tokens
from rredcot.credit.state import CreditState, State, Stateful
from rredcot.credit.trace import ScoredTrace, SegmentedTrace, Trace
from rredcot.errors import RredcotError
from rredcot.grading.grader import Grader
from rredcot.models.chat import Chat

if TYPE_CHECKING:
    from transformers import PreTrainedModel


class CreditAssigner:
    """Gives each token of a batch its advantage, and keeps what the method learns from batches.

    It knows nothing of TRL. A training step calls `assign`, then `metrics` and `learn`. All ranks
    make each call together.

    Attributes:
        method: The segmenter, the estimator, and the rule or the fitted baseline.
        state: What those have learnt so far.
        guard: Warns once if the metrics show the credit to be an artefact.
    """

    def __init__(
        self, method: Method, state: CreditState | None = None, *, warn: bool = True
    ) -> None:
        self.method = method
        self.state = method.initial_state() if state is None or state.is_empty else state
        self.guard = Guard(method) if warn else None

    def assign(
        self,
        traces: Sequence[Trace],
        advantages: Sequence[float],
        tools: Tools,
        *,
        excluded: Sequence[str | None] = (),
        score_ties: bool = False,
    ) -> list[Credit]:
        """Return each trace's credit. This leaves `state` as it is.

        Args:
            traces: This rank's rollouts.
            advantages: Each one's advantage within its group.
            tools: The model, and all else that an estimator may use.
            excluded: For each trace, the caller's reason not to score it, or None.
            score_ties: Also score a trace whose advantage is 0, though its δ changes nothing.
        """
        method, state = self.method, deepcopy(self.state)  # A user's part may write to its state.
        tools = replace(tools, state=state.estimator)

        traces = self._with_siblings(traces, advantages, tools)
        if method.causal:
            traces = [trace.as_causal() for trace in traces]
        advantages = [
            method.advantage(trace.rollout, advantage, state)
            for trace, advantage in zip(traces, advantages, strict=True)
        ]
        excluded = excluded or [None] * len(traces)
        skipped = [
            self._why_skipped(trace, advantage, reason, score_ties)
            for trace, advantage, reason in zip(traces, advantages, excluded, strict=True)
        ]
        scored = _score(traces, skipped, method, tools)  # b_t, and the probes behind R_t and v_t
        estimates = _estimate(scored, method, tools)  # δ_t
        return [
            credit_of(trace, estimate, advantage, method, state)  # σ_t, or the baseline
            for trace, estimate, advantage in zip(scored, estimates, advantages, strict=True)
        ]

    def score_for_reward(self, traces: Sequence[Trace], tools: Tools) -> list[ScoredTrace]:
        """Score the probability reward's R_T, and in the same prefill the estimator's probes.

        `assign` does not score the returned traces again.
        """
        method = self.method
        traces = self._with_siblings(traces, [0.0] * len(traces), tools)
        if method.causal:  # It cuts the whole completion, so it cannot share this prefill.
            method = Method(estimator=NoEstimator(), token_budget=method.token_budget)
        return segment_and_score(traces, method, tools, for_reward=True)

    def metrics(self, credits: Sequence[Credit], ranks: Ranks) -> dict[str, float]:
        """Return the `credit/…` metrics of a batch, over all ranks, and show them to the guard."""
        metrics = batch_metrics(credits, ranks) if self.method.redistributes else {}
        if self.guard and ranks.index == 0:
            self.guard.observe(metrics)
        return metrics

    def learn(self, credits: Sequence[Credit], ranks: Ranks) -> dict[str, float]:
        """Update `state` from a training batch, and return the metrics of the parts that learn."""
        if self.state.is_empty:
            return {}
        estimator, rule = self.method.estimator, self.method.sigma
        learnt = CreditState(
            _observe(estimator, self.state.estimator, credits, ranks),
            _observe(rule, self.state.rule, credits, ranks),
        )
        # All ranks go on with the first's, read as from a checkpoint. So ranks cannot drift apart,
        # a resume is exact, and a state that cannot be saved shows at the first step.
        [data] = ranks.gather([learnt.to_bytes()] if ranks.index == 0 else [])
        self.state = CreditState.from_bytes(data)
        return _metrics(estimator, self.state.estimator) | _metrics(rule, self.state.rule)

    def _with_siblings(
        self, traces: Sequence[Trace], advantages: Sequence[float], tools: Tools
    ) -> list[Trace]:
        needs_siblings, verifier = self.method.estimator.needs_siblings, tools.verifier or Grader()
        return attach_siblings(traces, advantages, needs_siblings, tools.ranks, verifier)

    def _why_skipped(
        self, trace: Trace, advantage: float, excluded: str | None, score_ties: bool
    ) -> str | None:
        if not self.method.redistributes:
            return "no_estimator"
        reason = excluded or (None if score_ties else self.method.skip_reason(advantage))
        if not reason and trace.causal and trace.rollout.reward is None:
            return "no_reward"
        return reason


def _score(
    traces: Sequence[Trace], skipped: Sequence[str | None], method: Method, tools: Tools
) -> list[ScoredTrace]:
    """Segment and score the traces that are neither skipped nor scored already for the reward."""
    pending = [
        trace
        for trace, reason in zip(traces, skipped, strict=True)
        if not reason and not isinstance(trace, ScoredTrace)
    ]
    fresh = iter(segment_and_score(pending, method, tools) if method.redistributes else ())
    results = []
    for trace, reason in zip(traces, skipped, strict=True):
        if isinstance(trace, ScoredTrace):
            results.append(replace(trace, fallback=trace.fallback or reason))
        elif reason:
            results.append(trace.with_scores({}, fallback=reason))
        else:
            results.append(next(fresh))
    return results


def _estimate(traces: Sequence[ScoredTrace], method: Method, tools: Tools) -> list[Estimate]:
    """Return each trace's δ, from one call of the estimator on those that have no fallback."""
    if not method.redistributes:
        return [Estimate(fallback=trace.fallback) for trace in traces]
    usable = [trace for trace in traces if not trace.fallback]
    with _counting_tokens(tools.model) as counts:
        estimates = list(method.estimator.estimate(usable, tools))
    if not all(isinstance(estimate, Estimate) for estimate in estimates):
        raise RredcotError(
            f"{type(method.estimator).__name__} must return an `Estimate` for each trace, such as "
            '`Estimate({"name": delta})`.'
        )
    found = (replace(estimate, cost=sum(counts) / len(usable)) for estimate in estimates)
    return [Estimate(fallback=t.fallback) if t.fallback else next(found) for t in traces]


def credit_of(
    trace: ScoredTrace,
    estimate: Estimate,
    advantage: float,
    method: Method,
    state: CreditState | None = None,
) -> Credit:
    """Turn δ into each token's advantage, by the method's rule or its fitted baseline."""
    share = trace.share
    for name, term in estimate.terms.items():
        _check_shape(term, share, f"The term '{name}' of {type(method.estimator).__name__}")
    delta = sum(estimate.terms.values(), start=np.zeros(len(share)))
    # Plain GRPO's credit, which stands if δ cannot be used.
    uniform = Credit(trace, estimate, advantage, delta, share, np.full(len(share), advantage), None)
    if estimate.fallback or not np.isfinite(delta).all():
        return replace(uniform, fallback=estimate.fallback or "not_finite")
    learnt = (state or method.initial_state()).rule
    if isinstance(method.sigma, Baseline):
        return _subtract_baseline(uniform, method.sigma, learnt)
    return _apply_rule(uniform, method.sigma, method, learnt)


def _apply_rule(uniform: Credit, rule: Rule, method: Method, state: State) -> Credit:
    """Give segment t the advantage A·σ_t, and spread it over its tokens."""
    delta, share, advantage = uniform.delta, uniform.share, uniform.advantage
    if rule.norm(delta, share) <= max(rule.min_norm, uniform.estimate.noise * len(delta)):
        return replace(uniform, fallback="negligible")
    sign = -1.0 if method.estimator.signed and advantage < 0 else 1.0
    inputs = RuleInputs(uniform.trace, uniform.estimate, delta, share, sign, advantage, state)
    by_segment = rule.segment_advantages(inputs)
    _check_shape(by_segment, share, f"The σ of {type(rule).__name__}")
    if not np.isfinite(by_segment).all():
        return _not_finite(uniform)
    sigma = by_segment / advantage if advantage else rule.sigma(delta, share, sign)
    limit = method.max_token_weight * rule.scale(advantage) if method.max_token_weight else None
    by_token = spread_over_tokens(by_segment, share, limit)
    return replace(uniform, sigma=sigma, token_advantages=by_token)


def _subtract_baseline(uniform: Credit, baseline: Baseline, state: State) -> Credit:
    """Give each token the rollout's reward minus the value fitted for its segment.

    No δ is negligible here: a fallback for the whole trace would depend on its later tokens.
    """
    by_token = baseline.token_advantages(uniform.trace, uniform.estimate, state)
    if not np.isfinite(by_token).all():
        return _not_finite(uniform)
    # σ is only reported. Where A is 0, no σ describes the advantages.
    share, advantage = uniform.share, uniform.advantage
    sigma = by_token * share / advantage if advantage else share
    return replace(uniform, sigma=sigma, token_advantages=by_token)


def _not_finite(uniform: Credit) -> Credit:
    estimate = replace(uniform.estimate, fallback="not_finite")
    return replace(uniform, estimate=estimate, fallback="not_finite")


def _check_shape(values: np.ndarray, share: np.ndarray, what: str) -> None:
    if np.shape(values) != share.shape:
        raise RredcotError(
            f"{what} has the shape {np.shape(values)}, but needs a number for each of the "
            f"{len(share)} segments. `Estimate.from_values` takes one for each boundary."
        )


def _observe(part: Stateful, state: State, credits: Sequence[Credit], ranks: Ranks) -> State:
    if state is None:
        return None
    batch = ranks.gather([part.summarise(credit) for credit in credits])
    learnt = part.observe(deepcopy(state), batch)
    if learnt is None:
        raise RredcotError(f"{type(part).__name__}.observe returned None. Return the next state.")
    return learnt


def _metrics(part: Stateful, state: State) -> dict[str, float]:
    if state is None:
        return {}
    return {f"credit/{name}": float(value) for name, value in part.metrics(state).items()}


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
    """Cut the traces into segments, and score what their estimator asks of the model.

    The two stages share a pass. A segmenter may need the entropies from a trace's prefill, and the
    probes that follow from its cuts are scored while that prefill's cache is still held.
    A `SegmentedTrace` keeps its cuts. `for_reward` also scores the probability reward's R_T.
    """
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
    with _counting_tokens(tools.model) as counts:
        results = scorer.score([job.context for job in jobs], queries_after_prefill)
    logps: list[dict[Query, np.ndarray]] = [{} for _ in traces]
    for job, result in zip(jobs, results, strict=True):
        logps[job.row] |= result
    cost = sum(counts) / max(len(traces), 1)
    return [
        plan.trace.with_scores(scores, scorer.rounding, cost, plan.fallback)
        for plan, scores in zip(plans, logps, strict=True)
    ]


def tokens_needed(
    estimator: Estimator, trace: Trace, chat: Chat, more: Sequence[Query] = ()
) -> int:
    """Return the context length that scoring the trace takes, with `more` queries too."""
    context = Context(estimator.scoring_prompt(trace, chat), _thinking_ids(trace))
    return _length(context, [*estimator.queries(trace, chat), *more])


class _Planner:
    """Decides what to score for a trace: `start` before its prefill, and `finish` after it."""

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
        thinking = trace.own if trace.causal else has_text(trace)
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
    """Whether the estimator has added to the prompt, as `Subgoals` adds the reference."""
    return list(context.prompt_ids) != list(trace.rollout.prompt_ids)


def _as_sampled(trace: Trace) -> Context:
    return Context(trace.rollout.prompt_ids, _thinking_ids(trace))


def _thinking_ids(trace: Trace) -> Sequence[int]:
    return trace.rollout.completion_ids[: trace.thinking]


def _length(context: Context, queries: Sequence[Query]) -> int:
    ends = (query.exit + query.probe.length for query in queries)
    return len(context.prompt_ids) + max([len(context.thinking_ids), *ends])


@contextmanager
def _counting_tokens(model: "PreTrainedModel") -> Iterator[list[int]]:
    """Yield a list that gets the number of tokens in each forward call."""
    counts: list[int] = []
    embeddings = model.get_input_embeddings()
    with embeddings.register_forward_pre_hook(lambda _, inputs: counts.append(inputs[0].numel())):
        yield counts
