"""What each method does to the gradient of a group of rollouts, as a multiple of what GRPO does.

*Noise* is the gradient's squared length. *Signal* is its inner product with the leave-one-out
gradient of the problem's other rollouts, which is independent of it and right on average.
*Worth* is signal² / noise: how many of GRPO's rollouts one of the method's stands for.
"""

import hashlib
import inspect
import logging
import random
import time
from base64 import b64decode, b64encode
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import combinations
from math import comb
from operator import attrgetter
from typing import Annotated, Literal, NamedTuple

import numpy as np
from filelock import FileLock
from pydantic import Field
from tqdm import tqdm

from rredcot.analysis.controls import MethodComparison
from rredcot.analysis.drawing import Panel, with_interval
from rredcot.analysis.study import Record, Results, StudyData
from rredcot.credit.assigner import (
    CreditAssigner,
    advantage_to_share,
    credit_of,
    prepared,
    skip_reason,
)
from rredcot.credit.baseline import mean_of
from rredcot.credit.estimators.base import Estimate, Tools
from rredcot.credit.estimators.none import NoEstimator
from rredcot.credit.method import Method
from rredcot.credit.ranks import Ranks
from rredcot.credit.sigma import Credit
from rredcot.credit.state import CreditState
from rredcot.credit.trace import ScoredTrace, Trace
from rredcot.errors import RredcotError
from rredcot.evaluation.statistics import bootstrap_draws
from rredcot.files import Journal
from rredcot.rollout.saved import SavedEngine
from rredcot.settings import Count, settings

log = logging.getLogger(__name__)

_MAX_GROUPS = 70  # For each problem: all those of 4 among 8.
_FOLDS = 8
_PROBLEMS_IN_BATCH = 4
_MIN_PROBLEMS = 8  # With differing rewards. Resampling fewer gives intervals that are too narrow.
_PASSES_IN_UPDATE = 3  # A backward pass costs about two forward passes.
_TIME_ERROR = 1.05  # The time has no interval, but is not known better than this.
_VERDICTS = {
    "better": "it should learn faster than GRPO",
    "worse": "it should learn more slowly than GRPO",
    "cannot tell": "this study cannot tell which learns faster without more problems",
}
# What a saved score or gradient depends on, of each rollout.
_CONTENT = attrgetter("prompt_ids", "completion_ids", "mask", "answers", "solutions", "reward")


class Scored(NamedTuple):
    """A problem's first rollouts as a method has cut and estimated them, and how long that took."""

    method: Method
    traces: list[ScoredTrace]
    estimates: list[Estimate]
    seconds: float

    def credit(self, member: int, group: Sequence[int], state: CreditState) -> Credit:
        """Return a rollout's credit as a member of `group`.

        A is the reward minus the siblings' mean: GRPO's, up to a factor and its division by SD.
        """
        method, trace, estimate = self.method, self.traces[member], self.estimates[member]
        siblings = tuple(self.traces[i].rollout.reward or 0.0 for i in group if i != member)
        rollout = replace(trace.rollout, sibling_rewards=siblings)
        leave_one_out = (rollout.reward or 0.0) - mean_of(siblings)
        advantage = advantage_to_share(rollout, leave_one_out, method, state)
        estimate = replace(estimate, fallback=estimate.fallback or skip_reason(method, advantage))
        return credit_of(replace(trace, rollout=rollout), estimate, advantage, method, state)


class Problem(NamedTuple):
    """All that the study needs from the model for one problem.

    Attributes:
        rewards: Those of all its rollouts.
        scored: Its first rollouts, by method.
        edges: Where each rollout is cut into parts, so that no part spans two segments.
        matrix: The inner products of the parts' gradients.
        seconds: The time of one forward pass over all rollouts.
    """

    rewards: np.ndarray
    scored: dict[str, Scored]
    edges: list[list[int]]
    matrix: np.ndarray
    seconds: float


