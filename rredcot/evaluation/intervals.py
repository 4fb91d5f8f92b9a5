"""95% intervals whose unit is the question, since samples of one question are not independent."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, sqrt
from statistics import NormalDist, fmean

Z = NormalDist().inv_cdf(0.975)


@dataclass(frozen=True)
class Interval:
    """A mean and its 95% interval."""

    mean: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.mean:.3f} [{self.low:.3f}, {self.high:.3f}]"


def estimate(scores: Sequence[float]) -> Interval:
    """Return the mean of one score in [0, 1] a question, with a Wilson interval.

    For scores of 0 or 1 it is exactly Wilson's. Means of several samples vary less than coin flips
    do, and then count as more questions.
    """
    mean = fmean(scores)
    prior = Z**2 * _dispersion(scores) / len(scores)
    centre = (mean + prior / 2) / (1 + prior)
    half = sqrt(prior * mean * (1 - mean) + prior**2 / 4) / (1 + prior)
    return Interval(mean, centre - half if mean > 0 else 0.0, centre + half if mean < 1 else 1.0)


def unbounded(scores: Sequence[float]) -> Interval:
    """Return the mean of one score of any size a question, with Student's interval."""
    from scipy.stats import sem, t

    mean = fmean(scores)
    half = float(t.ppf(0.975, len(scores) - 1) * sem(scores)) if len(scores) > 1 else inf
    return Interval(mean, mean - half, mean + half)


def _dispersion(scores: Sequence[float]) -> float:
    """Return the scores' variance as a share of that of coin flips with the same mean.

    As in Agresti and Coull's interval, about two 0s and two 1s are added, so that a few questions
    that happen to score alike do not shrink the interval to a point.
    """
    count = len(scores) + Z**2
    mean = (sum(scores) + Z**2 / 2) / count
    mean_square = (sum(score**2 for score in scores) + Z**2 / 2) / count
    return (mean_square - mean**2) / (mean * (1 - mean))
