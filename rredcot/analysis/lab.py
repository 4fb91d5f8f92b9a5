"""The traces that a study looks at, and the estimators that it runs on them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.estimators.mc import MonteCarlo
from rredcot.credit.method import Method
from rredcot.credit.segmenters import Segmenter
from rredcot.credit.trace import Trace
from rredcot.errors import RredcotError

if TYPE_CHECKING:
    from rredcot.credit.scoring.scorer import Scorer

_AT_ONCE = 8  # traces


class _Boundaries(Estimator):
    def read(self, trace: Trace, tools: Tools) -> Estimate:
        return Estimate()


@dataclass
class Lab:
    """`given` holds each trace's ready-made values, if all have some.

    `series` collects every δ that is computed, as a tidy table of its own.
    """

    ids: list[str]
    traces: list[Trace]
    correct: np.ndarray
    segmenter: Segmenter
    estimator: Estimator
    scorer: "Scorer"
    tools: Tools
    continuations: int
    given: Sequence[Any] | None = None
    series: list[dict[str, Any]] = field(default_factory=list)

    def __post_init__(self) -> None:
        # Cut once, so that every estimator sees the same segments.
        method = Method(segmenter=self.segmenter, estimator=_Boundaries())
        method.estimate(self.traces, self.scorer, self.tools)

    def with_other(self, **changes: Any) -> "Lab":
        """Return a lab on the same traces, cut anew."""
        return replace(self, traces=[replace(trace) for trace in self.traces], **changes)

    def estimate(self, name: str, estimator: Estimator) -> list[Estimate]:
        estimates: list[Estimate] = []
        size = len(self.traces) if estimator.generates else _AT_ONCE
        for start in tqdm(range(0, len(self.traces), size), name, leave=False, disable=None):
            traces = self.traces[start : start + size]
            method = Method(estimator=estimator)
            estimates += method.estimate(traces, self.scorer, self.tools, segmented=True)
        self._keep(name, estimates)
        return estimates

    def monte_carlo(self, name: str = "mc") -> list[Estimate]:
        if self.given is None:
            return self.estimate(name, MonteCarlo(samples=self.continuations))
        values = map(values_at_boundaries, self.traces, self.given)
        estimates = [Estimate.from_values({"mc": each}) for each in values]
        self._keep(name, estimates)
        return estimates

    def deltas(self, estimates: Sequence[Estimate], term: str | None = None) -> list[np.ndarray]:
        """Return each trace's δ, or one term of it; NaN where there is none."""
        found = []
        for trace, estimate in zip(self.traces, estimates, strict=True):
            terms = [values for name, values in estimate.terms.items() if term in (None, name)]
            found.append(np.sum(terms, axis=0) if terms else np.full(len(trace.segments), np.nan))
        return found

    def _keep(self, name: str, estimates: Sequence[Estimate]) -> None:
        for trace_id, correct, estimate in zip(self.ids, self.correct, estimates, strict=True):
            self.series += [
                {"id": trace_id, "correct": bool(correct), "estimator": name, "term": term}
                | {"segment": t, "delta": float(delta)}
                for term, deltas in estimate.terms.items()
                for t, delta in enumerate(deltas, start=1)
            ]


def check_given(name: str, given: Any) -> None:
    try:
        pairs = np.array(given, dtype=float)
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if pairs.shape[1:] != (2,) or not np.isfinite(pairs).all() or not (pairs >= 0).all():
        raise RredcotError(
            f"The values of row {name} are not a list of [character offset, value]. Correct them, "
            "or set analysis.values_column=null to sample values."
        )


def values_at_boundaries(trace: Trace, given: Sequence[Sequence[float]]) -> np.ndarray:
    """Give each boundary the value whose character offset is nearest to it."""
    offsets, values = np.array(given, dtype=float).T
    at = np.cumsum([0, *map(len, trace.segments)])
    return values[np.abs(at[:, None] - offsets).argmin(axis=1)]
