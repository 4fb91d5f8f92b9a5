"""Algorithm 1 for a batch: the one path that every trainer, task and API call takes.

`CreditAssigner.assign` lists the steps, and the functions below it follow in the same order.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from rredcot.credit.baseline import Baseline
from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.estimators.none import NoEstimator
from rredcot.credit.method import Method
from rredcot.credit.metrics import Guard, batch_metrics
from rredcot.credit.ranks import Ranks
from rredcot.credit.reward import final_answer_queries
from rredcot.credit.rollout import Rollout, Sibling
from rredcot.credit.scoring.probes import Context, Query
from rredcot.credit.segmenters import has_text, segment
from rredcot.credit.sigma import Credit, check_shape, share_advantage
from rredcot.credit.state import CreditState, State, Stateful
from rredcot.credit.trace import ScoredTrace, SegmentedTrace, Trace
from rredcot.errors import RredcotError
from rredcot.grading.verifier import BaseVerifier
from rredcot.models.chat import Chat
from rredcot.models.model import context_of


class CreditAssigner:
    """Gives each token of a batch its advantage, and keeps what the method learns from batches.

    It knows nothing of TRL. A training step calls `assign`, then `metrics` and `learn`. All ranks
    make each call together.

    Attributes:
        method: Holds the three parts. Its `segmenter` cuts a trace, its `estimator` gives δ, and
            its `sigma` is the rule or the fitted baseline. It `redistributes` unless it is GRPO.
        state: What those have learnt so far.
        guard: Warns once if the metrics show the credit to be an artefact.
    """

    def __init__(
        self, method: Method, state: CreditState | None = None, *, warn: bool = True
    ) -> None:
        self.method = method
        self.state = method.initial_state() if state is None or state.is_empty else state
        self.guard = Guard(method.sigma) if warn else None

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

        needs_siblings = method.estimator.needs_siblings
        traces = attach_siblings(traces, advantages, needs_siblings, tools.ranks, tools.verifier)
        traces = [prepared(trace, method) for trace in traces]
        advantages = [
            advantage_to_share(trace.rollout, advantage, method, state)  # A
            for trace, advantage in zip(traces, advantages, strict=True)
        ]
        skipped = [None if score_ties else skip_reason(method, each) for each in advantages]
        if excluded:
            skipped = [given or ours for given, ours in zip(excluded, skipped, strict=True)]
        # The boundaries b_t, and the probes behind R_t and v_t.
        scored = _segment_and_score_pending(traces, skipped, method, tools)
        estimates = _estimate(scored, method, tools)  # δ_t
        return [
            credit_of(trace, estimate, advantage, method, state)  # σ_t, or the baseline
            for trace, estimate, advantage in zip(scored, estimates, advantages, strict=True)
        ]

    def score_for_reward(self, traces: Sequence[Trace], tools: Tools) -> list[ScoredTrace]:
        """Score the probability reward's R_T, and if possible the estimator's probes with it.

        `assign` does not score those a second time.
        """
        method, ties = self.method, [0.0] * len(traces)
        estimator = method.estimator
        traces = attach_siblings(
            traces, ties, estimator.needs_siblings, tools.ranks, tools.verifier
        )
        # The reward reads the thinking as it was sampled: with no hint, and without the answer.
        has_hint = any(
            list(estimator.scoring_prompt(trace, tools.chat)) != list(trace.rollout.prompt_ids)
            for trace in traces
        )
        if has_hint or method.causal:
            method = Method(estimator=NoEstimator(), token_budget=method.token_budget)
        return segment_and_score(traces, method, tools, for_reward=True)

    def metrics(self, credits: Sequence[Credit], ranks: Ranks) -> dict[str, float]:
        """Return the `credit/…` metrics of a batch, over all ranks, and show them to the guard."""
        metrics = batch_metrics(credits, ranks) if self.method.redistributes else {}
        if self.guard and ranks.index == 0:
            self.guard.observe(metrics)
        return metrics

    def learn(
        self, credits: Sequence[Credit], ranks: Ranks, order: Sequence[Any] = ()
    ) -> dict[str, float]:
        """Update `state` from a training batch, and return the metrics of the parts that learn.

        The parts see the credits of all ranks sorted by `order`, or else rank by rank.
        """
        if self.state.is_empty:
            return {}
        estimator, rule = self.method.estimator, self.method.sigma
        order = order or [0] * len(credits)
        learnt = CreditState(
            _observe(estimator, self.state.estimator, credits, order, ranks),
            _observe(rule, self.state.rule, credits, order, ranks),
        )
        # All ranks go on with the first's, read as from a checkpoint. So ranks cannot drift apart,
        # a resume is exact, and a state that cannot be saved shows at the first step.
        [data] = ranks.gather([learnt.to_bytes()] if ranks.index == 0 else [])
        self.state = CreditState.from_bytes(data)
        return {
            f"credit/{name}": float(value)
            for part, state in [(estimator, self.state.estimator), (rule, self.state.rule)]
            if state is not None
            for name, value in part.metrics(state).items()
        }


# The group.


class _Member(NamedTuple):
    """What all ranks are told of every rollout. It holds no tokens, so it is cheap to gather."""

    place: tuple[int, int]  # Its rank, and its row there.
    group: Hashable
    reward: float | None
    needs_siblings: bool


def attach_siblings(
    traces: Sequence[Trace],
    advantages: Sequence[float],
    needs_siblings: Callable[[Rollout], bool],
    ranks: Ranks,
    verifier: BaseVerifier | None,
) -> list[Trace]:
    """Fill in each trace's missing `sibling_rewards`, `siblings` and `peers`.

    Tokens go to other ranks only for a group that needs siblings and is split between ranks.
    """
    mine = []
    for row, rollout in enumerate(trace.rollout for trace in traces):
        group = hash(tuple(rollout.prompt_ids)) if rollout.group is None else rollout.group
        is_in_need = needs_siblings(rollout) and not rollout.siblings
        mine.append(_Member((ranks.index, row), group, rollout.reward, is_in_need))
    groups = defaultdict(list)
    for member in ranks.gather(mine):
        groups[member.group].append(member)

    shown, to_send = {}, []
    for me, trace, advantage in zip(mine, traces, advantages, strict=True):
        if any(member.needs_siblings for member in groups[me.group]):
            shown[me.place] = _as_sibling(trace, advantage, verifier)
            if any(member.place[0] != ranks.index for member in groups[me.group]):
                to_send.append((me.place, shown[me.place]))
    shown.update(ranks.gather(to_send))

    results = []
    for me, trace in zip(mine, traces, strict=True):
        others = [member for member in groups[me.group] if member.place != me.place]
        rewards = tuple(other.reward for other in others if other.reward is not None)
        rollout = replace(trace.rollout, sibling_rewards=trace.rollout.sibling_rewards or rewards)
        if me.needs_siblings:
            seen = [shown[other.place] for other in others]
            rollout = replace(
                rollout,
                correct=shown[me.place][0].correct,
                siblings=tuple(sibling for sibling, _ in seen),
                peers=rollout.peers or tuple(peer for _, peer in seen if peer),
            )
        results.append(replace(trace, rollout=rollout))
    return results


def _as_sibling(
    trace: Trace, advantage: float, verifier: BaseVerifier | None
) -> tuple[Sibling, tuple[int, ...]]:
    """Return the rollout as its siblings see it, and its thinking if that may be a reference."""
    rollout = trace.rollout
    correct = trace.is_correct(verifier=verifier) if rollout.correct is None else rollout.correct
    ids = tuple(rollout.completion_ids)
    # Credit must not lead towards a rollout that the reward leads away from.
    peer = ids[: trace.thinking] if correct and advantage >= 0 else ()
    return Sibling(ids, trace.thinking, correct), peer


def judged_by_reward(rollout: Rollout, advantage: float) -> Rollout:
    """Call a rollout right if it beat its group's mean, or met it with a reward above 0."""
    if rollout.correct is not None or rollout.reward is None:
        return rollout
    return replace(rollout, correct=advantage > 0 or (advantage == 0 and rollout.reward > 0))


