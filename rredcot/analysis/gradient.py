"""What each method does to the gradient of a group of rollouts, as a multiple of what GRPO does.

*Noise* is the gradient's squared length. *Signal* is its inner product with the leave-one-out
gradient of the problem's other rollouts, which is independent of it and right on average.
*Worth* is signal² / noise: how many of GRPO's rollouts one of the method's stands for.
"""

import logging
import random
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from math import comb
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field
from tqdm import tqdm

from rredcot.analysis.drawing import Panel
from rredcot.analysis.gradient_store import Gradients, GradientStore, Scored
from rredcot.analysis.segments import StudyData
from rredcot.analysis.study import MethodComparison, Results
from rredcot.credit.assigner import CreditAssigner, credit_of
from rredcot.credit.baseline import mean_of
from rredcot.credit.estimators.none import NoEstimator
from rredcot.credit.method import Method
from rredcot.credit.ranks import Ranks
from rredcot.credit.result import Credit
from rredcot.credit.segmenters import Lines, segment
from rredcot.credit.state import CreditState
from rredcot.credit.trace import Trace
from rredcot.errors import RredcotError
from rredcot.evaluation.statistics import bootstrap_draws
from rredcot.rollout.saved import SavedEngine
from rredcot.settings import Count, settings

log = logging.getLogger(__name__)

_GRPO = "grpo"
_MAX_GROUPS = 70  # For each problem: all those of 4 among 8.
_FOLDS = 8
_PROBLEMS_IN_BATCH = 4
_MIN_PROBLEMS = 8  # With differing rewards. Resampling fewer gives intervals that are too narrow.
_PASSES_IN_UPDATE = 3  # A backward pass costs about two forward passes.
_TIME_ERROR = 1.05  # The time has no interval, but is not known better than this.
_VERDICTS = {
    "better": "it should learn faster than GRPO",
    "worse": "it should learn more slowly than GRPO",
    "cannot tell": "this study cannot tell which learns faster",
}


@dataclass(frozen=True)
class SampledProblem:
    """`rewards` and `gradients` are of all rollouts, and `scored` of the first, by method."""

    rewards: np.ndarray
    gradients: Gradients
    scored: dict[str, Scored]


