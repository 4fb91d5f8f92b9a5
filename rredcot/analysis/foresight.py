"""How early a rollout's values tell it from its siblings of the other outcome."""

from bisect import bisect_right
from dataclasses import replace
from itertools import product
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from rredcot.analysis.controls import (
    PLAIN_ROWS,
    MethodComparison,
    control_table,
    method_table,
    surprisal_credits,
)
from rredcot.analysis.drawing import Panel
from rredcot.analysis.study import Results, StudyData
from rredcot.credit.method import Method
from rredcot.credit.rollout import all_thinking
from rredcot.credit.trace import Trace
from rredcot.errors import RredcotError
from rredcot.evaluation.statistics import area, mean_over_groups
from rredcot.models.chat import Chat
from rredcot.settings import Share, settings


@settings
class Foresight(MethodComparison):
    """The AUC within a group of Σδ, up to the last boundary within each of `shares`."""

    rollouts: Annotated[int, Field(ge=2)] = 4
    shares: Annotated[tuple[Share, ...], Field(min_length=1)] = (0.25, 0.5, 0.75, 1.0)

    @property
    def panels(self) -> list[Panel]:
        return [
            Panel(
                f"AUC within a group, after {share:.0%} of the thinking",
                by="estimator",
                rows=f"share == {share} and {PLAIN_ROWS}",
                reference=0.5,
            )
            for share in self.shares
        ]

    def measure(self, data: StudyData) -> Results:
        correct = data.correct
        mixed = [i for group in data.groups if len(set(correct[group])) == 2 for i in group]
        if not mixed:
            raise RredcotError(
                "No problem has both a right and a wrong trace, so there is no outcome to foresee. "
                "Use more rows, or problems that the model solves only sometimes."
            )
        data = data.subset(mixed)
        methods = self.methods(data)
        tables = {name: method_table(name, data.credits(name, methods[name])) for name in methods}
        controls = control_table(surprisal_credits(data))
        results = []
        for share in self.shares:
            # How many of each trace's segments end within the share.
            counts = [bisect_right(t.boundaries, share * t.thinking) - 1 for t in data.traces]
            areas: dict[str, np.ndarray] = {}
            for name, method in methods.items():
                if method.estimator.looks_ahead and share < 1 and any(counts):
                    areas |= _areas(data, _prefix_totals(data, name, method, counts, share))
                else:
                    areas |= _areas(data, _totals(tables[name], counts))
            areas |= _areas(data, _totals(controls, counts))
            for name, other in *product(areas, [""]), *product(methods, self.controls):
                difference = mean_over_groups(areas[name] - areas.get(other, 0))
                results.append({"estimator": name, "minus": other, "share": share, **difference})
        return results


def _totals(segments: pd.DataFrame, counts: list[int]) -> pd.DataFrame:
    """Return each column's sum over the first `counts` segments, with a row for each trace."""
    is_read = [segment < counts[trace] for trace, segment in segments.index]
    return segments.mul(is_read, axis=0).groupby("trace").sum()


def _prefix_totals(
    data: StudyData, name: str, method: Method, counts: list[int], share: float
) -> pd.DataFrame:
    """Return `_totals` of the first segments scored alone, so that no δ can see the ending."""
    begun = [i for i, count in enumerate(counts) if count]
    traces = [_prefix(data.traces[i], counts[i], data.tools.chat) for i in begun]
    prefixes = replace(data.subset(begun), traces=traces, scored=[])
    segments = method_table(name, prefixes.credits(name, method, f"first_{share}.jsonl"))
    return segments.groupby("trace").sum().set_axis(begun).reindex(range(len(counts)), fill_value=0)


def _prefix(trace: Trace, count: int, chat: Chat) -> Trace:
    end = trace.boundaries[count]
    rollout = replace(trace.rollout, completion_ids=trace.rollout.completion_ids[:end])
    return Trace.read(all_thinking(rollout), chat).cut_at(trace.boundaries[: count + 1])


def _areas(data: StudyData, totals: pd.DataFrame) -> dict[str, np.ndarray]:
    """Return each column's AUC within each group."""
    correct, groups = data.correct, data.groups
    return {
        name: np.array([area(column.to_numpy()[group], correct[group]) for group in groups])
        for name, column in totals.items()
    }
