"""pass@k and maj@k, 95% intervals, and significance tests.

Samples of one question are not independent, and neither are the segments of one trace. So the
unit of each interval and test is the question or the trace.
"""

import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import comb, inf, sqrt
from statistics import NormalDist, fmean, variance

import numpy as np

Z = NormalDist().inv_cdf(0.975)
_BOOTSTRAP_DRAWS = 1000

# The indices of each question's traces.
Groups = Sequence[list[int]] | None


def pass_at_k(samples: int, correct: int, k: int) -> float:
    """Return the chance that k of the samples hold a correct one.

    >>> pass_at_k(samples=4, correct=2, k=3)
    1.0
    """
    return 1 - comb(samples - correct, k) / comb(samples, k)


def majority_at_k(samples: int, answers: Sequence[Sequence[bool]], k: int) -> float:
    """Return the chance that the commonest answer among k of the samples is correct.

    It is the exact mean over all ways to pick k samples. For each distinct answer, `answers` has
    the verdicts of the samples that give it. Other samples cast no vote. Ties share the win.

    >>> majority_at_k(samples=5, answers=[[True, True], [False, False]], k=5)
    0.5
    """
    counts = sorted(map(len, answers))
    # Answers that are given equally often are equally likely to win.
    correct_by_count: dict[int, float] = defaultdict(float)
    for verdicts in filter(any, answers):
        correct_by_count[len(verdicts)] += fmean(verdicts)
    chance = 0.0
    for count, correct in correct_by_count.items():
        rivals = list(counts)
        rivals.remove(count)
        chance += correct * _chance_to_win(count, tuple(rivals), samples, k)
    return min(chance, 1.0)


@lru_cache(maxsize=4096)
def _chance_to_win(size: int, rivals: tuple[int, ...], samples: int, k: int) -> float:
    """Return the chance that an answer with `size` samples wins the vote among k of them all.

    `rivals` are the numbers of samples that give each other answer.
    """
    all_ways = comb(samples, k)
    chance = 0.0
    for votes in range(max(1, k - (samples - size)), min(size, k) + 1):
        # (samples picked, answers tied at the top) -> ways to pick them with no rival ahead
        ways = Counter({(votes, 1): comb(size, votes)})
        left = samples - size
        for rival in rivals:
            if rival < votes:  # It cannot tie, so its samples count as casting no vote.
                continue
            left -= rival
            before, ways = ways, Counter()
            for (picked, top), count in before.items():
                for more in range(max(0, k - picked - left), min(rival, votes, k - picked) + 1):
                    ways[picked + more, top + (more == votes)] += count * comb(rival, more)
        for (picked, top), count in ways.items():
            chance += count * comb(left, k - picked) / (top * all_ways)
    return chance


@dataclass(frozen=True)
class Interval:
    """A mean and its 95% interval."""

    mean: float
    low: float
    high: float

    def __str__(self) -> str:
        if self.low is None:  # As read back from JSON, which has no infinity.
            return f"{self.mean:.3f} [-inf, inf]"
        return f"{self.mean:.3f} [{self.low:.3f}, {self.high:.3f}]"


def wilson_interval(scores: Sequence[float]) -> Interval:
    """Return the mean of one score in [0, 1] a question, with a Wilson interval.

    For scores of 0 or 1 it is exactly Wilson's. Means of several samples vary less than coin flips
    do, and then count as more questions.
    """
    # The variance as a share of that of coin flips. As in Agresti and Coull's interval, about two
    # 0s and two 1s are added, so that a few questions that score alike do not shrink it to nothing.
    count = len(scores) + Z**2
    smoothed = (sum(scores) + Z**2 / 2) / count
    mean_square = (sum(score**2 for score in scores) + Z**2 / 2) / count
    dispersion = (mean_square - smoothed**2) / (smoothed * (1 - smoothed))

    mean = fmean(scores)
    prior = Z**2 * dispersion / len(scores)
    centre = (mean + prior / 2) / (1 + prior)
    half = sqrt(prior * mean * (1 - mean) + prior**2 / 4) / (1 + prior)
    return Interval(mean, centre - half if mean > 0 else 0.0, centre + half if mean < 1 else 1.0)


def student_interval(scores: Sequence[float]) -> Interval:
    """Return the mean of one score of any size a question, with Student's interval."""
    from scipy.stats import sem, t

    mean = fmean(scores)
    half = float(t.ppf(0.975, len(scores) - 1) * sem(scores)) if len(scores) > 1 else inf
    return Interval(mean, mean - half, mean + half)


def mean_difference(differences: Sequence[float]) -> Interval:
    """Return the mean of one difference in [-1, 1] a question, with its 95% interval."""
    # Mapped to [0, 1] and back, a difference can use the interval of a score.
    halved = wilson_interval([(difference + 1) / 2 for difference in differences])
    return Interval(fmean(differences), 2 * halved.low - 1, 2 * halved.high - 1)


