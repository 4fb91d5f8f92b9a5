"""The `credit/…` metrics of a batch, and the guard that warns when they show an artefact."""

import logging
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np

from rredcot.credit.baseline import Baseline
from rredcot.credit.method import Method
from rredcot.credit.ranks import Ranks
from rredcot.credit.result import Credit

log = logging.getLogger(__name__)

FALLBACKS = (
    "zero_advantage",
    "masked",
    "negligible",
    "not_finite",
    "no_answer",
    "no_mathematics",
    "no_reference",
    "no_reward",
    "no_thinking",
    "too_long",
)
# How each of a rollout's numbers is combined over the rollouts that have it.
_COMBINE: dict[str, Callable[[list[float]], float]] = {
    "segments": fmean,
    "sigma_max": max,
    "sigma_min": min,
    "sigma_sum": fmean,
    "nonuniformity": fmean,
    "max_token_weight": max,
    "reversed": fmean,
    "reversed_rewarded": fmean,
    "reversed_punished": fmean,
    "first_segment_share": fmean,
    "coverage": fmean,
}


class _RolloutSummary(NamedTuple):
    """The little that other ranks need to know of one rollout."""

    fallback: str | None
    no_solution: bool
    tokens: float
    numbers: dict[str, float]


def batch_metrics(credits: Sequence[Credit], ranks: Ranks) -> dict[str, float]:
    """Return the `credit/…` metrics over all ranks. One that no rollout has is left out."""
    summaries = ranks.gather([_summarise(credit) for credit in credits])
    values = {
        name: [each.numbers[name] for each in summaries if name in each.numbers]
        for name in _COMBINE
    }
    found = {name: _COMBINE[name](values[name]) for name in _COMBINE if values[name]}
    found |= {
        "scored": len(values["segments"]),
        "rewarded": len(values["reversed_rewarded"]),
        "punished": len(values["reversed_punished"]),
        "no_solution": sum(each.no_solution for each in summaries),
        "tokens": round(sum(each.tokens for each in summaries)),
    }
    reasons = Counter(each.fallback for each in summaries if each.fallback)
    found |= {f"fallback/{reason}": reasons[reason] for reason in (*FALLBACKS, *reasons)}
    return {f"credit/{name}": float(value) for name, value in sorted(found.items())}


def _summarise(credit: Credit) -> _RolloutSummary:
    numbers: dict[str, float] = {}
    if credit.estimate.terms:
        numbers["segments"] = len(credit.delta)
    if not credit.fallback:
        weights = np.abs(credit.token_advantages) / (abs(credit.advantage) or 1.0)
        numbers["sigma_max"], numbers["sigma_min"] = credit.sigma.max(), credit.sigma.min()
        numbers["sigma_sum"], numbers["max_token_weight"] = credit.sigma.sum(), weights.max()
        numbers["nonuniformity"] = np.abs(credit.sigma - credit.share).sum()
        numbers["coverage"] = credit.trace.own.sum() / credit.trace.loss_mask.sum()
        if credit.advantage:
            kind = "rewarded" if credit.advantage > 0 else "punished"
            numbers["reversed"] = numbers[f"reversed_{kind}"] = credit.is_reversed
        if len(credit.delta) > 1 and credit.delta.any():
            numbers["first_segment_share"] = abs(credit.delta[0]) / np.abs(credit.delta).sum()
    no_solution = bool(credit.estimate.details.get("no_solution"))
    return _RolloutSummary(credit.fallback, no_solution, credit.cost, numbers)


_STEPS = 10  # How far back it looks.
_MIN_ROLLOUTS = 4
_MAX_REVERSED = 0.5  # Of the rollouts with an advantage above 0, or of those with one below.
# The first segment's share of |δ|: at most this, or twice an even share if that is more.
_MAX_FIRST = 0.4


class Guard:
    """Reads each step's statistics, and warns once."""

    def __init__(self, method: Method) -> None:
        self.method, self.warned = method, False
        self._told_of_references = False
        self._recent: deque[Mapping[str, float]] = deque(maxlen=_STEPS)

    def observe(self, statistics: Mapping[str, float]) -> None:
        self._recent.append(statistics)
        if statistics.get("credit/fallback/no_reference") and not self._told_of_references:
            self._told_of_references = True
            log.warning("Some rows have no reference answer. Their credit is uniform, as in GRPO.")
        faults = self._faults()
        if self.warned or not faults:
            return
        self.warned = True
        log.warning(
            "The credit looks like an artefact: %s. Use +recipe=recommended or "
            "Method.recommended(), and check your model with task=analysis "
            "analysis=gradient.",
            ", and ".join(faults),
        )

    def _faults(self) -> list[str]:
        rule = self.method.sigma
        if isinstance(rule, Baseline) or rule.causal:  # Whatever δ is, it cannot bias a baseline.
            return []
        faults = []
        # A rule that adds δ to the advantage is meant to outweigh a small one.
        kinds = () if rule.acts_without_advantage else ("rewarded", "punished")
        for kind in kinds:
            share = self._mean(f"reversed_{kind}", kind)
            if share > _MAX_REVERSED:
                faults.append(f"{share:.0%} of the {kind} rollouts are reversed on their thinking")
        share, segments = self._mean("first_segment_share"), self._mean("segments")
        if share > _MAX_FIRST and share * segments > 2:
            faults.append(f"the first segment holds {share:.0%} of all |δ|")
        return faults

    def _mean(self, name: str, among: str = "scored") -> float:
        """Return the mean over recent rollouts, or 0 while they are too few to tell."""
        steps = [step for step in self._recent if f"credit/{name}" in step]
        counts = [step[f"credit/{among}"] for step in steps]
        if sum(counts) < _MIN_ROLLOUTS:
            return 0.0
        return float(np.average([step[f"credit/{name}"] for step in steps], weights=counts))
