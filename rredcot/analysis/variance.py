"""How noisy Monte Carlo values are, by number of samples and exit point."""

import numpy as np
import pandas as pd

from rredcot.analysis.drawing import Panel
from rredcot.analysis.study import Results, Study, StudyData
from rredcot.evaluation.statistics import ratio
from rredcot.settings import Count, settings


@settings
class Variance(Study):
    """The SD of a boundary's value over `resamples` draws, for each number of samples."""

    resamples: Count = 100

    panels = (
        Panel("SD of a Monte Carlo value", "exit", "samples", rows="exit == 'all'", reference=0.1),
        Panel("By exit point", "samples", "exit", rows="exit != 'all' and samples in [1, 3, 10]"),
    )

    def measure(self, data: StudyData) -> Results:
        # A row for each trace and a column for each exit point, with NaN past the trace's end.
        values = pd.DataFrame([list(each["values"].get("mc", [])) for each in data.monte_carlo()])
        known = values.notna().to_numpy()
        chances = values.fillna(0).clip(0, 1).to_numpy(float)
        rng, groups = np.random.default_rng(0), data.groups
        results = []
        for samples in range(1, self.continuations + 1):
            # Resampling verdicts of 0 and 1 is drawing from a binomial.
            means = rng.binomial(samples, chances, (self.resamples, *chances.shape)) / samples
            sd = means.std(axis=0, ddof=1) * known
            overall = ratio(sd.sum(1), known.sum(1), groups)
            results.append({"samples": samples, "exit": "all", **overall})
            results += [
                {"samples": samples, "exit": t, **ratio(sd[:, t], known[:, t], groups)}
                for t in range(chances.shape[1])
            ]
        return results