@settings
class GradientStudy(MethodComparison):
    """Groups of `group_size` are drawn from the first `scored` of each problem's `rollouts`."""

    rollouts: Count = 24
    scored: Count = 8
    group_size: Annotated[int, Field(ge=2)] = 4
    parameters: Literal["head", "all"] = "head"

    as_in_training = True
    controls = ("grpo",)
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

    def measure(self, data: StudyData) -> Results:
        compared = self.methods(data) if data.method.redistributes else self.others
        methods = {"grpo": Method(estimator=NoEstimator()), **compared}
        engine, groups = data.tools.engine, self._usable_groups(data)
        assert isinstance(engine, SavedEngine)
        problems = []
        for traces in tqdm(groups, "Gradients", unit="problem", leave=False, disable=None):
            key = _digest(engine.identity, [_CONTENT(trace.rollout) for trace in traces])
            path = engine.store / "gradients" / f"{key}.jsonl"
            with FileLock(path.with_suffix(".lock")):  # Studies may run side by side.
                problems.append(self._problem(traces, methods, data, Journal(path)))

        # Seconds a rollout, for the stages that take as long under any method.
        sampling = engine.seconds / len(data.traces)
        update = _PASSES_IN_UPDATE * sum(each.seconds for each in problems) / sum(map(len, groups))
        if not sampling:
            log.info("The completions were given, so the times leave generation out.")
        means, seconds = {}, {}
        for name in methods:
            means[name] = _means_by_problem(problems, name, self.group_size)
            scoring = _seconds_a_rollout(name, [each.scored[name] for each in problems])
            share_scored, share_updated = means[name][:, 2:].mean(axis=0)
            seconds[name] = sampling + share_scored * scoring + share_updated * update
        mixed = sum(np.ptp(problem.rewards) > 0 for problem in problems)
        return [
            {"method": name}
            | compare(method, means[name], means["grpo"], seconds[name] / seconds["grpo"], mixed)
            for name, method in compared.items()
        ]

    def _usable_groups(self, data: StudyData) -> list[list[Trace]]:
        """Return each problem's traces that have a reward and a token, if there are enough."""
        usable = []
        for group in data.groups:
            traces = [data.traces[i] for i in group]
            traces = [t for t in traces if t.rollout.reward is not None and t.loss_mask.any()]
            if len(traces) >= self.group_size + 2:
                usable.append(traces)
        if left_out := len(data.traces) - sum(map(len, usable)):
            log.warning("Leaving out %d rollouts: unrewarded, or too few of one problem.", left_out)
        if sum(np.ptp(_rewards(traces[: self.scored])) > 0 for traces in usable) < 2:
            raise RredcotError(
                f"Fewer than two problems have {self.group_size + 2} rollouts whose rewards "
                "differ, so GRPO has no gradient to compare with. Use more rows, or problems that "
                "the model solves only sometimes."
            )
        return usable

    def _problem(
        self, traces: list[Trace], methods: dict[str, Method], data: StudyData, journal: Journal
    ) -> Problem:
        """Score one problem's rollouts and take their gradients, unless `journal` has them."""
        from rredcot.analysis.inner_products import for_all_weights, for_head  # These need torch.

        tools, first = data.tools, traces[: self.scored]
        scored = {name: score(first, method, tools, journal) for name, method in methods.items()}
        cuts = [{0, len(trace.rollout.completion_ids)} for trace in traces]
        for each in scored.values():
            for index, trace in enumerate(each.traces):
                cuts[index].update(trace.boundaries)
        edges, temperature = list(map(sorted, cuts)), tools.sampling.temperature

        key = _digest(edges, self.parameters, temperature)
        if key not in journal:
            compute = for_head if self.parameters == "head" else for_all_weights
            found, seconds = compute(
                tools.model, traces, edges, temperature, data.method.token_budget
            )
            journal.add({"key": key, "matrix": b64encode(found.data).decode(), "seconds": seconds})
        saved, parts = journal[key], sum(len(each) - 1 for each in edges)
        matrix = np.frombuffer(b64decode(saved["matrix"]), np.float32).reshape(parts, parts)
        return Problem(_rewards(traces), scored, edges, matrix, saved["seconds"])

    def conclusions(self, results: Results) -> list[str]:
        return [
            f"{row['method']}: where GRPO's are 1, its noise is {_shown(row, 'noise')}, its worth "
            f"is {_shown(row, 'worth')} and its time is about {row['time']:.2f}, so "
            f"{_VERDICTS[row['verdict']]}."
            for row in results
        ]


