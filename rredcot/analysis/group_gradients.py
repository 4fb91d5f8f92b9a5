"""The gradient that a method gives a group of rollouts: its noise, and its signal.

*Noise* is the gradient's squared length. *Signal* is its inner product with the leave-one-out
gradient of the problem's other rollouts, which is independent of it and right on average.
"""

import random
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np

from rredcot.analysis.gradient_store import Gradients, Scored
from rredcot.credit.assigner import CreditAssigner, credit_of
from rredcot.credit.baseline import mean_of
from rredcot.credit.method import Method
from rredcot.credit.ranks import Ranks
from rredcot.credit.result import Credit
from rredcot.credit.state import CreditState

_MAX_GROUPS = 70  # For each problem: all those of 4 among 8.
_FOLDS = 8
_PROBLEMS_IN_BATCH = 4


@dataclass(frozen=True)
class SampledProblem:
    """`rewards` and `gradients` are of all rollouts, and `scored` of the first, by method."""

    rewards: np.ndarray
    gradients: Gradients
    scored: dict[str, Scored]


class GroupMeans(NamedTuple):
    """Means over a problem's groups. The last two are the shares of rollouts that cost time."""

    noise: float
    signal: float
    scored: float
    updated: float


def measure(
    problems: Sequence[SampledProblem], name: str, method: Method, size: int
) -> list[GroupMeans]:
    """A method that learns is first shown other problems, in batches as in training."""
    folds = min(_FOLDS, len(problems))
    states = []
    for fold in range(folds):
        others = [each.scored[name] for i, each in enumerate(problems) if i % folds != fold]
        states.append(_learnt(method, others, size))
    return [
        _group_means(problem, problem.scored[name], method, states[index % folds], size)
        for index, problem in enumerate(problems)
    ]


def _learnt(method: Method, problems: Sequence[Scored], size: int) -> CreditState:
    state = method.initial_state()
    if state.rule is None:
        return state
    for first in range(0, len(problems), _PROBLEMS_IN_BATCH):
        credits = [
            _credit(scored, member, range(start, start + size), method, state)
            for scored in problems[first : first + _PROBLEMS_IN_BATCH]
            for start in range(0, len(scored.traces) - size + 1, size)
            for member in range(start, start + size)
        ]
        assigner = CreditAssigner(method, replace(state, estimator=None))
        assigner.learn(credits, Ranks())
        state = assigner.state
    return state


def _group_means(
    problem: SampledProblem, scored: Scored, method: Method, state: CreditState, size: int
) -> GroupMeans:
    rewards, edges = problem.rewards, problem.gradients.edges
    owners = np.repeat(np.arange(len(edges)), [len(each) - 1 for each in edges])
    groups = _groups(len(scored.traces), size)
    own, others = np.zeros((2, len(groups), len(owners)))
    known: dict[tuple[float, ...], tuple[np.ndarray, bool]] = {}
    costs = []
    for row, group in enumerate(groups):
        for member in group:
            key = (member, *sorted(rewards[list(group)]))
            if key not in known:
                credit = _credit(scored, member, group, method, state)
                known[key] = _by_part(credit, edges[member]), method.can_use(credit.advantage)
            advantages, is_scored = known[key]
            own[row, owners == member] = advantages / size
            costs.append((is_scored, bool(advantages.any())))
        rest = np.setdiff1d(np.arange(len(rewards)), group)
        centred = np.zeros(len(rewards))
        centred[rest] = (rewards[rest] - rewards[rest].mean()) / (len(rest) - 1)
        others[row] = centred[owners]
    products = own @ problem.gradients.matrix
    noise, signal = (products * own).sum(axis=1).mean(), (products * others).sum(axis=1).mean()
    return GroupMeans(noise, signal, *np.mean(costs, axis=0))


def _groups(count: int, size: int) -> list[Sequence[int]]:
    if comb(count, size) <= _MAX_GROUPS:
        return list(combinations(range(count), size))
    rng = random.Random(0)
    return [rng.sample(range(count), size) for _ in range(_MAX_GROUPS)]


def _credit(
    scored: Scored, member: int, group: Sequence[int], method: Method, state: CreditState
) -> Credit:
    """A is the reward minus the siblings' mean: GRPO's, up to a factor and its division by SD."""
    trace, estimate = scored.traces[member], scored.estimates[member]
    siblings = tuple(scored.traces[i].rollout.reward or 0.0 for i in group if i != member)
    rollout = replace(trace.rollout, sibling_rewards=siblings)
    leave_one_out = (rollout.reward or 0.0) - mean_of(siblings)
    advantage = method.advantage(rollout, leave_one_out, state)
    estimate = replace(estimate, fallback=estimate.fallback or method.skip_reason(advantage))
    return credit_of(replace(trace, rollout=rollout), estimate, advantage, method, state)


def _by_part(credit: Credit, edges: Sequence[int]) -> np.ndarray:
    """All of the model's tokens in a part have one advantage."""
    tokens = np.add.reduceat(credit.trace.loss_mask.astype(int), edges[:-1])
    return np.add.reduceat(credit.per_token(), edges[:-1]) / np.maximum(tokens, 1)