# What to score.


def prepared(trace: Trace, method: Method) -> Trace:
    """Return the trace as the method reads it. Later steps go by the trace's own `causal`."""
    if method.causal:  # Nothing about a token may depend on later ones, or it would add bias.
        return trace.as_causal()
    is_for_reward_only = isinstance(trace, ScoredTrace) and trace.fallback == "no_estimator"
    return trace.uncut() if is_for_reward_only else trace


def advantage_to_share(
    rollout: Rollout, group_advantage: float, method: Method, state: CreditState
) -> float:
    """Return A, which is GRPO's unless the rule has its own."""
    if rollout.reward is None:
        return group_advantage
    advantage = float(method.sigma.rollout_advantage(rollout, group_advantage, state.rule))
    if not math.isfinite(advantage):
        raise RredcotError(
            f"{type(method.sigma).__name__}.rollout_advantage returned {advantage} for a reward "
            f"of {rollout.reward}. Return a finite number."
        )
    return advantage


def skip_reason(method: Method, advantage: float) -> str | None:
    """Return why a rollout with this advantage is not worth scoring, or None if it is."""
    if not method.redistributes:
        return "no_estimator"
    wants_ties = method.sigma.acts_without_advantage or method.estimator.wants_ties
    return None if advantage or wants_ties else "zero_advantage"


