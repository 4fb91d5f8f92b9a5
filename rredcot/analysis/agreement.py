"""Whether δ is informative: against Monte Carlo values or a reward model, and the outcome."""

from dataclasses import replace
from typing import Any

import numpy as np

from rredcot.analysis.corpus import Corpus
from rredcot.analysis.drawing import COLOURS, column, dots, where
from rredcot.analysis.study import Results, Study
from rredcot.analysis.yardstick import Deltas
from rredcot.credit.estimators.prm import ProcessReward
from rredcot.evaluation.statistics import auc, spearman
from rredcot.settings import settings


@settings
class Agreement(Study):
    """δ and its terms against Monte Carlo's, and their totals against the outcome."""

    def measure(self, corpus: Corpus) -> Results:
        ours = _our_deltas(corpus)
        return _correlations(corpus, ours, {"MC": corpus.deltas(corpus.monte_carlo())}) + _aucs(
            corpus, ours, np.sum
        )

    def draw(self, table: Results, figure: Any) -> None:
        left, right = figure.subplots(1, 2)
        for axes, measure, chance in (left, "spearman", 0), (right, "auc", 0.5):
            rows = where(table, measure=measure)
            dots(axes, rows, column(rows, "of"))
            axes.axvline(chance, color="grey", linestyle=":")
        left.set(xlabel="Spearman ρ over segments", title="Agreement, 95% intervals over traces")
        right.set(xlabel="AUC", title="Right traces against wrong ones")


@settings
class RewardModel(Agreement):
    """The same against a process reward model, with and without the answer given to it."""

    prm: ProcessReward

    def check(self) -> None:
        self.prm.check()

    def measure(self, corpus: Corpus) -> Results:
        ours = _our_deltas(corpus)
        theirs = {
            name: corpus.deltas(corpus.estimate(name, replace(self.prm, with_answer=given)))
            for name, given in {"PRM": False, "PRM with answer": True}.items()
        }
        # A step's score is no change in value, so those of a trace are averaged.
        return (
            _correlations(corpus, ours, theirs)
            + _aucs(corpus, ours, np.sum)
            + _aucs(corpus, theirs, np.mean)
            + [
                {"measure": "trace", "of": label["id"], "correct": label["correct"]}
                | {"δ": float(ours["δ"][i].sum())}
                | {name: float(each[i].mean()) for name, each in theirs.items()}
                for i, label in enumerate(corpus.labels)
            ]
        )

    def shown(self, table: Results) -> Results:
        return [row for row in table if row["measure"] != "trace"]

    def draw(self, table: Results, figure: Any) -> None:
        figure.set_figheight(6.8)
        above, below = figure.subfigures(2, 1)
        super().draw(table, above)
        for axes, name in zip(below.subplots(1, 2), ("PRM", "PRM with answer"), strict=True):
            for correct, label, colour, marker in (True, "right", 2, "o"), (False, "wrong", 1, "x"):
                rows = where(table, measure="trace", correct=correct)
                style = {"color": COLOURS[colour], "marker": marker, "label": label, "s": 16}
                axes.scatter(column(rows, name), column(rows, "δ"), **style)
            axes.set(xlabel=f"{name}: the mean of p(step is right) − ½", ylabel="Σδ")
        axes.legend()


def _our_deltas(corpus: Corpus) -> Deltas:
    estimates = corpus.estimate("rredcot", corpus.method.estimator)
    terms = dict.fromkeys(term for estimate in estimates for term in estimate.terms)
    return {"δ": corpus.deltas(estimates)} | {
        f"{t} term": corpus.deltas(estimates, t) for t in terms
    }


def _correlations(corpus: Corpus, ours: Deltas, theirs: Deltas) -> Results:
    return [
        {"measure": "spearman", "of": f"{a} and {b}", **spearman(ours[a], theirs[b], corpus.groups)}
        for b in theirs
        for a in ours
    ]


def _aucs(corpus: Corpus, deltas: Deltas, total: Any) -> Results:
    return [
        {
            "measure": "auc",
            "of": name,
            **auc(np.array([total(d) for d in each]), corpus.correct, corpus.groups),
        }
        for name, each in deltas.items()
    ]
