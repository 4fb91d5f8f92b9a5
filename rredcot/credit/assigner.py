"""Algorithm 1 for a batch: the one path that every trainer, task and API call takes."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace

from rredcot.credit import statistics
from rredcot.credit.cost import counting_tokens
from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.estimators.none import NoEstimator
from rredcot.credit.groups import attach_siblings
from rredcot.credit.guard import Guard
from rredcot.credit.method import Method
from rredcot.credit.ranks import Ranks
from rredcot.credit.result import Credit
from rredcot.credit.segment_and_score import segment_and_score
from rredcot.credit.state import CreditState, State, Stateful
from rredcot.credit.trace import ScoredTrace, Trace
from rredcot.errors import RredcotError
from rredcot.grading.grader import Grader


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
        if method.sigma.causal:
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
            method.assign(trace, estimate, advantage, state)  # σ_t, and each token's advantage
            for trace, estimate, advantage in zip(scored, estimates, advantages, strict=True)
        ]

    def score_for_reward(self, traces: Sequence[Trace], tools: Tools) -> list[ScoredTrace]:
        """Score the probability reward's R_T, and in the same prefill the estimator's probes.

        `assign` does not score the returned traces again.
        """
        method = self.method
        traces = self._with_siblings(traces, [0.0] * len(traces), tools)
        if method.sigma.causal:  # It cuts the whole completion, so it cannot share this prefill.
            method = Method(estimator=NoEstimator(), token_budget=method.token_budget)
        return segment_and_score(traces, method, tools, for_reward=True)

    def metrics(self, credits: Sequence[Credit], ranks: Ranks) -> dict[str, float]:
        """Return the `credit/…` metrics of a batch, over all ranks, and show them to the guard."""
        metrics = statistics.of_batch(credits, ranks) if self.method.redistributes else {}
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
    usable = [trace for trace in traces if not trace.fallback]
    found = iter(_run(method.estimator, usable, tools) if method.redistributes else ())
    return [Estimate(fallback=t.fallback) if t.fallback else next(found) for t in traces]


def _run(estimator: Estimator, traces: list[ScoredTrace], tools: Tools) -> list[Estimate]:
    with counting_tokens(tools.model) as counts:
        estimates = estimator.estimate(traces, tools)
    return [replace(estimate, cost=sum(counts) / len(traces)) for estimate in estimates]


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
