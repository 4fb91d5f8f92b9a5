"""Whether δ is informative: against Monte Carlo values or a reward model, and the outcome."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rredcot.analysis.drawing import Panel
from rredcot.analysis.study import Results, Study, StudyData, by_trace, delta_of, segment_table
from rredcot.credit.estimators.prm import ProcessReward
from rredcot.evaluation.statistics import auc, spearman
from rredcot.settings import settings

# Columns of the table of segments by name, each split by trace.
Columns = dict[str, list[np.ndarray]]

_PANELS = [
    Panel("Spearman ρ over segments", by="of", rows="measure == 'spearman'", reference=0),
    Panel("AUC of right traces against wrong", by="of", rows="measure == 'auc'", reference=0.5),
]


@settings
class Agreement(Study):
    """δ and its terms against Monte Carlo's, and their totals against the outcome."""

    panels = _PANELS

    def measure(self, data: StudyData) -> Results:
        ours = _delta_and_terms(data)
        theirs = {"MC": by_trace(delta_of(data.monte_carlo()))}
        return _correlations(data, ours, theirs) + _aucs(data, ours, np.sum)


@settings
class RewardModel(Study):
    """δ and its terms against a process reward model, with and without the answer given to it."""

    prm: ProcessReward

    panels = _PANELS + [
        Panel("Σδ against the mean of p(step is right) − ½", "correct", x, value="δ", style="o")
        for x in ("PRM", "PRM with answer")
    ]

    def check(self) -> None:
        self.prm.check()

    def measure(self, data: StudyData) -> Results:
        ours = _delta_and_terms(data)
        theirs = {
            name: by_trace(delta_of(data.estimates(name, replace(self.prm, with_answer=given))))
            for name, given in {"PRM": False, "PRM with answer": True}.items()
        }
        # A step's score is no change in value, so those of a trace are averaged.
        results = _correlations(data, ours, theirs)
        results += _aucs(data, ours, np.sum) + _aucs(data, theirs, np.mean)
        for i, label in enumerate(data.labels):
            point = {"measure": "trace", "of": label["id"], "correct": label["correct"]}
            means = {name: scores[i].mean() for name, scores in theirs.items()}
            results.append({**point, "δ": ours["δ"][i].sum(), **means})
        return results


def _delta_and_terms(data: StudyData) -> Columns:
    """Return the δ of the run's own estimator, and each of its terms."""
    segments = segment_table("δ", data.estimates("rredcot", data.method.estimator))
    segments.columns = segments.columns.str.replace("^δ: (.*)", r"\1 term", regex=True)
    return {name: by_trace(column) for name, column in segments.items()}


def _correlations(data: StudyData, ours: Columns, theirs: Columns) -> Results:
    return [
        {"measure": "spearman", "of": f"{a} and {b}", **spearman(ours[a], theirs[b], data.groups)}
        for b in theirs
        for a in ours
    ]


def _aucs(data: StudyData, columns: Columns, total: Callable) -> Results:
    """Return how well each column's `total` over a trace tells right traces from wrong ones."""
    return [
        {"measure": "auc", "of": name}
        | auc(np.array([total(trace) for trace in traces]), data.correct, data.groups)
        for name, traces in columns.items()
    ]
