"""What the credit of a batch looked like, as metrics."""

from collections import Counter
from collections.abc import Callable, Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np

from rredcot.credit.ranks import Ranks
from rredcot.credit.result import Credit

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


def of_batch(credits: Sequence[Credit], ranks: Ranks) -> dict[str, float]:
    """Counts are of the rollouts of all ranks. A statistic that no rollout has is left out."""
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