@settings
class GradientStudy(MethodComparison):
    """Groups of `group_size` are drawn from the first `scored` of each problem's `rollouts`."""

    rollouts: Count = 24
    scored: Count = 8
    group_size: Annotated[int, Field(ge=2)] = 4
    parameters: Literal["head", "all"] = "head"

    as_in_training = True
    controls = (_GRPO,)
    panels = tuple(
        Panel(f"{name.capitalize()}, where GRPO's is 1", by="method", value=name, reference=1)
        for name in ("noise", "signal", "worth", "time")
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.group_size <= self.scored <= self.rollouts:
            raise ValueError("group_size ≤ scored ≤ rollouts must hold")
        if self.rollouts < self.group_size + 2:
            raise ValueError("rollouts must be at least group_size + 2, to measure the signal")

    @property
    def samples(self) -> int:
        return self.rollouts

    def measure(self, data: StudyData) -> Results:
        methods = self.methods(data) if data.method.redistributes else self.others
        methods = {_GRPO: Method(estimator=NoEstimator()), **methods}
        engine = data.tools.engine
        assert isinstance(engine, SavedEngine)
        store = GradientStore(engine.store, engine.identity, data.tools)
        groups = self._usable_groups(data)
        problems = [
            self._score_problem(traces, methods, store, data.method.token_budget)
            for traces in tqdm(groups, "Gradients", unit="problem", leave=False, disable=None)
        ]
        # Seconds a rollout, for the stages that take as long under any method.
        count = sum(map(len, groups))
        sampling = engine.seconds / len(data.traces)
        update = _PASSES_IN_UPDATE * sum(each.gradients.seconds for each in problems) / count
        if not sampling:
            log.info("The completions were given, so the times leave generation out.")

        means, seconds = {}, {}
        for name, method in methods.items():
            means[name] = _means_by_problem(problems, name, method, self.group_size)
            scored = [problem.scored[name] for problem in problems]
            fallbacks = Counter(e.fallback for each in scored for e in each.estimates)
            del fallbacks["zero_advantage"]  # Those were not scored, and need no credit.
            scoring = sum(each.seconds for each in scored) / fallbacks.total()
            share_scored, share_updated = means[name][:, 2:].mean(axis=0)
            seconds[name] = sampling + share_scored * scoring + share_updated * update
            del fallbacks[None]
            if fallbacks and method.redistributes:
                log.warning("%s gives some rollouts uniform credit: %s.", name, dict(fallbacks))
        mixed = sum(np.ptp(problem.rewards) > 0 for problem in problems)
        return [
            compare_with_grpo(
                name, method, means[name], means[_GRPO], seconds[name] / seconds[_GRPO], mixed
            )
            for name, method in methods.items()
            if name != _GRPO
        ]

    def _usable_groups(self, data: StudyData) -> list[list[Trace]]:
        """Return each problem's traces that have a reward and a token."""
        groups = [[data.traces[i] for i in group] for group in data.groups]
        groups = [
            [t for t in group if t.rollout.reward is not None and t.loss_mask.any()]
            for group in groups
        ]
        usable = [group for group in groups if len(group) >= self.group_size + 2]
        if left_out := len(data.traces) - sum(map(len, usable)):
            log.warning("Leaving out %d rollouts: unrewarded, or too few of one problem.", left_out)
        rewards = [{trace.rollout.reward for trace in group[: self.scored]} for group in usable]
        if sum(len(each) > 1 for each in rewards) < 2:
            raise RredcotError(
                f"Fewer than two problems have {self.group_size + 2} rollouts whose rewards "
                "differ, so GRPO has no gradient to compare with. Use more rows, or problems that "
                "the model solves only sometimes."
            )
        return usable

    def _score_problem(
        self, traces: list[Trace], methods: dict[str, Method], store: GradientStore, budget: int
    ) -> SampledProblem:
        """Score one problem's rollouts with every method, and take their segments' gradients."""
        scored = {name: store.scored(traces[: self.scored], m) for name, m in methods.items()}
        edges = [{0, len(trace.rollout.completion_ids)} for trace in traces]
        for index, trace in enumerate(traces[: self.scored]):
            # With the cuts of `lines` too, a baseline that is tried later needs no new gradients.
            causal = trace.as_causal()
            edges[index].update(segment(causal, Lines(), np.zeros(causal.thinking)).boundaries)
            edges[index].update(*(each.traces[index].boundaries for each in scored.values()))
        rewards = np.array([trace.rollout.reward for trace in traces], dtype=float)
        gradients = store.gradients(traces, edges, self.parameters, budget)
        return SampledProblem(rewards, gradients, scored)

    def terminal_rows(self, results: Results) -> Results:
        return [
            {"GRPO = 1": row["method"]}
            | {name: _with_interval(row, name) for name in ("noise", "signal", "worth")}
            | {"time": f"{row['time']:.2f}"}
            for row in results
        ]

    def conclusions(self, results: Results) -> list[str]:
        return [f"{row['method']}: {_conclusion(row)}." for row in results]


def _means_by_problem(
    problems: Sequence[SampledProblem], name: str, method: Method, size: int
) -> np.ndarray:
    """Return `_group_means` for each problem. A rule that learns is fitted on the other folds."""
    folds = min(_FOLDS, len(problems))
    states = []
    for fold in range(folds):
        others = [each.scored[name] for i, each in enumerate(problems) if i % folds != fold]
        states.append(_fitted_state(method, others, size))
    return np.array(
        [
            _group_means(problem, problem.scored[name], method, states[index % folds], size)
            for index, problem in enumerate(problems)
        ]
    )


def _fitted_state(method: Method, problems: Sequence[Scored], size: int) -> CreditState:
    """Return the state of a rule that has learnt from `problems`, in batches as in training."""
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
) -> list[float]:
    """Return the noise, the signal, and the shares of rollouts that are scored and updated on.

    Each is a mean over the problem's groups. A gradient is held as a weight for each part of each
    rollout, so that the inner product of two is a product with the parts' matrix.
    """
    rewards, edges = problem.rewards, problem.gradients.edges
    # The rollout that each part belongs to.
    owners = np.repeat(np.arange(len(edges)), [len(each) - 1 for each in edges])
    groups = _groups(len(scored.traces), size)
    own, others = np.zeros((2, len(groups), len(owners)))
    known: dict[tuple[float, ...], tuple[np.ndarray, bool]] = {}
    costs = []
    for row, group in enumerate(groups):
        for member in group:
            # A rollout's credit depends on its group only through the rewards.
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
    return [noise, signal, *np.mean(costs, axis=0)]


