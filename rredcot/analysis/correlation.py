"""How RREDCoT, Monte Carlo, leave-one-out and gradient agree, towards the end of a trace."""

from itertools import combinations

import pandas as pd

from rredcot.analysis.drawing import Panel
from rredcot.analysis.study import Results, Study, StudyData, by_trace, delta_of
from rredcot.credit.estimators.gradient import Gradient
from rredcot.credit.estimators.loo import LeaveOneOut
from rredcot.evaluation.statistics import spearman
from rredcot.settings import Share, settings


@settings
class Correlation(Study):
    """Spearman's ρ between each two estimators, over the last `shares` of each trace's segments."""

    shares: tuple[Share, ...] = (0.2, 0.4, 0.6, 0.8, 1.0)

    panels = (Panel("Spearman ρ over the last share of each trace", "pair", "share", reference=0),)

    def measure(self, data: StudyData) -> Results:
        segments = pd.DataFrame(
            {
                "RREDCoT": delta_of(data.estimates("rredcot", data.method.estimator)),
                "MC": delta_of(data.monte_carlo()),
                "LOO": delta_of(data.estimates("loo", LeaveOneOut())),
                "gradient": delta_of(data.estimates("gradient", Gradient())),
            }
        )
        traces = segments.groupby("trace")
        share_after = traces.cumcount(ascending=False) / traces.transform("size")
        results = []
        for a, b in combinations(segments, 2):
            for share in self.shares:
                last = segments[share_after < share]
                rho = spearman(by_trace(last[a]), by_trace(last[b]), data.groups)
                results.append({"pair": f"{a} and {b}", "share": share, **rho})
        return results
