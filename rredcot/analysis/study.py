"""The interface of a study, and the table of segments on which the studies stand.

That table is a DataFrame with a row for each segment, indexed by `trace` and `segment`. An
estimator's δ is the column with its name, and each term of δ is a column "name: term".
"""

import time
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from tqdm import tqdm

from rredcot.analysis.drawing import Panel
from rredcot.credit.assigner import CreditAssigner
from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.estimators.mc import MonteCarlo
from rredcot.credit.method import Method
from rredcot.credit.rollout import Rollout
from rredcot.credit.sigma import L1
from rredcot.credit.trace import ScoredTrace, Trace
from rredcot.data.rows import Row
from rredcot.files import Journal
from rredcot.settings import Count, settings

if TYPE_CHECKING:  # Every command imports this file, and pandas is slow to import.
    from pandas import DataFrame, Series

Record = dict[str, Any]
Results = list[Record]  # The rows of results.csv.


@settings
class Study(ABC):
    """Measures something about estimators or methods on a set of traces.

    Attributes:
        continuations: How many samples from each boundary make a Monte Carlo value.
        values_column: Where every row has this column, its values are used in place of sampling.
        store: The folder in which samples are saved, for all studies to share.
        by_steps: Whether a row's steps are its segments, and all of them thinking.
        as_in_training: Whether it takes every rollout, with the run's tools and reward, and any
            method.
    """

    continuations: Count = 20
    values_column: str | None = "mc_values"
    store: str = "outputs/continuations"

    by_steps: ClassVar[bool] = False
    as_in_training: ClassVar[bool] = False

    @property
    @abstractmethod
    def panels(self) -> Sequence[Panel]:
        """What figure.png and the terminal show of the results."""

    def check(self) -> None:  # noqa: B027 (optional)
        """Raise for what is missing, before any model loads."""

    def check_rows(self, rows: Sequence[Row]) -> None:  # noqa: B027 (optional)
        """Raise for what the rows lack, before any model loads."""

    @abstractmethod
    def measure(self, data: "StudyData") -> Results:
        """Return the results. An estimate and its 95% interval are `value`, `low` and `high`."""

    def conclusions(self, results: Results) -> list[str]:
        """Return what the results say, in plain sentences."""
        return []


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
        given_values: Each trace's ready-made [character offset, Monte Carlo value] pairs, if any.
        scored: Every record that has been made, for segments.csv.
    """

    labels: list[Record]
    traces: list[Trace]
    method_name: str
    method: Method
    tools: Tools
    folder: Path
    continuations: int
    given_values: Sequence[np.ndarray] = ()
    scored: list[Record] = field(default_factory=list)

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
        return replace(self, labels=labels, traces=traces, given_values=())

    def credits(self, name: str, method: Method, file: str = "credit.jsonl") -> list[Record]:
        """Return each trace's credit at A = 1, with its cost. A stopped run resumes from `file`."""
        journal = Journal(self.folder / file, key=itemgetter("estimator", "id"))

        def is_saved(label: Record, rollout: Rollout) -> bool:
            """Under `resume=anyway`, a row may have changed since it was scored."""
            saved = journal.get((name, label["id"]), {})
            now = [list(rollout.prompt_ids), list(rollout.completion_ids), rollout.answer]
            return [saved.get(key) for key in ("prompt_ids", "completion_ids", "answer")] == now

        assigner = CreditAssigner(replace(method, segmenter=self.method.segmenter))
        # An engine is fastest when it has all the requests at once.
        batches = [range(len(self.traces))] if method.estimator.generates else self.groups
        for batch in tqdm(batches, name, leave=False, disable=None):
            todo = [i for i in batch if not is_saved(self.labels[i], self.traces[i].rollout)]
            if not todo:
                continue
            start = time.perf_counter()
            credits = assigner.assign([self.traces[i] for i in todo], [1.0] * len(todo), self.tools)
            seconds = (time.perf_counter() - start) / len(todo)
            for i, credit in zip(todo, credits, strict=True):
                record = credit.record(**self.labels[i], estimator=name, step=None, reward=None)
                probes = sum(query.probe.length for query in credit.trace.logps)
                journal.add(
                    record | {"tokens": credit.cost, "probe_tokens": probes, "seconds": seconds}
                )
        records = [journal[name, label["id"]] for label in self.labels]
        self.traces = [
            trace.cut_at(record["boundaries"])
            for trace, record in zip(self.traces, records, strict=True)
        ]
        self.scored += records
        return records

    def estimates(self, name: str, estimator: Estimator) -> list[Record]:
        """Return `credits` for an estimator alone. The run's own rule might not accept it."""
        method = replace(self.method, estimator=estimator, sigma=L1())
        return self.credits(name, method, "estimates.jsonl")

    def monte_carlo(self, name: str = "mc") -> list[Record]:
        """Return Monte Carlo `estimates`: the ready-made ones if there are any, else sampled."""
        if not self.given_values:
            return self.estimates(name, MonteCarlo(samples=self.continuations))
        records = self.estimates(name, _SegmentOnly())
        for record, pairs in zip(records, self.given_values, strict=True):
            # Each boundary takes the value whose character offset is nearest to it.
            boundaries = np.cumsum([0, *map(len, record["segments"])])
            values = pairs[np.abs(boundaries[:, None] - pairs[:, 0]).argmin(axis=1), 1]
            delta = np.diff(values)
            record |= {"values": {"mc": values}, "terms": {"mc": delta}, "delta": delta}
        return records


def segment_table(name: str, records: Sequence[Record]) -> "DataFrame":
    """Return the table of segments for one estimator's records. It has NaN where there is no δ."""
    import pandas as pd

    traces = []
    for record in records:
        terms = {f"{name}: {term}": values for term, values in record["terms"].items()}
        trace = pd.DataFrame({name: record["delta"], **terms}, dtype=float)
        traces.append(trace if terms else trace * np.nan)
    return pd.concat(traces, keys=range(len(traces)), names=["trace", "segment"])


def delta_of(records: Sequence[Record]) -> "Series":
    """Return the records' δ, as a column of the table of segments."""
    return segment_table("δ", records)["δ"]


def by_trace(column: "Series") -> list[np.ndarray]:
    """Split a column of the table of segments into an array for each trace."""
    return [values.to_numpy() for _, values in column.groupby("trace")]
