"""Algorithm 1 for a batch: the one path that every trainer, task and API call takes."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace

from rredcot.credit.cost import counting_tokens
from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.groups import with_groups
from rredcot.credit.method import Method
from rredcot.credit.result import Credit
from rredcot.credit.segment_and_score import segment_and_score
from rredcot.credit.state import CreditState
from rredcot.credit.trace import ScoredTrace, Trace
from rredcot.grading.grader import Grader

# Given a rollout's index in the batch and its advantage, returns why not to score it, or None.
SkipReason = Callable[[int, float], str | None]


def credit_traces(
    traces: Sequence[Trace],
    advantages: Sequence[float],
    method: Method,
    tools: Tools,
    state: CreditState | None = None,
    skip_reason: SkipReason | None = None,
) -> list[Credit]:
    """Share each rollout's advantage among its segments. All ranks call this together.

    By default a rollout is skipped only if its advantage cannot use δ. `state` is left as it is.
    """
    state = deepcopy(state or method.initial_state())
    tools = replace(tools, state=state.estimator)
    skip_reason = skip_reason or (lambda row, advantage: method.skip_reason(advantage))

    traces = meet_groups(traces, advantages, method, tools)
    if method.sigma.causal:
        traces = [trace.as_causal() for trace in traces]
    advantages = [
        method.advantage(trace.rollout, advantage, state)
        for trace, advantage in zip(traces, advantages, strict=True)
    ]
    skipped = [skip_reason(row, advantage) for row, advantage in enumerate(advantages)]
    for row, trace in enumerate(traces):
        if method.sigma.causal and trace.rollout.reward is None:
            skipped[row] = skipped[row] or "no_reward"
    scored = _score(traces, skipped, method, tools)  # b_t, and the probes behind R_t and v_t
    estimates = _estimate(scored, method, tools)  # δ_t
    return [
        method.assign(trace, estimate, advantage, state)  # σ_t, and each token's advantage
        for trace, estimate, advantage in zip(scored, estimates, advantages, strict=True)
    ]


def meet_groups(
    traces: Sequence[Trace], advantages: Sequence[float], method: Method, tools: Tools
) -> list[Trace]:
    """Return the traces with what the method may read of their siblings."""
    verifier = tools.verifier or Grader()
    return with_groups(traces, advantages, method.estimator.needs_siblings, tools.ranks, verifier)


def _score(
    traces: Sequence[Trace], skipped: Sequence[str | None], method: Method, tools: Tools
) -> list[ScoredTrace]:
    """A trace that was scored for the probability reward is not scored again."""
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
    usable = [trace for trace in traces if not trace.fallback]
    found = iter(_run(method.estimator, usable, tools) if method.redistributes else ())
    return [Estimate(fallback=t.fallback) if t.fallback else next(found) for t in traces]


def _run(estimator: Estimator, traces: list[ScoredTrace], tools: Tools) -> list[Estimate]:
    with counting_tokens(tools.model) as counts:
        estimates = estimator.estimate(traces, tools)
    return [replace(estimate, cost=sum(counts) / len(traces)) for estimate in estimates]