# Segments and probes.


def _segment_and_score_pending(
    traces: Sequence[Trace], skipped: Sequence[str | None], method: Method, tools: Tools
) -> list[ScoredTrace]:
    """Segment and score the traces that are neither skipped nor scored already for the reward."""
    if not method.redistributes:
        return [trace.with_scores({}, fallback="no_estimator") for trace in traces]
    results: dict[int, ScoredTrace] = {}
    for row, (trace, reason) in enumerate(zip(traces, skipped, strict=True)):
        if isinstance(trace, ScoredTrace):
            results[row] = replace(trace, fallback=trace.fallback or reason)
        elif reason:
            results[row] = trace.with_scores({}, fallback=reason)
    pending = [trace for row, trace in enumerate(traces) if row not in results]
    fresh = iter(segment_and_score(pending, method, tools))
    return [results[row] if row in results else next(fresh) for row in range(len(traces))]


def segment_and_score(
    traces: Sequence[Trace], method: Method, tools: Tools, *, for_reward: bool = False
) -> list[ScoredTrace]:
    """Cut the traces into segments, and score what their estimator asks of the model.

    The two steps share a pass. A segmenter may need the entropies from a trace's prefill, and the
    probes that follow from its cuts are scored while that prefill's cache is still held.
    A `SegmentedTrace` keeps its cuts. `for_reward` also scores the probability reward's R_T.
    """
    from rredcot.credit.scoring.scorer import Scorer  # It imports torch, which a config need not.

    plans = [_cut_and_ask(trace, method, tools) for trace in traces]
    extra = [final_answer_queries(trace, tools.chat) if for_reward else [] for trace in traces]
    rows = [row for row, plan in enumerate(plans) if plan.needs_model or extra[row]]

    def queries_after_prefill(index: int, entropy: np.ndarray) -> list[Query]:
        row = rows[index]
        if len(entropy):  # The segmenter was waiting for these.
            plans[row] = _cut_and_ask(traces[row], method, tools, entropy)
        return [*plans[row].queries, *extra[row]]

    scorer = Scorer(
        tools.model, method.token_budget, tools.ranks.any if tools.ranks.sharded else bool
    )
    with _counting_tokens(tools) as counts:
        results = scorer.score([plans[row].context for row in rows], queries_after_prefill)
    logps = dict(zip(rows, results, strict=True))
    return [
        plan.trace.with_scores(
            logps.get(row, {}),
            rounding=scorer.rounding,
            cost=sum(counts) / len(traces),
            fallback=plan.fallback,
        )
        for row, plan in enumerate(plans)
    ]


class _Plan(NamedTuple):
    """What the estimator asks of a trace, or the `fallback` that says why it asks nothing."""

    trace: Trace
    context: Context
    queries: Sequence[Query] = ()
    fallback: str | None = None

    @property
    def needs_model(self) -> bool:
        return bool(self.queries or self.context.entropy or self.context.scored)


