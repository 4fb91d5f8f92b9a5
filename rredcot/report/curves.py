"""The learning curves of a training report, from its metrics and evaluations."""

import re
from collections.abc import Sequence
from typing import Any

from rredcot.report.budget import spread
from rredcot.report.traces import CreditRecord, number, visible

MAX_POINTS = 1000
BENCHMARK_ACCURACY = r"^eval/(.+)/(avg@\d+)$"

_TRAINING = {
    "reward": "Reward",
    "accuracy": "Training accuracy",
    "completions/mean_length": "Completion tokens",
    "entropy": "Entropy",
    "grad_norm": "Gradient norm",
    "credit/explained": "Reward variance that the baseline explains",
    "credit/nonuniformity": "Credit non-uniformity",
    "credit/reversed": "Rollouts reversed",
    "credit/first_segment_share": "First segment's share of |δ|",
}


def learning_curves(
    metrics: Sequence[CreditRecord], evaluations: Sequence[CreditRecord]
) -> list[dict[str, Any]]:
    """Return a curve for each benchmark's accuracy, then for the main training metrics."""
    logged = dict.fromkeys(name for line in evaluations for name in line)
    curves = [
        _curve(" ".join(match.groups()), name, evaluations)
        for name in logged
        if (match := re.match(BENCHMARK_ACCURACY, name))
    ]
    curves += [_curve(title, name, metrics) for name, title in _TRAINING.items()]
    return [curve for curve in curves if curve["points"]]


def _curve(title: str, name: str, lines: Sequence[CreditRecord]) -> dict[str, Any]:
    """A point is [step, value, low, high]. A step that was run again keeps its last line."""
    points = {
        line["step"]: [number(line.get(key)) for key in (name, f"{name}_low", f"{name}_high")]
        for line in lines
        if number(line.get(name)) is not None
    }
    steps = sorted(spread(sorted(points))[:MAX_POINTS])
    return {
        "title": visible(title),
        "name": visible(name),
        "points": [[step, *points[step]] for step in steps],
        "thinned": len(steps) < len(points),
    }
