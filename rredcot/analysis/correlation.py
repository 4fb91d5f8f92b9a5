"""How RREDCoT, Monte Carlo, leave-one-out and gradient agree, towards the end of a trace."""

import math
from itertools import combinations
from typing import Any

import numpy as np

from rredcot.analysis.corpus import Corpus
from rredcot.analysis.drawing import COLOURS, band, column, distinct, where
from rredcot.analysis.study import Results, Study
from rredcot.credit.estimators.gradient import Gradient
from rredcot.credit.estimators.loo import LeaveOneOut
from rredcot.evaluation.statistics import spearman
from rredcot.settings import Share, settings


@settings
class Correlation(Study):
    """`shares` are of each trace's segments, taken from the right."""

    shares: tuple[Share, ...] = (0.2, 0.4, 0.6, 0.8, 1.0)

    def measure(self, corpus: Corpus) -> Results:
        deltas = {
            "RREDCoT": corpus.deltas(corpus.estimate("rredcot", corpus.method.estimator)),
            "MC": corpus.deltas(corpus.monte_carlo()),
            "LOO": corpus.deltas(corpus.estimate("loo", LeaveOneOut())),
            "gradient": corpus.deltas(corpus.estimate("gradient", Gradient())),
        }
        return [
            {"pair": f"{a} and {b}", "share": share}
            | spearman(_last(deltas[a], share), _last(deltas[b], share), corpus.groups)
            for a, b in combinations(deltas, 2)
            for share in self.shares
        ]

    def draw(self, table: Results, figure: Any) -> None:
        figure.set_figheight(5)
        grid = figure.subplots(2, 3, sharex=True, sharey=True)
        log_p = {id(row): np.log10(max(row["p_value"], 1e-300)) for row in table}
        floor = min(filter(np.isfinite, [-3, *log_p.values()])) * 1.05
        for i, (axes, pair) in enumerate(zip(grid.flat, distinct(table, "pair"), strict=True)):
            rows = where(table, pair=pair)
            band(axes, rows, "share", marker=".")
            axes.axhline(0, color="grey", linewidth=0.8)
            axes.set_title(pair)
            twin = axes.twinx()
            twin.plot(column(rows, "share"), [log_p[id(r)] for r in rows], "--", color=COLOURS[1])
            twin.set_ylim(floor, -floor / 30)
            twin.grid(False)
            twin.tick_params(colors=COLOURS[1], labelright=i % 3 == 2)
            if i % 3 == 2:
                twin.set_ylabel("log₁₀ p (dashed)", color=COLOURS[1])
        figure.supxlabel("share of the trace, from the right", fontsize=9)
        figure.supylabel("Spearman ρ, with 95% interval over traces", fontsize=9, color=COLOURS[0])


def _last(deltas: list[np.ndarray], share: float) -> list[np.ndarray]:
    return [delta[len(delta) - math.ceil(round(share * len(delta), 9)) :] for delta in deltas]
