"""Segmenters, cues and term weights, compared by agreement with Monte Carlo and by cost."""

from collections.abc import Iterator
from copy import copy
from dataclasses import field, replace
from statistics import fmean
from typing import Any

from rredcot.analysis.drawing import Panel
from rredcot.analysis.study import Results, Study, StudyData, by_trace, delta_of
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

    panels = (
        Panel("Spearman ρ with Monte Carlo", by="variant", reference=0),
        Panel("Probe tokens a trace", by="variant", value="probe_tokens", reference=0),
        Panel("Seconds a trace", by="variant", value="seconds", reference=0),
    )

    def __post_init__(self) -> None:
        for changes in self.cues.values():
            Cues(**changes)  # Raises for an unknown cue.

    def measure(self, data: StudyData) -> Results:
        shared = data.monte_carlo()
        results = []
        for name, variant, estimator in self._variants(data):
            ours = variant.estimates(name, estimator)
            # Other segments need Monte Carlo values of their own.
            mc = shared if variant.method is data.method else variant.monte_carlo(f"mc, {name}")
            rho = spearman(by_trace(delta_of(ours)), by_trace(delta_of(mc)), data.groups)
            costs = {key: fmean(each[key] for each in ours) for key in ("probe_tokens", "seconds")}
            results.append({"variant": name, **rho, **costs})
        return results

    def _variants(self, data: StudyData) -> Iterator[tuple[str, StudyData, Estimator]]:
        own = data.method.estimator
        yield "as configured", data, own
        for name, segmenter in self.segmenters.items():
            uncut = [trace.uncut() for trace in data.traces]
            method = replace(data.method, segmenter=segmenter)
            yield f"segmenter: {name}", replace(data, traces=uncut, method=method), own
        for name, changes in self.cues.items():
            chat = copy(data.tools.chat)
            chat.cues = replace(chat.cues, **changes)
            yield f"cues: {name}", replace(data, tools=replace(data.tools, chat=chat)), own
        for name, estimator in self.estimators.items():
            yield f"terms: {name}", data, estimator
