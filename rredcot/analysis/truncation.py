"""How many Monte Carlo rollouts a shorter limit would cut off."""

import numpy as np

from rredcot.analysis.drawing import Panel
from rredcot.analysis.study import Results, Study, StudyData
from rredcot.credit.estimators.mc import MonteCarlo
from rredcot.evaluation.statistics import ratio
from rredcot.settings import Count, settings


@settings
class Truncation(Study):
    """The share of continuations that are longer than each of `points` limits.

    Ready-made values hold no lengths, so this study always samples.
    """

    points: Count = 32

    panels = (Panel("Share of continuations lost to a limit in tokens", by="rollouts", x="limit"),)

    def measure(self, data: StudyData) -> Results:
        records = data.estimates("mc", MonteCarlo(samples=self.continuations))
        sampled = [i for i, record in enumerate(records) if "continuations" in record]
        rollouts = [records[i]["continuations"] for i in sampled]
        groups = data.subset(sampled).groups
        # One that met the horizon is lost at any limit.
        lengths = [np.where(r["truncated"], np.inf, r["lengths"]) for r in rollouts]
        correct = [x[np.array(r["correct"], bool)] for x, r in zip(lengths, rollouts, strict=True)]
        longest = max(np.max(r["lengths"]) for r in rollouts)
        results = []
        for name, traces in {"all": lengths, "correct": correct}.items():
            counts = np.array([each.size for each in traces])
            for limit in np.unique(np.linspace(0, longest, self.points + 1).round()):
                lost = np.array([(each > limit).sum() for each in traces])
                share = ratio(lost, counts, groups)
                results.append({"rollouts": name, "limit": int(limit), **share})
        return results