def score(traces: Sequence[Trace], method: Method, tools: Tools, journal: Journal) -> Scored:
    """Return one problem's traces as `method` cuts and estimates them.

    The rule is no part of the key, so another rule finds the same scores in `journal`.
    """
    # Where all rewards are equal, a rule that only shares A has nothing to score.
    skipped, count = skip_reason(method, np.ptp(_rewards(traces))), len(traces)
    parts = _definition(method.estimator), _definition(method.segmenter)
    key = _digest(parts, method.causal, tools.chat.cues, skipped, count)
    if key not in journal:
        start = time.perf_counter()
        credits = CreditAssigner(method).assign(
            traces, [1.0] * count, tools, excluded=[skipped] * count, score_ties=True
        )
        seconds = time.perf_counter() - start
        records = [
            credit.record() | {"fallback": credit.estimate.fallback, "noise": credit.estimate.noise}
            for credit in credits
        ]
        journal.add({"key": key, "records": records, "seconds": seconds})
    scored = Scored(method, [], [], journal[key]["seconds"])
    for trace, record in zip(traces, journal[key]["records"], strict=True):
        scored.traces.append(prepared(trace, method).cut_at(record["boundaries"]).with_scores({}))
        terms, values = _arrays(record["terms"]), _arrays(record["values"])
        estimate = Estimate(terms, values, fallback=record["fallback"], noise=record["noise"])
        scored.estimates.append(estimate)
    return scored


def _rewards(traces: Sequence[Trace]) -> np.ndarray:
    return np.array([trace.rollout.reward for trace in traces], dtype=float)


def _arrays(lists: Record) -> dict[str, np.ndarray]:
    return {name: np.array(each, dtype=float) for name, each in lists.items()}


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def _definition(part: object) -> str:
    """Return its settings and its source, so that editing an estimator outdates its scores."""
    source = type(part).__qualname__
    with suppress(OSError, TypeError):
        source = inspect.getsource(type(part))
    return f"{source}{sorted(vars(part).items())}"


def _seconds_a_rollout(name: str, problems: Sequence[Scored]) -> float:
    """Return a method's time for each rollout that it scored, and warn of those without δ."""
    fallbacks = Counter(estimate.fallback for each in problems for estimate in each.estimates)
    del fallbacks["zero_advantage"]  # Those were not scored, and need no credit.
    count = fallbacks.total()
    del fallbacks[None], fallbacks["no_estimator"]
    if fallbacks:
        log.warning("%s gives some rollouts uniform credit: %s.", name, dict(fallbacks))
    return sum(each.seconds for each in problems) / count


def _means_by_problem(problems: Sequence[Problem], name: str, size: int) -> np.ndarray:
    """Return `_group_means` for each problem. A rule that learns is fitted on the other folds."""
    means = np.empty((len(problems), 4))
    for fold in range(min(_FOLDS, len(problems))):
        others = [each.scored[name] for i, each in enumerate(problems) if i % _FOLDS != fold]
        state = _fitted_state(others, size)
        means[fold::_FOLDS] = [
            _group_means(each, each.scored[name], state, size) for each in problems[fold::_FOLDS]
        ]
    return means


def _fitted_state(problems: Sequence[Scored], size: int) -> CreditState:
    """Return the state of a rule that has learnt from `problems`, in batches as in training."""
    method = problems[0].method
    state = replace(method.initial_state(), estimator=None)  # Its scores are made already.
    if state.rule is None:
        return state
    assigner = CreditAssigner(method, state)
    for first in range(0, len(problems), _PROBLEMS_IN_BATCH):
        credits = [
            scored.credit(member, range(start, start + size), assigner.state)
            for scored in problems[first : first + _PROBLEMS_IN_BATCH]
            for start in range(0, len(scored.traces) - size + 1, size)
            for member in range(start, start + size)
        ]
        assigner.learn(credits, Ranks())
    return assigner.state


