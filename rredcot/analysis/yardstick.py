"""What the studies that hold estimators against controls have in common."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import field

import numpy as np

from rredcot.analysis.corpus import Corpus, StudyRecord
from rredcot.analysis.study import Study
from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.estimators.numbers import mathematical_indices, with_digits
from rredcot.credit.method import Method
from rredcot.credit.scoring.probes import OWN_TOKENS
from rredcot.credit.sigma import Bounded
from rredcot.credit.trace import ScoredTrace, Trace
from rredcot.settings import settings

log = logging.getLogger(__name__)

Deltas = dict[str, list[np.ndarray]]
CONTROLS = ("chance", "longest", "surprisal")


class Surprisal(Estimator):
    """A control with no reference: log p of a segment's digits, and of its other mathematics."""

    def scored_tokens(self, trace: Trace) -> Sequence[int]:
        return mathematical_indices(trace.pieces[: trace.thinking])

    def read(self, trace: ScoredTrace, tools: Tools) -> Estimate:
        logps = np.zeros(trace.thinking)
        logps[list(self.scored_tokens(trace))] = trace.logps.get(OWN_TOKENS, 0)
        digits = with_digits(trace.pieces[: trace.thinking])
        terms = {"digits": logps * digits, "symbols": logps * ~digits}
        return Estimate({name: trace.by_segment(term) for name, term in terms.items()})


@settings
class Yardstick(Study):
    """`others` are measured beside the run's own method, on the same segments."""

    others: dict[str, Method] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if taken := [name for name in self.others if name in CONTROLS]:
            raise ValueError(f"'{taken[0]}' is the name of a control; rename it in `others`")

    def check(self) -> None:
        for method in self.others.values():
            method.estimator.check()

    def methods(self, corpus: Corpus) -> dict[str, Method]:
        own = f"{corpus.name} (this run's)" if corpus.name in self.others else corpus.name
        return {own: corpus.method, **self.others}

    def surprisal(self, corpus: Corpus) -> list[StudyRecord]:
        control = Method(
            estimator=Surprisal(), sigma=Bounded(), token_budget=corpus.method.token_budget
        )
        return corpus.records("surprisal", control)


def deltas(name: str, records: Sequence[StudyRecord]) -> Deltas:
    """Return δ, and each of its terms if it has several. A trace without δ gets zeros."""
    if missing := Counter(
        r["fallback"] for r in records if r["fallback"] not in (None, "negligible")
    ):
        log.warning("%s has no δ for some traces, which count as guesses: %s.", name, dict(missing))
    terms = dict.fromkeys(term for record in records for term in record["terms"])
    found = {name: [_finite(record["delta"]) for record in records]}
    for term in terms if len(terms) > 1 else ():
        found[f"{name}: {term}"] = [
            _finite(record["terms"].get(term, [0] * len(record["delta"]))) for record in records
        ]
    return found


def controls(surprisal: Sequence[StudyRecord]) -> Deltas:
    """`surprisal` is that of the digits, which finds errors better than that of all tokens."""
    found = deltas("surprisal", surprisal)
    lengths = [np.diff(record["boundaries"]).astype(float) for record in surprisal]
    return {
        "chance": [0 * each for each in lengths],
        "longest": [-each for each in lengths],
        "surprisal": found.get("surprisal: digits", found["surprisal"]),
        "surprisal with symbols": found["surprisal"],
    }


def _finite(values: Sequence[float | None]) -> np.ndarray:
    array = np.array(values, dtype=float)
    return array if np.isfinite(array).all() else np.zeros(len(array))
