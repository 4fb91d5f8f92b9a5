"""Statistics with 95% bootstrap intervals over traces, since a trace's segments are dependent."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np

_RESAMPLES = 1000

Groups = Sequence[Sequence[int]] | None


def over_traces(
    statistic: Callable[[np.ndarray], float], count: int, groups: Groups = None
) -> dict[str, float]:
    """`statistic` takes the indices of traces, and gives NaN where it is undefined.

    The traces of one question, a group, are drawn together.
    """
    units = [np.array(group) for group in groups] if groups else np.arange(count)[:, None]
    picks = np.random.default_rng(0).integers(len(units), size=(_RESAMPLES, len(units)))
    draws = (np.concatenate([units[i] for i in pick]) for pick in picks)
    with warnings.catch_warnings(action="ignore"):
        low, high = np.nanpercentile([statistic(draw) for draw in draws], [2.5, 97.5])
        return {"value": float(statistic(np.arange(count))), "low": float(low), "high": float(high)}


def ratio(parts: np.ndarray, wholes: np.ndarray, groups: Groups = None) -> dict[str, float]:
    """Return Σ parts / Σ wholes, given one of each for every trace."""
    return over_traces(lambda i: parts[i].sum() / wholes[i].sum(), len(parts), groups)


def mean_over_groups(values: np.ndarray, groups: Groups = None) -> dict[str, float]:
    """Return the mean of the values that are not NaN. Those of a group are resampled together."""
    parts = [values[list(group)] for group in groups] if groups else values[:, None]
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
    known = np.isfinite(scores)
    found = over_traces(
        lambda i: area(scores[i[known[i]]], correct[i[known[i]]]), len(scores), groups
    )
    return found | {"n": int(known.sum())}