def _group_means(problem: Problem, scored: Scored, state: CreditState, size: int) -> list[float]:
    """Return the noise, the signal, and the shares of rollouts that are scored and updated on.

    Each is a mean over the problem's groups. A gradient is held as a weight for each part of each
    rollout, so that the inner product of two is a product with the parts' matrix.
    """
    rewards, edges = problem.rewards, problem.edges
    # The rollout that each part belongs to.
    owners = np.repeat(np.arange(len(edges)), [len(each) - 1 for each in edges])
    groups = _groups(len(scored.traces), size)
    own, others = np.zeros((2, len(groups), len(owners)))
    known, costs = {}, []
    for row, group in enumerate(groups):
        for member in group:
            # A rollout's credit depends on its group only through the rewards.
            key = member, *sorted(rewards[list(group)])
            if key not in known:
                credit = scored.credit(member, group, state)
                is_scored = not skip_reason(scored.method, credit.advantage)
                known[key] = _by_part(credit, edges[member]), is_scored
            advantages, is_scored = known[key]
            own[row, owners == member] = advantages / size
            costs.append((is_scored, bool(advantages.any())))
        rest = np.setdiff1d(range(len(rewards)), group)
        centred = np.zeros(len(rewards))
        centred[rest] = (rewards[rest] - rewards[rest].mean()) / (len(rest) - 1)
        others[row] = centred[owners]
    products = own @ problem.matrix
    noise, signal = (products * own).sum(axis=1), (products * others).sum(axis=1)
    return [noise.mean(), signal.mean(), *np.mean(costs, axis=0)]


def _groups(count: int, size: int) -> list[Sequence[int]]:
    """Return all groups of `size` among `count` rollouts, or a sample if there are many."""
    if comb(count, size) <= _MAX_GROUPS:
        return list(combinations(range(count), size))
    rng = random.Random(0)
    return [rng.sample(range(count), size) for _ in range(_MAX_GROUPS)]


def _by_part(credit: Credit, edges: Sequence[int]) -> np.ndarray:
    """Return each part's advantage, which all of the model's tokens in it have."""
    tokens = np.add.reduceat(credit.trace.loss_mask.astype(int), edges[:-1])
    return np.add.reduceat(credit.per_token(), edges[:-1]) / np.maximum(tokens, 1)


def compare(method: Method, means: np.ndarray, grpo: np.ndarray, cost: float, mixed: int) -> Record:
    """Return a method's results as multiples of GRPO's, with intervals that resample problems.

    `means` and `grpo` have each problem's noise and signal. `cost` is the method's time over
    GRPO's, and `mixed` counts the problems whose rewards differ.
    """
    count = len(means)
    draws = np.array([np.arange(count), *bootstrap_draws(count)])  # The first is the estimate.
    ours, theirs = means[draws, :2].sum(axis=1), grpo[draws, :2].sum(axis=1)
    # In a draw where GRPO has no signal, the ratio could be anything.
    noise, measured = (ours / np.where(theirs > 0, theirs, np.nan)).T
    signal = np.ones_like(measured) if method.sigma.is_unbiased else measured
    row = _interval("noise", noise, 0) | _interval("signal", signal, -np.inf)
    row |= _interval("worth", np.maximum(signal, 0) ** 2 / noise, 0)
    row |= _interval("measured_signal", measured, -np.inf)
    verdict = "cannot tell"
    if mixed >= _MIN_PROBLEMS and row["worth_low"] > cost * _TIME_ERROR:
        verdict = "better"
    elif mixed >= _MIN_PROBLEMS and row["worth_high"] < cost / _TIME_ERROR:
        verdict = "worse"
    return row | {"time": cost, "verdict": verdict, "problems": count}


def _interval(name: str, values: np.ndarray, lowest: float) -> Record:
    """Return the estimate `values[0]` and the interval of its draws. NaN widens both ends."""
    draws = values[1:]
    low = np.quantile(np.where(np.isnan(draws), lowest, draws), 0.025, method="lower")
    high = np.quantile(np.where(np.isnan(draws), np.inf, draws), 0.975, method="higher")
    return {name: values[0], f"{name}_low": low, f"{name}_high": high}


def _shown(row: Record, name: str) -> str:
    return with_interval(row[name], row[f"{name}_low"], row[f"{name}_high"])
