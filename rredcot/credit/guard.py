"""Noticing when credit is an artefact of the estimator or the rule."""

import logging
from collections import deque
from collections.abc import Mapping

import numpy as np

from rredcot.credit.method import Method

log = logging.getLogger(__name__)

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
            "Method.recommended() with no part changed, and check your model with task=analysis "
            "analysis=gradient.",
            ", and ".join(faults),
        )

    def _faults(self) -> list[str]:
        if self.method.sigma.causal:  # Whatever δ is, it cannot bias a baseline.
            return []
        faults = []
        # A rule that adds δ to the advantage is meant to outweigh a small one.
        kinds = () if self.method.sigma.acts_without_advantage else ("rewarded", "punished")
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
