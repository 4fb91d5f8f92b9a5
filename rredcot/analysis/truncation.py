"""How many Monte Carlo rollouts a shorter limit would cut off."""

from typing import Any

import numpy as np

from rredcot.analysis.corpus import Corpus
from rredcot.analysis.drawing import band, where
from rredcot.analysis.study import Results, Study
from rredcot.credit.estimators.mc import MonteCarlo
from rredcot.evaluation.statistics import ratio
from rredcot.settings import Count, settings


@settings
class Truncation(Study):
    """Ready-made values hold no lengths, so this study always samples."""

    points: Count = 32

    def measure(self, corpus: Corpus) -> Results:
        estimates = corpus.estimate("mc", MonteCarlo(samples=self.continuations))
        rollouts = [e.details["continuations"] for e in estimates if not e.fallback]
        groups = corpus.only([i for i, e in enumerate(estimates) if not e.fallback]).groups
        # One that met the horizon is lost at any limit.
        lengths = [np.where(r["truncated"], np.inf, r["lengths"]) for r in rollouts]
        correct = [x[np.array(r["correct"], bool)] for x, r in zip(lengths, rollouts, strict=True)]
        longest = max(np.max(r["lengths"]) for r in rollouts)
        return [
            {"rollouts": name, "limit": int(limit)}
            | ratio(
                np.array([(x > limit).sum() for x in group]),
                np.array([x.size for x in group]),
                groups,
            )
            for name, group in {"all": lengths, "correct": correct}.items()
            for limit in np.unique(np.linspace(0, longest, self.points + 1).round())
        ]

    def draw(self, table: Results, figure: Any) -> None:
        figure.set_figwidth(5.5)
        axes = figure.subplots()
        band(axes, where(table, rollouts="all"), "limit", label="of all rollouts")
        band(axes, where(table, rollouts="correct"), "limit", label="of the correct ones")
        axes.set(xlabel="limit on a continuation (tokens)", ylabel="share lost", ylim=(0, 1.02))
        axes.set_title("Monte Carlo rollouts lost to truncation")
        axes.legend()
