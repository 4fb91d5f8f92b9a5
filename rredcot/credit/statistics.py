"""What the credit of a batch looked like, as metrics."""

from collections.abc import Sequence
from statistics import fmean
from typing import Any

import numpy as np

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


def summarise(credit: Credit) -> dict[str, Any]:
    """Return the little that other ranks need to know of one rollout."""
    summary: dict[str, Any] = {
        "fallback": credit.fallback,
        "no_solution": credit.estimate.details.get("no_solution", False),
        "tokens": credit.trace.cost,
    }
    if credit.estimate.terms:
        summary["segments"] = len(credit.delta)
    if not credit.fallback:
        weights = np.abs(credit.token_advantages) / (abs(credit.advantage) or 1.0)
        summary["sigma_max"], summary["sigma_min"] = credit.sigma.max(), credit.sigma.min()
        summary["sigma_sum"], summary["max_token_weight"] = credit.sigma.sum(), weights.max()
        summary["nonuniformity"] = np.abs(credit.sigma - credit.share).sum()
        if credit.advantage:
            kind = "rewarded" if credit.advantage > 0 else "punished"
            summary["reversed"] = summary[f"reversed_{kind}"] = credit.is_reversed
        if len(credit.delta) > 1 and credit.delta.any():
            summary["first_segment_share"] = abs(credit.delta[0]) / np.abs(credit.delta).sum()
    return summary


def metrics(summaries: Sequence[dict[str, Any]]) -> dict[str, float]:
    """Counts are of rollouts. A statistic that no rollout has is left out."""
    found = {
        "scored": sum("segments" in summary for summary in summaries),
        "no_solution": sum(summary["no_solution"] for summary in summaries),
        "rewarded": sum("reversed_rewarded" in summary for summary in summaries),
        "punished": sum("reversed_punished" in summary for summary in summaries),
        "tokens": round(sum(summary["tokens"] for summary in summaries)),
    }
    reasons = [summary["fallback"] for summary in summaries]
    for reason in {*FALLBACKS, *filter(None, reasons)}:
        found[f"fallback/{reason}"] = reasons.count(reason)
    for name, combine in {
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
    }.items():
        if values := [summary[name] for summary in summaries if name in summary]:
            found[name] = combine(values)  # type: ignore[operator]
    return {f"credit/{name}": float(value) for name, value in sorted(found.items())}