def sign_flip_p(differences: Sequence[float]) -> float:
    """Return the two-sided p of the paired permutation test.

    It is exact for up to 13 differences that are not zero, and 9,999 seeded draws beyond.
    """
    from scipy.stats import permutation_test

    nonzero = np.array([difference for difference in differences if abs(difference) > 1e-12])
    if len(nonzero) < 2:
        return 1.0
    result = permutation_test(
        (nonzero,),
        # Rounded, so that sums which differ only by floating-point error count as ties.
        lambda values, axis: np.abs(values.sum(axis)).round(9),
        permutation_type="samples",
        alternative="greater",
        batch=1000,
        rng=0,
    )
    return float(result.pvalue)


def welch_p(ours: Sequence[float], theirs: Sequence[float]) -> float | None:
    """Return the two-sided p of Welch's t-test; None without a spread to go by."""
    from scipy.stats import ttest_ind

    if min(len(ours), len(theirs)) < 2 or variance(ours) + variance(theirs) < 1e-24:
        return None
    with warnings.catch_warnings(action="ignore"):  # SciPy warns if one side's seeds all agree.
        return float(ttest_ind(ours, theirs, equal_var=False).pvalue)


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


def bootstrap_draws(count: int) -> np.ndarray:
    """Return seeded resamples of the indices below `count`, one in each row."""
    return np.random.default_rng(0).integers(count, size=(_BOOTSTRAP_DRAWS, count))


def _with_interval(value: float, resampled: Sequence[float]) -> dict[str, float]:
    low, high = np.nanpercentile(resampled, [2.5, 97.5])
    return {"value": float(value), "low": float(low), "high": float(high)}


def over_traces(
    statistic: Callable[[np.ndarray], float], count: int, groups: Groups = None
) -> dict[str, float]:
    """Return `statistic` of all `count` traces, with a percentile bootstrap interval.

    It takes the indices of traces, and gives NaN where it is undefined. The traces of one
    question, a group, are drawn together.
    """
    units = groups or np.arange(count)[:, None]
    draws = (np.concatenate([units[i] for i in draw]) for draw in bootstrap_draws(len(units)))
    with warnings.catch_warnings(action="ignore"):
        return _with_interval(statistic(np.arange(count)), list(map(statistic, draws)))


def ratio(parts: np.ndarray, wholes: np.ndarray, groups: Groups = None) -> dict[str, float]:
    """Return Σ parts / Σ wholes, given one of each for every trace. A group is drawn whole."""
    if groups:
        parts, wholes = np.array([(parts[each].sum(), wholes[each].sum()) for each in groups]).T
    draws = bootstrap_draws(len(parts))
    with warnings.catch_warnings(action="ignore"):
        return _with_interval(
            parts.sum() / wholes.sum(), parts[draws].sum(1) / wholes[draws].sum(1)
        )


def mean_over_groups(values: np.ndarray, groups: Groups = None) -> dict[str, float]:
    """Return the mean of the values that are not NaN. Those of a group are resampled together."""
    parts = [values[group] for group in groups] if groups else values[:, None]
    known = [part[~np.isnan(part)] for part in parts if not np.isnan(part).all()]
    if not known:
        return {"value": np.nan, "low": np.nan, "high": np.nan, "n": 0}
    sizes = np.array([len(part) for part in known])
    return ratio(np.array([part.sum() for part in known]), sizes) | {"n": int(sizes.sum())}


def spearman(
    a: Sequence[np.ndarray], b: Sequence[np.ndarray], groups: Groups = None
) -> dict[str, float]:
    """Return ρ over all segments. `p_value` takes them for independent, and so is too small."""
    from scipy import stats

    pairs = [np.stack(pair)[:, np.isfinite(pair).all(axis=0)] for pair in zip(a, b, strict=True)]

    def rho(chosen: np.ndarray) -> float:
        return np.corrcoef(stats.rankdata(np.hstack([pairs[i] for i in chosen]), axis=1))[0, 1]

    pooled = np.hstack(pairs)
    with warnings.catch_warnings(action="ignore"):
        p_value = float(stats.spearmanr(*pooled).pvalue)
    return over_traces(rho, len(pairs), groups) | {"p_value": p_value, "n": pooled.shape[1]}


def area(scores: np.ndarray, correct: np.ndarray) -> float:
    """Return the chance that a right trace scores above a wrong one. Ties count a half."""
    return (np.sign(scores[correct, None] - scores[~correct]).mean() + 1) / 2


def auc(scores: np.ndarray, correct: np.ndarray, groups: Groups = None) -> dict[str, float]:
    """Return the area under the ROC curve, over the traces that have a score."""
    known = np.isfinite(scores)
    found = over_traces(
        lambda i: area(scores[i[known[i]]], correct[i[known[i]]]), len(scores), groups
    )
    return found | {"n": int(known.sum())}