def _cut_and_ask(
    trace: Trace, method: Method, tools: Tools, entropy: np.ndarray | None = None
) -> _Plan:
    """Cut the trace, and ask the estimator for its queries.

    If the cuts need an `entropy` that is not given yet, the plan only asks for that.
    """
    estimator, chat, limit = method.estimator, tools.chat, context_of(tools.model)
    as_sampled = Context(trace.rollout.prompt_ids, trace.thinking_ids)
    if reason := _why_unscorable(trace, method):
        return _Plan(trace, as_sampled, fallback=reason)

    is_cut = isinstance(trace, SegmentedTrace)
    context = Context(
        estimator.scoring_prompt(trace, chat),
        trace.thinking_ids,
        entropy=not is_cut and method.segmenter.needs_entropy(trace.thinking_pieces[trace.start :]),
        scored=list(estimator.scored_tokens(trace)),
    )
    if len(context) > limit:
        return _Plan(trace, as_sampled, fallback="too_long")
    if entropy is None:
        if context.entropy:
            return _Plan(trace, context)
        entropy = np.zeros(trace.thinking)
    if not np.isfinite(entropy).all():
        return _Plan(trace, as_sampled, fallback="not_finite")

    trace = trace if is_cut else segment(trace, method.segmenter, entropy)
    queries = list(estimator.queries(trace, chat))
    if _length(context.prompt_ids, trace, queries) > limit:
        return _Plan(trace, as_sampled, fallback="too_long")
    return _Plan(trace, context, queries)


def _why_unscorable(trace: Trace, method: Method) -> str | None:
    if not method.redistributes:
        return "no_estimator"
    if trace.causal and trace.rollout.reward is None:
        return "no_reward"
    if not method.estimator.has_reference(trace.rollout):
        return "no_reference"
    thinking = trace.own if trace.causal else has_text(trace)
    return None if thinking.any() else "no_thinking"


def tokens_needed(
    estimator: Estimator, trace: Trace, chat: Chat, more: Sequence[Query] = ()
) -> int:
    """Return the context length that scoring the trace takes, with `more` queries too."""
    queries = [*estimator.queries(trace, chat), *more]
    return _length(estimator.scoring_prompt(trace, chat), trace, queries)


def _length(prompt_ids: Sequence[int], trace: Trace, queries: Sequence[Query]) -> int:
    ends = [query.exit + query.probe.length for query in queries]
    return len(prompt_ids) + max([trace.thinking, *ends])


@contextmanager
def _counting_tokens(tools: Tools) -> Iterator[list[int]]:
    """Yield a list that gets the number of tokens in each forward call of the model."""
    counts: list[int] = []
    embeddings = tools.model.get_input_embeddings()
    with embeddings.register_forward_pre_hook(lambda _, inputs: counts.append(inputs[0].numel())):
        yield counts


# From δ to the tokens' advantages.


def _estimate(traces: Sequence[ScoredTrace], method: Method, tools: Tools) -> list[Estimate]:
    """Return each trace's δ, from one call of the estimator on those that have no fallback."""
    usable = [trace for trace in traces if not trace.fallback]
    with _counting_tokens(tools) as counts:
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
    share, learnt = trace.share, (state or method.initial_state()).rule
    for name, term in estimate.terms.items():
        check_shape(term, share, f"The term '{name}' of {type(method.estimator).__name__}")
    delta = sum(estimate.terms.values(), start=np.zeros(len(share)))
    # Plain GRPO's credit, which stands if δ cannot be used: σ is the share, and each token gets A.
    by_token, rule = np.full(len(share), advantage), type(method.sigma).__name__
    uniform = Credit(trace, estimate, advantage, delta, share, by_token, None, rule)
    if estimate.fallback or not np.isfinite(delta).all():
        return replace(uniform, fallback=estimate.fallback or "not_finite")
    if isinstance(method.sigma, Baseline):
        return method.sigma.subtract(uniform, learnt)
    is_signed, cap = method.estimator.signed, method.max_token_weight
    return share_advantage(uniform, method.sigma, is_signed, cap, learnt)


def _observe(
    part: Stateful, state: State, credits: Sequence[Credit], order: Sequence[Any], ranks: Ranks
) -> State:
    """Return the next state of a part, from the credits of all ranks."""
    if state is None:
        return None
    keyed = ranks.gather(list(zip(order, map(part.summarise, credits), strict=True)))
    batch = [summary for _, summary in sorted(keyed, key=itemgetter(0))]
    learnt = part.observe(deepcopy(state), batch)
    if learnt is None:
        raise RredcotError(f"{type(part).__name__}.observe returned None. Return the next state.")
    return learnt
