"""What each method does to the gradient, as a multiple of what GRPO does."""

import logging
from collections import Counter
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field
from tqdm import tqdm

from rredcot.analysis import group_gradients
from rredcot.analysis.corpus import Corpus
from rredcot.analysis.drawing import COLOURS, column
from rredcot.analysis.gradient_store import GradientStore
from rredcot.analysis.group_gradients import SampledProblem
from rredcot.analysis.saved import SavedEngine
from rredcot.analysis.study import Results
from rredcot.analysis.yardstick import Yardstick
from rredcot.credit.estimators.none import NoEstimator
from rredcot.credit.method import Method
from rredcot.credit.segmenters import Lines, segment
from rredcot.credit.trace import Trace
from rredcot.errors import RredcotError
from rredcot.settings import Count, settings

log = logging.getLogger(__name__)

_GRPO = "grpo"
_DRAWS = 2000
_MIN_PROBLEMS = 8  # With differing rewards. Resampling fewer gives intervals that are too narrow.
_PASSES_IN_UPDATE = 3  # A backward pass costs about two forward passes.
_TIME_ERROR = 1.05  # The time has no interval, but is not known better than this.
_TITLES = {"noise": "Noise", "signal": "Signal", "worth": "Worth: signal² / noise"}


@settings
class GradientStudy(Yardstick):
    """Groups are drawn from the first `scored` of each problem's `rollouts`.

    Worth is how many of GRPO's rollouts one of the method's stands for.
    """

    rollouts: Count = 24
    scored: Count = 8
    group_size: Annotated[int, Field(ge=2)] = 4
    parameters: Literal["head", "all"] = "head"

    as_in_training: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not self.group_size <= self.scored <= self.rollouts >= self.group_size + 2:
            raise ValueError(
                "group_size ≤ scored ≤ rollouts must hold, with 2 more rollouts than a group has"
            )
        if _GRPO in self.others:
            raise ValueError(f"'{_GRPO}' is what all are held against; rename it in `others`")

    @property
    def samples(self) -> int:
        return self.rollouts

    def methods(self, corpus: Corpus) -> dict[str, Method]:
        own = {corpus.name: corpus.method} if corpus.method.redistributes else {}
        if corpus.name in self.others and own:
            own = {f"{corpus.name} (this run's)": corpus.method}
        return {_GRPO: Method(estimator=NoEstimator()), **own, **self.others}

    def measure(self, corpus: Corpus) -> Results:
        engine, methods = corpus.tools.engine, self.methods(corpus)
        assert isinstance(engine, SavedEngine)
        store = GradientStore(engine.store, engine.identity, corpus.tools)
        groups = self._usable(corpus)
        problems = [
            self._problem(traces, methods, store, corpus.method.token_budget)
            for traces in tqdm(groups, "Gradients", unit="problem", leave=False, disable=None)
        ]
        count = sum(map(len, groups))
        sampling = engine.seconds / len(corpus.traces)
        update = _PASSES_IN_UPDATE * sum(each.gradients.seconds for each in problems) / count
        if not sampling:
            log.info("The completions were given, so the times leave generation out.")

        means, seconds = {}, {}
        for name, method in methods.items():
            means[name] = np.array(group_gradients.measure(problems, name, method, self.group_size))
            scored = [problem.scored[name] for problem in problems]
            fallbacks = Counter(e.fallback for each in scored for e in each.estimates)
            del fallbacks["zero_advantage"]  # Those were not scored, and need no credit.
            scoring = sum(each.seconds for each in scored) / fallbacks.total()
            seconds[name] = sampling + means[name][:, 2:].mean(axis=0) @ [scoring, update]
            del fallbacks[None]
            if fallbacks and method.redistributes:
                log.warning("%s gives some rollouts uniform credit: %s.", name, dict(fallbacks))
        mixed = sum(np.ptp(problem.rewards) > 0 for problem in problems)
        return [
            _compared(
                name, method, means[name], means[_GRPO], seconds[name] / seconds[_GRPO], mixed
            )
            for name, method in methods.items()
            if name != _GRPO
        ]

    def _usable(self, corpus: Corpus) -> list[list[Trace]]:
        """Return each problem's traces that have a reward and a token."""
        groups = [[corpus.traces[i] for i in group] for group in corpus.groups]
        groups = [
            [t for t in group if t.rollout.reward is not None and t.loss_mask.any()]
            for group in groups
        ]
        usable = [group for group in groups if len(group) >= self.group_size + 2]
        if left_out := len(corpus.traces) - sum(map(len, usable)):
            log.warning("Leaving out %d rollouts: unrewarded, or too few of one problem.", left_out)
        rewards = [{trace.rollout.reward for trace in group[: self.scored]} for group in usable]
        if sum(len(each) > 1 for each in rewards) < 2:
            raise RredcotError(
                f"Fewer than two problems have {self.group_size + 2} rollouts whose rewards "
                "differ, so GRPO has no gradient to compare with. Use more rows, or problems that "
                "the model solves only sometimes."
            )
        return usable

    def _problem(
        self, traces: list[Trace], methods: dict[str, Method], store: GradientStore, budget: int
    ) -> SampledProblem:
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

    def shown(self, table: Results) -> Results:
        return [
            {"GRPO = 1": row["method"]}
            | {name: _with_interval(row, name) for name in _TITLES}
            | {"time": f"{row['time']:.2f}"}
            for row in table
        ]

    def conclusions(self, table: Results) -> list[str]:
        return [f"{row['method']}: {_conclusion(row)}." for row in table]

    def draw(self, table: Results, figure: Any) -> None:
        places = range(len(table))
        panels = figure.subplots(1, len(_TITLES), sharey=True)
        times = column(table, "time")
        for axes, (name, title) in zip(panels, _TITLES.items(), strict=True):
            values = np.array([column(table, name + end) for end in ("", "_low", "_high")])
            values[0, [_is_unknown(row, name) for row in table]] = np.nan
            marks = [1.0, *times] if name == "worth" else [1.0]
            top = 1.1 * max([*marks, *np.clip(values[np.isfinite(values)], 0, 4)])
            axes.axvline(1, color=COLOURS[-1], linestyle="--")
            axes.hlines(places, *values[1:].clip(0, top), color=COLOURS[0])
            axes.plot(values[0].clip(0, top), places, "o", clip_on=False)
            axes.set(title=title, xlabel="GRPO = 1", xlim=(0, top))
        panels[-1].plot(times, places, "|", markersize=12, label="time taken")
        panels[0].set_yticks(places, column(table, "method"))
        panels[0].set_ylim(len(table) - 0.5, -0.5)
        figure.legend(loc="outside lower right")


