"""Whether one method scores differently from another."""

from collections.abc import Sequence
from statistics import fmean, stdev, variance

import numpy as np

from rredcot.evaluation.intervals import Interval, estimate

RESAMPLES = 9999


def mean_difference(differences: Sequence[float]) -> Interval:
    """Return the mean of one difference in [-1, 1] a question, with its 95% interval."""
    halved = estimate([(difference + 1) / 2 for difference in differences])
    return Interval(fmean(differences), 2 * halved.low - 1, 2 * halved.high - 1)


def sign_flip_p(differences: Sequence[float]) -> float:
    """Return the two-sided p of the paired permutation test.

    It is exact for up to 13 differences that are not zero, and seeded Monte Carlo beyond.
    """
    from scipy.stats import permutation_test

    moved = np.array([difference for difference in differences if abs(difference) > 1e-12])
    if len(moved) < 2:
        return 1.0
    result = permutation_test(
        (moved,),
        # Rounded, so that sums which differ only by floating-point error count as ties.
        lambda values, axis: np.abs(values.sum(axis)).round(9),
        permutation_type="samples",
        alternative="greater",
        n_resamples=RESAMPLES,
        batch=1000,
        rng=0,
    )
    return float(result.pvalue)


def welch_p(ours: Sequence[float], theirs: Sequence[float]) -> float | None:
    """Return the two-sided p of Welch's t-test; None without a spread to go by."""
    from scipy.stats import ttest_ind_from_stats

    if min(len(ours), len(theirs)) < 2 or variance(ours) + variance(theirs) < 1e-24:
        return None
    moments = [value for each in (ours, theirs) for value in (fmean(each), stdev(each), len(each))]
    return float(ttest_ind_from_stats(*moments, equal_var=False).pvalue)


def holm(p_values: Sequence[float | None]) -> list[float | None]:
    """Adjust for having made all these tests. None stands for a test that was not made.

    >>> holm([0.04, None, 0.01])
    [0.04, None, 0.02]
    """
    made = sorted((p, index) for index, p in enumerate(p_values) if p is not None)
    adjusted = list(p_values)
    floor = 0.0
    for rank, (p, index) in enumerate(made):
        adjusted[index] = floor = min(1.0, max(floor, p * (len(made) - rank)))
    return adjusted
