"""The learning curves of a training report, from its metrics and evaluations."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from rredcot.report.budget import spread
from rredcot.report.traces import CreditRecord, number, visible

MAX_POINTS = 1000
BENCHMARK_ACCURACY = r"^eval/(.+)/(avg@\d+)$"


class _About(NamedTuple):
    """Each meaning is a tooltip. Those that plain GRPO does not teach are in the page's key too."""

    title: str
    meaning: str
    in_key: bool = False


_BENCHMARK = (
    "Accuracy on held-out questions, where avg@k is the mean over k samples of each, "
    "with its 95% interval."
)
_TRAINING = {
    "reward": _About("Reward", "The mean reward of the step's rollouts."),
    "accuracy": _About("Training accuracy", "The fraction of the step's rollouts that are right."),
    "completions/mean_length": _About("Completion tokens", "The mean length of a rollout."),
    "entropy": _About("Entropy", "The mean entropy of the next-token distribution, in nats."),
    "grad_norm": _About("Gradient norm", "The norm of the step's gradient, before clipping."),
    "credit/explained": _About(
        "Variance explained",
        "The fraction of the reward's variance that V removes, beyond the group's mean. "
        "Near 0, the fitted baseline is not helping.",
        in_key=True,
    ),
    "credit/nonuniformity": _About(
        "Credit non-uniformity",
        "How far the token advantages are from GRPO's, relative to the rollout advantage. "
        "At 0 they are GRPO's.",
        in_key=True,
    ),
    "credit/reversed": _About(
        "Rollouts reversed",
        "The fraction of rollouts whose segment advantages add up to the opposite sign "
        "of their rollout advantage.",
        in_key=True,
    ),
    "credit/first_segment_share": _About(
        "First segment's share of |δ|",
        "Near 1, the estimator scores how a rollout opens, and little of its reasoning.",
        in_key=True,
    ),
}


def learning_curves(
    metrics: Sequence[CreditRecord], evaluations: Sequence[CreditRecord]
) -> list[dict[str, Any]]:
    """Return a curve for each benchmark's accuracy, then for the main training metrics."""
    logged = dict.fromkeys(name for line in evaluations for name in line)
    curves = [
        _curve(_About(" ".join(match.groups()), _BENCHMARK, in_key=True), name, evaluations)
        for name in logged
        if (match := re.match(BENCHMARK_ACCURACY, name))
    ]
    curves += [_curve(about, name, metrics) for name, about in _TRAINING.items()]
    return [curve for curve in curves if curve["points"]]


def _curve(about: _About, name: str, lines: Sequence[CreditRecord]) -> dict[str, Any]:
    """A point is [step, value, low, high]. A step that was run again keeps its last line."""
    points = {
        line["step"]: [number(line.get(key)) for key in (name, f"{name}_low", f"{name}_high")]
        for line in lines
        if number(line.get(name)) is not None
    }
    steps = sorted(spread(sorted(points))[:MAX_POINTS])
    return {
        "title": visible(about.title),
        "meaning": about.meaning,
        "in_key": about.in_key,
        "name": visible(name),
        "points": [[step, *points[step]] for step in steps],
        "thinned": len(steps) < len(points),
    }
