"""Studies that compare methods, and the controls that a method must beat to be worth its cost."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import field
from typing import ClassVar

import numpy as np
import pandas as pd

from rredcot.analysis.study import Record, Study, StudyData, segment_table
from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.estimators.numbers import mathematical, with_digits
from rredcot.credit.method import Method
from rredcot.credit.scoring.probes import OWN_TOKENS
from rredcot.credit.sigma import Bounded
from rredcot.credit.trace import ScoredTrace, Trace
from rredcot.settings import settings

log = logging.getLogger(__name__)

# A query for the results that are no paired difference, and no term of an estimator.
PLAIN_ROWS = "minus == '' and not estimator.str.contains(': ')"


@settings
class MethodComparison(Study):
    """A study that measures `others` beside the run's own method, and all against `controls`."""

    others: dict[str, Method] = field(default_factory=dict)

    # These use no reference. `control_table` has a column for each.
    controls: ClassVar[Sequence[str]] = ("chance", "longest", "surprisal", "surprisal with symbols")

    def __post_init__(self) -> None:
        for name in self.controls:
            if name in self.others:
                raise ValueError(f"'{name}' is the name of a control; rename it in `others`")

    def check(self) -> None:
        for method in self.others.values():
            method.estimator.check()

    def methods(self, data: StudyData) -> dict[str, Method]:
        """Return the methods by name, with the run's own first."""
        name = data.method_name
        if name in self.others:
            name += " (this run's)"
        return {name: data.method, **self.others}


class Surprisal(Estimator):
    """δ is the log-probability of a segment's digits, and of its other mathematics."""

    def scored_tokens(self, trace: Trace) -> Sequence[int]:
        return np.flatnonzero(mathematical(trace.thinking_pieces)).tolist()

    def read(self, trace: ScoredTrace, tools: Tools) -> Estimate:
        logps = np.zeros(trace.thinking)
        logps[list(self.scored_tokens(trace))] = trace.logps.get(OWN_TOKENS, 0)
        digits = with_digits(trace.thinking_pieces)
        terms = {"digits": logps * digits, "symbols": logps * ~digits}
        return Estimate({name: trace.by_segment(term) for name, term in terms.items()})


def surprisal_credits(data: StudyData) -> list[Record]:
    method = Method(estimator=Surprisal(), sigma=Bounded(), token_budget=data.method.token_budget)
    return data.credits("surprisal", method)


def control_table(surprisal: Sequence[Record]) -> pd.DataFrame:
    """Return the table of segments with a column for each control."""
    segments = method_table("surprisal", surprisal)
    lengths = np.concatenate([np.diff(record["boundaries"]) for record in surprisal])
    return pd.DataFrame(
        {
            "chance": 0.0,
            "longest": -lengths,
            # The digits alone find errors better than all the mathematics does.
            "surprisal": segments.get("surprisal: digits", segments["surprisal"]),
            "surprisal with symbols": segments["surprisal"],
        }
    )


def method_table(name: str, records: Sequence[Record]) -> pd.DataFrame:
    """Return a method's table of segments, to be held against the controls.

    A trace without δ gets zeros, as `chance` does, so that all are scored on the same traces.
    """
    missing = Counter(r["fallback"] for r in records if r["fallback"] not in (None, "negligible"))
    if missing:
        log.warning("%s has no δ for some traces, which count as guesses: %s.", name, dict(missing))
    segments = segment_table(name, records)
    if len(segments.columns) == 2:  # A single term would only repeat δ.
        segments = segments[[name]]
    return segments.where(np.isfinite(segments).groupby("trace").transform("all"), 0)
