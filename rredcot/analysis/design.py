"""Segmenters, cues and term weights, compared by agreement with Monte Carlo and by cost."""

import time
from copy import copy
from dataclasses import field, replace
from typing import Any

from rredcot.analysis.corpus import Corpus
from rredcot.analysis.drawing import column, dots
from rredcot.analysis.study import Results, Study
from rredcot.credit.estimators.base import Estimator
from rredcot.credit.segmenters import Segmenter
from rredcot.evaluation.statistics import spearman
from rredcot.models.chat import Cues
from rredcot.settings import settings


@settings
class Design(Study):
    """Each variant changes one thing of the run's own segmenter, cues and estimator."""

    segmenters: dict[str, Segmenter] = field(default_factory=dict)
    cues: dict[str, dict[str, Any]] = field(default_factory=dict)
    estimators: dict[str, Estimator] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for changes in self.cues.values():
            Cues(**changes)

    def measure(self, corpus: Corpus) -> Results:
        variants: dict[str, dict[str, Any]] = {"as configured": {}}
        variants |= {f"segmenter: {name}": {"segmenter": s} for name, s in self.segmenters.items()}
        for name, changes in self.cues.items():
            chat = copy(corpus.tools.chat)
            chat.cues = replace(chat.cues, **changes)
            variants[f"cues: {name}"] = {"tools": replace(corpus.tools, chat=chat)}
        variants |= {f"terms: {name}": {"estimator": e} for name, e in self.estimators.items()}
        shared = corpus.deltas(corpus.monte_carlo())
        table = []
        for name, change in variants.items():
            start = time.perf_counter()
            variant = corpus.with_other(**change)
            ours = variant.deltas(variant.estimate(name, variant.method.estimator))
            seconds = time.perf_counter() - start
            tokens = variant.probe_tokens
            recut = "segmenter" in change
            mc = variant.deltas(variant.monte_carlo(f"mc, {name}")) if recut else shared
            cost = {"probe_tokens": tokens / len(ours), "seconds": seconds / len(ours)}
            table.append({"variant": name, **spearman(ours, mc, corpus.groups), **cost})
        return table

    def draw(self, table: Results, figure: Any) -> None:
        figure.set_figheight(1.2 + 0.28 * len(table))
        left, middle, right = figure.subplots(1, 3, sharey=True, width_ratios=[2, 1, 1])
        dots(left, table, column(table, "variant"))
        left.axvline(0, color="grey", linestyle=":")
        left.set_xlabel("Spearman ρ with MC, 95% interval over traces")
        middle.barh(range(len(table)), column(table, "probe_tokens"), height=0.6)
        middle.set_xlabel("probe tokens a trace")
        right.barh(range(len(table)), [1000 * row["seconds"] for row in table], height=0.6)
        right.set_xlabel("milliseconds a trace")