_VERDICTS = {
    "better": "it should learn faster than GRPO",
    "worse": "it should learn more slowly than GRPO",
    "cannot tell": "this study cannot tell which learns faster",
}


def _compared(
    name: str, method: Method, means: np.ndarray, grpo: np.ndarray, time: float, mixed: int
) -> dict[str, Any]:
    """`means` and `grpo` have each problem's noise and signal. Intervals resample the problems."""
    count = len(means)
    draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _DRAWS)
    weights = np.vstack([np.ones(count), draws])
    ours, theirs = weights @ means[:, :2], weights @ grpo[:, :2]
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


def _interval(name: str, values: Sequence[float] | np.ndarray, lowest: float) -> dict[str, float]:
    """`values` are the estimate, and then its draws. A draw that is NaN widens both ends."""
    draws = np.asarray(values[1:])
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
    """A ratio to GRPO's signal has no bounds while that cannot be told from 0."""
    return name in ("signal", "worth") and not np.isfinite(row["signal_high"])


def _with_interval(row: dict[str, Any], name: str) -> str:
    if _is_unknown(row, name):
        return "unknown"
    value, low, high = (row[name + end] for end in ("", "_low", "_high"))
    return f"{value:.2f}" if low == high else f"{value:.2f} [{low:.2f}, {high:.2f}]"
