"""Controls that use no reference, which an estimator must beat to be worth its cost."""

import logging
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from rredcot.analysis.segments import Record, StudyData, segment_table
from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.estimators.numbers import mathematical_indices, with_digits
from rredcot.credit.method import Method
from rredcot.credit.scoring.probes import OWN_TOKENS
from rredcot.credit.sigma import Bounded
from rredcot.credit.trace import ScoredTrace, Trace

log = logging.getLogger(__name__)

CONTROLS = ("chance", "longest", "surprisal", "surprisal with symbols")


class Surprisal(Estimator):
    """δ is the log-probability of a segment's digits, and of its other mathematics."""

    def scored_tokens(self, trace: Trace) -> Sequence[int]:
        return mathematical_indices(trace.pieces[: trace.thinking])

    def read(self, trace: ScoredTrace, tools: Tools) -> Estimate:
        logps = np.zeros(trace.thinking)
        logps[list(self.scored_tokens(trace))] = trace.logps.get(OWN_TOKENS, 0)
        digits = with_digits(trace.pieces[: trace.thinking])
        terms = {"digits": logps * digits, "symbols": logps * ~digits}
        return Estimate({name: trace.by_segment(term) for name, term in terms.items()})


def surprisal_records(data: StudyData) -> list[Record]:
    method = Method(estimator=Surprisal(), sigma=Bounded(), token_budget=data.method.token_budget)
    return data.records("surprisal", method)


def control_table(surprisal: Sequence[Record]) -> pd.DataFrame:
    """Return the table of segments with a column for each of `CONTROLS`."""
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
    segments = segment_table(name, [r["delta"] for r in records], [r["terms"] for r in records])
    if len(segments.columns) == 2:  # A single term would only repeat δ.
        segments = segments[[name]]
    return segments.where(np.isfinite(segments).groupby("trace").transform("all"), 0)
