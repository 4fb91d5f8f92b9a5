"""The `credit/…` metrics of a batch, and the guard that warns when they show an artefact."""

import logging
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence

import numpy as np

from rredcot.credit.baseline import Baseline
from rredcot.credit.ranks import Ranks
from rredcot.credit.sigma import Credit, Rule

log = logging.getLogger(__name__)

_FALLBACKS = (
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
# These are logged even where they are 0.
_COUNTS = ["scored", "rewarded", "punished", "no_solution", "tokens"]
_COUNTS += [f"fallback/{reason}" for reason in _FALLBACKS]
_EXTREMES = {"sigma_max": np.max, "sigma_min": np.min, "max_token_weight": np.max}


def batch_metrics(credits: Sequence[Credit], ranks: Ranks) -> dict[str, float]:
    """Return the `credit/…` metrics: counts, extremes, and means over rollouts."""
    values = defaultdict(list, {name: [0.0] for name in _COUNTS})
    for numbers in ranks.gather([_numbers_of(credit) for credit in credits]):
        for name, value in numbers.items():
            values[name].append(value)
    metrics = {}
    for name in sorted(values):
        if name in _COUNTS or name.startswith("fallback/"):
            metrics[f"credit/{name}"] = float(round(sum(values[name])))
        else:
            metrics[f"credit/{name}"] = float(_EXTREMES.get(name, np.mean)(values[name]))
    return metrics


def _numbers_of(credit: Credit) -> dict[str, float]:
    sigma, sizes = credit.sigma, np.abs(credit.delta)
    numbers = {"tokens": credit.cost, "no_solution": credit.estimate.details.get("no_solution", 0)}
    if credit.estimate.terms:
        numbers |= {"scored": 1, "segments": len(sizes)}
    if credit.fallback:
        return numbers | {f"fallback/{credit.fallback}": 1}
    numbers |= {
        "sigma_max": sigma.max(),
        "sigma_min": sigma.min(),
        "sigma_sum": sigma.sum(),
        "nonuniformity": np.abs(sigma - credit.share).sum(),
        "max_token_weight": np.abs(credit.token_advantages).max() / (abs(credit.advantage) or 1),
        "coverage": credit.trace.own.sum() / credit.trace.loss_mask.sum(),
    }
    if credit.advantage:
        kind = "rewarded" if credit.advantage > 0 else "punished"
        numbers |= {kind: 1, "reversed": credit.is_reversed, f"reversed_{kind}": credit.is_reversed}
    if len(sizes) > 1 and sizes.any():
        numbers["first_segment_share"] = sizes[0] / sizes.sum()
    return numbers


class Guard:
    """Reads the metrics of the latest 10 steps, and gives each of its two warnings once."""

    def __init__(self, rule: Rule | Baseline) -> None:
        self.rule = rule
        self._has_warned = self._has_warned_of_references = False
        self._recent: deque[Mapping[str, float]] = deque(maxlen=10)

    def observe(self, metrics: Mapping[str, float]) -> None:
        self._recent.append(metrics)
        if metrics.get("credit/fallback/no_reference") and not self._has_warned_of_references:
            self._has_warned_of_references = True
            log.warning("Some rows have no reference answer. Their credit is uniform, as in GRPO.")
        faults = self._faults()
        # Whatever δ is, it cannot bias a baseline.
        if faults and not self._has_warned and not self.rule.causal:
            self._has_warned = True
            log.warning(
                "The credit looks like an artefact: %s. Use +recipe=recommended or "
                "Method.recommended(), and check your model with task=analysis analysis=gradient.",
                ", and ".join(faults),
            )

    def _faults(self) -> list[str]:
        faults = []
        for kind in "rewarded", "punished":
            share = self._mean(f"reversed_{kind}", among=kind)
            # A rule that adds δ to the advantage is meant to outweigh a small one.
            if share > 0.5 and not self.rule.acts_without_advantage:
                faults.append(f"{share:.0%} of the {kind} rollouts are reversed on their thinking")
        share = self._mean("first_segment_share")
        if share > 0.4 and share * self._mean("segments") > 2:  # And twice an even share.
            faults.append(f"the first segment holds {share:.0%} of all |δ|")
        return faults

    def _mean(self, name: str, among: str = "scored") -> float:
        """Return the mean over recent rollouts, or 0 while there are fewer than 4."""
        steps = [step for step in self._recent if f"credit/{name}" in step]
        counts = [step[f"credit/{among}"] for step in steps]
        if sum(counts) < 4:
            return 0.0
        return float(np.average([step[f"credit/{name}"] for step in steps], weights=counts))