def _groups(count: int, size: int) -> list[Sequence[int]]:
    """Return all groups of `size` among `count` rollouts, or a sample if there are many."""
    if comb(count, size) <= _MAX_GROUPS:
        return list(combinations(range(count), size))
    rng = random.Random(0)
    return [rng.sample(range(count), size) for _ in range(_MAX_GROUPS)]


def _credit(
    scored: Scored, member: int, group: Sequence[int], method: Method, state: CreditState
) -> Credit:
    """Return a rollout's credit as a member of `group`.

    A is the reward minus the siblings' mean: GRPO's, up to a factor and its division by SD.
    """
    trace, estimate = scored.traces[member], scored.estimates[member]
    siblings = tuple(scored.traces[i].rollout.reward or 0.0 for i in group if i != member)
    rollout = replace(trace.rollout, sibling_rewards=siblings)
    leave_one_out = (rollout.reward or 0.0) - mean_of(siblings)
    advantage = method.advantage(rollout, leave_one_out, state)
    estimate = replace(estimate, fallback=estimate.fallback or method.skip_reason(advantage))
    return credit_of(replace(trace, rollout=rollout), estimate, advantage, method, state)


def _by_part(credit: Credit, edges: Sequence[int]) -> np.ndarray:
    """Return each part's advantage, which all of the model's tokens in it have."""
    tokens = np.add.reduceat(credit.trace.loss_mask.astype(int), edges[:-1])
    return np.add.reduceat(credit.per_token(), edges[:-1]) / np.maximum(tokens, 1)


def compare_with_grpo(
    name: str, method: Method, means: np.ndarray, grpo: np.ndarray, time: float, mixed: int
) -> dict[str, Any]:
    """Return a method's row of the results.

    `means` and `grpo` have each problem's noise and signal, and `mixed` counts the problems whose
    rewards differ. Intervals resample the problems.
    """
    count = len(means)
    draws = np.array([np.arange(count), *bootstrap_draws(count)])  # The first is the estimate.
    ours, theirs = means[draws, :2].sum(axis=1), grpo[draws, :2].sum(axis=1)
    # In a draw where GRPO has no signal, the ratio could be anything.
    noise, measured = np.divide(ours, theirs, out=np.full_like(ours, np.nan), where=theirs > 0).T
    signal = np.ones_like(measured) if method.sigma.is_unbiased else measured
    row: dict[str, Any] = {"method": name}
    row |= _interval("noise", noise, 0) | _interval("signal", signal, -np.inf)
    row |= _interval("worth", np.maximum(signal, 0) ** 2 / noise, 0)
    row |= _interval("measured_signal", measured, -np.inf)
    verdict = "cannot tell"
    if mixed >= _MIN_PROBLEMS and row["worth_low"] > time * _TIME_ERROR:
        verdict = "better"
    elif mixed >= _MIN_PROBLEMS and row["worth_high"] < time / _TIME_ERROR:
        verdict = "worse"
    return row | {"time": float(time), "verdict": verdict, "problems": count}


def _interval(name: str, values: np.ndarray, lowest: float) -> dict[str, float]:
    """Return the estimate `values[0]` and the interval of its draws. NaN widens both ends."""
    draws = values[1:]
    low = np.quantile(np.where(np.isnan(draws), lowest, draws), 0.025, method="lower")
    high = np.quantile(np.where(np.isnan(draws), np.inf, draws), 0.975, method="higher")
    return {name: float(values[0]), f"{name}_low": float(low), f"{name}_high": float(high)}


def _conclusion(row: dict[str, Any]) -> str:
    time = f"takes about {row['time']:.2f} times as long"
    if not _is_unknown(row, "worth"):
        worth = _with_interval(row, "worth")
        return f"a rollout is worth {worth} of GRPO's and {time}, so {_VERDICTS[row['verdict']]}"
    return (
        f"it has {_with_interval(row, 'noise')} times GRPO's noise and {time}, but this study "
        "cannot tell which learns faster: measuring a biased rule's signal takes more problems, "
        "or a larger analysis.scored"
    )


def _is_unknown(row: dict[str, Any], name: str) -> bool:
    """Return whether `name` is a ratio to GRPO's signal while that cannot be told from 0."""
    return name in ("signal", "worth") and not np.isfinite(row["signal_high"])


def _with_interval(row: dict[str, Any], name: str) -> str:
    if _is_unknown(row, name):
        return "unknown"
    value, low, high = (row[name + end] for end in ("", "_low", "_high"))
    return f"{value:.2f}" if low == high else f"{value:.2f} [{low:.2f}, {high:.2f}]"
