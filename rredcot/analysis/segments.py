"""Running estimators on a study's traces, which gives a table of segments.

That table is a DataFrame with a row for each segment, indexed by `trace` and `segment`. An
estimator's δ is the column with its name, and each term of δ is a column "name: term".
"""

import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

from rredcot.credit.assigner import CreditAssigner
from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.estimators.mc import MonteCarlo
from rredcot.credit.method import Method
from rredcot.credit.result import Credit
from rredcot.credit.sigma import L1
from rredcot.credit.trace import ScoredTrace, Trace
from rredcot.files import append_jsonl, iter_jsonl

if TYPE_CHECKING:  # Every command imports this file, and pandas is slow to import.
    from pandas import DataFrame, Series

Record = dict[str, Any]

_TRACES_AT_ONCE = 8


class _SegmentOnly(Estimator):
    """Estimates nothing, so that running it only cuts the traces into segments."""

    def read(self, trace: ScoredTrace, tools: Tools) -> Estimate:
        return Estimate()


@dataclass
class StudyData:
    """A study's traces, and the means to run estimators on them.

    The first estimator to run cuts the traces, and all later ones see the same segments.

    Attributes:
        labels: Each trace's `id`, `correct` and, if it has one, `first_error`.
        method_name: What the results call `method`, which is the run's own.
        folder: The run's folder.
        given_values: Each trace's ready-made [character offset, Monte Carlo value] pairs, or None.
        segment_rows: Every term of δ that has been computed, as the rows of segments.csv.
    """

    labels: list[Record]
    traces: list[Trace]
    method_name: str
    method: Method
    tools: Tools
    folder: Path
    continuations: int
    given_values: Sequence[Any] | None = None
    segment_rows: list[Record] = field(default_factory=list)

    @property
    def correct(self) -> np.ndarray:
        return np.array([trace.rollout.correct for trace in self.traces], dtype=bool)

    @property
    def groups(self) -> list[list[int]]:
        """The indices of each problem's traces."""
        groups = defaultdict(list)
        for i, trace in enumerate(self.traces):
            groups[trace.rollout.problem].append(i)
        return list(groups.values())

    def subset(self, indices: Sequence[int]) -> "StudyData":
        labels = [self.labels[i] for i in indices]
        traces = [self.traces[i] for i in indices]
        return replace(self, labels=labels, traces=traces, given_values=None)

    def estimates(self, name: str, estimator: Estimator) -> list[Estimate]:
        """Run `estimator` on every trace."""
        # The run's own rule might skip traces, or not accept this estimator.
        method = replace(self.method, estimator=estimator, sigma=L1())
        # An engine is fastest when it has all the requests at once.
        size = len(self.traces) if estimator.generates else _TRACES_AT_ONCE
        credits = []
        for start in tqdm(range(0, len(self.traces), size), name, leave=False, disable=None):
            credits += self._assign(self.traces[start : start + size], method)
        self.traces = [credit.trace for credit in credits]
        estimates = [credit.estimate for credit in credits]
        self._add_segment_rows(name, [estimate.terms for estimate in estimates])
        return estimates

    def monte_carlo(self, name: str = "mc") -> list[Estimate]:
        """Return Monte Carlo estimates: the ready-made ones if there are any, else sampled."""
        if self.given_values is None:
            return self.estimates(name, MonteCarlo(samples=self.continuations))
        self.estimates(name, _SegmentOnly())
        values = map(_values_at_boundaries, self.traces, self.given_values)
        estimates = [Estimate.from_values({"mc": each}) for each in values]
        self._add_segment_rows(name, [estimate.terms for estimate in estimates])
        return estimates

    def table(self, name: str, estimates: Sequence[Estimate]) -> "DataFrame":
        """Return the estimates as a table of segments. It has NaN where there is no δ."""
        terms = [estimate.terms for estimate in estimates]
        deltas = [
            sum(each.values()) if each else np.full(len(trace.segments), np.nan)
            for trace, each in zip(self.traces, terms, strict=True)
        ]
        return segment_table(name, deltas, terms)

    def delta(self, name: str, estimator: Estimator) -> "Series":
        """Run `estimator`, and return its δ as a column of the table of segments."""
        return self.table(name, self.estimates(name, estimator))[name]

    def monte_carlo_delta(self, name: str = "mc") -> "Series":
        return self.table(name, self.monte_carlo(name))[name]

    def records(self, name: str, method: Method, file: str = "credit.jsonl") -> list[Record]:
        """Return each trace's credit and its cost, as lines of `file`, from which it resumes."""
        path = self.folder / file
        method = replace(method, segmenter=self.method.segmenter)
        done = {record["id"]: record for record in iter_jsonl(path) if record["estimator"] == name}
        for group in tqdm(self.groups, name, unit="problem", leave=False, disable=None):
            todo = [i for i in group if self.labels[i]["id"] not in done]
            if not todo:
                continue
            start = time.perf_counter()
            credits = self._assign([self.traces[i] for i in todo], method)
            seconds = (time.perf_counter() - start) / len(todo)
            made = [
                credit.record(**self.labels[i], estimator=name, step=None, reward=None)
                | {"tokens": credit.cost, "seconds": seconds}
                for i, credit in zip(todo, credits, strict=True)
            ]
            append_jsonl(path, made)
            done |= {record["id"]: record for record in made}
        records = [done[label["id"]] for label in self.labels]
        self.traces = [
            trace.cut_at(record["boundaries"])
            for trace, record in zip(self.traces, records, strict=True)
        ]
        self._add_segment_rows(name, [record["terms"] for record in records])
        return records

    def _assign(self, traces: Sequence[Trace], method: Method) -> list[Credit]:
        """Return the credit at A = 1. An earlier estimator's cuts are kept, but not its scores."""
        unscored = [t.cut_at(t.boundaries) if isinstance(t, ScoredTrace) else t for t in traces]
        return CreditAssigner(method).assign(unscored, [1.0] * len(traces), self.tools)

    def _add_segment_rows(self, name: str, terms: Sequence[Mapping[str, Any]]) -> None:
        for label, each in zip(self.labels, terms, strict=True):
            self.segment_rows += [
                {"id": label["id"], "correct": label["correct"], "estimator": name, "term": term}
                | {"segment": t, "delta": float(delta)}
                for term, deltas in each.items()
                for t, delta in enumerate(np.array(deltas, dtype=float), start=1)
            ]


def segment_table(name: str, deltas: Sequence[Any], terms: Sequence[Mapping]) -> "DataFrame":
    """Return the table of segments for each trace's δ and terms."""
    import pandas as pd

    traces = [
        pd.DataFrame({name: delta} | {f"{name}: {term}": each[term] for term in each}, dtype=float)
        for delta, each in zip(deltas, terms, strict=True)
    ]
    return pd.concat(traces, keys=range(len(traces)), names=["trace", "segment"])


def by_trace(column: "Series") -> list[np.ndarray]:
    """Split a column of the table of segments into an array for each trace."""
    return [values.to_numpy() for _, values in column.groupby("trace")]


def _values_at_boundaries(trace: Trace, given: Sequence[Sequence[float]]) -> np.ndarray:
    """Give each boundary the value whose character offset is nearest to it."""
    offsets, values = np.array(given, dtype=float).T
    boundaries = np.cumsum([0, *map(len, trace.segments)])
    return values[np.abs(boundaries[:, None] - offsets).argmin(axis=1)]
