"""The traces that a study looks at, and the estimators that it runs on them."""

import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from rredcot.credit.assigner import CreditAssigner
from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.estimators.mc import MonteCarlo
from rredcot.credit.method import Method
from rredcot.credit.result import Credit
from rredcot.credit.sigma import L1
from rredcot.credit.trace import ScoredTrace, Trace
from rredcot.errors import RredcotError
from rredcot.files import append_jsonl, iter_jsonl

StudyRecord = dict[str, Any]

_AT_ONCE = 8  # traces


class _Boundaries(Estimator):
    def read(self, trace: ScoredTrace, tools: Tools) -> Estimate:
        return Estimate()


@dataclass
class Corpus:
    """The first estimator to run cuts the traces, and all later ones see the same segments.

    `labels` hold each trace's `id` and what else is known of it. `given` holds ready-made values,
    if all traces have some. `series` collects every δ that is computed, as a tidy table.
    """

    labels: list[StudyRecord]
    traces: list[Trace]
    name: str
    method: Method
    tools: Tools
    folder: Path
    continuations: int
    given: Sequence[Any] | None = None
    series: list[StudyRecord] = field(default_factory=list)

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

    @property
    def probe_tokens(self) -> int:
        """The length of all the probes that the latest `estimate` scored."""
        scored = [trace for trace in self.traces if isinstance(trace, ScoredTrace)]
        return sum(query.probe.length for trace in scored for query in trace.logps)

    def only(self, chosen: Sequence[int]) -> "Corpus":
        labels, traces = [self.labels[i] for i in chosen], [self.traces[i] for i in chosen]
        return replace(self, labels=labels, traces=traces, given=None)

    def with_other(self, tools: Tools | None = None, **parts: Any) -> "Corpus":
        """Return a corpus on the same traces, which are cut anew if `parts` has a segmenter."""
        traces = [trace.uncut() if "segmenter" in parts else trace for trace in self.traces]
        method = replace(self.method, **{"sigma": L1(), **parts})
        return replace(self, traces=traces, method=method, tools=tools or self.tools)

    def estimate(self, name: str, estimator: Estimator) -> list[Estimate]:
        method = replace(self.method, estimator=estimator, sigma=L1())
        size = len(self.traces) if estimator.generates else _AT_ONCE
        credits = [
            credit
            for start in tqdm(range(0, len(self.traces), size), name, leave=False, disable=None)
            for credit in self._credit(self.traces[start : start + size], method)
        ]
        self.traces = [credit.trace for credit in credits]
        estimates = [credit.estimate for credit in credits]
        self._keep(name, [estimate.terms for estimate in estimates])
        return estimates

    def records(self, name: str, method: Method, file: str = "credit.jsonl") -> list[StudyRecord]:
        """Return each trace's credit with its cost. It is saved as it is made, for a resume."""
        path, method = self.folder / file, replace(method, segmenter=self.method.segmenter)
        done = {record["id"]: record for record in iter_jsonl(path) if record["estimator"] == name}
        for group in tqdm(self.groups, name, unit="problem", leave=False, disable=None):
            if not (todo := [i for i in group if self.labels[i]["id"] not in done]):
                continue
            start = time.perf_counter()
            credits = self._credit([self.traces[i] for i in todo], method)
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
        self._keep(name, [record["terms"] for record in records])
        return records

    def monte_carlo(self, name: str = "mc") -> list[Estimate]:
        if self.given is None:
            return self.estimate(name, MonteCarlo(samples=self.continuations))
        self.estimate(name, _Boundaries())
        values = map(values_at_boundaries, self.traces, self.given)
        estimates = [Estimate.from_values({"mc": each}) for each in values]
        self._keep(name, [estimate.terms for estimate in estimates])
        return estimates

    def deltas(self, estimates: Sequence[Estimate], term: str | None = None) -> list[np.ndarray]:
        """Return each trace's δ, or one term of it; NaN where there is none."""
        found = []
        for trace, estimate in zip(self.traces, estimates, strict=True):
            terms = [values for name, values in estimate.terms.items() if term in (None, name)]
            found.append(np.sum(terms, axis=0) if terms else np.full(len(trace.segments), np.nan))
        return found

    def _credit(self, traces: Sequence[Trace], method: Method) -> list[Credit]:
        """An earlier estimator's cuts are kept, and its scores dropped."""
        unscored = [t.cut_at(t.boundaries) if isinstance(t, ScoredTrace) else t for t in traces]
        return CreditAssigner(method).assign(unscored, [1.0] * len(traces), self.tools)

    def _keep(self, name: str, terms: Sequence[dict[str, Any]]) -> None:
        for label, each in zip(self.labels, terms, strict=True):
            self.series += [
                {"id": label["id"], "correct": label["correct"], "estimator": name, "term": term}
                | {"segment": t, "delta": float(delta)}
                for term, deltas in each.items()
                for t, delta in enumerate(np.array(deltas, dtype=float), start=1)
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
