"""Segmenters, cues and term weights, compared by agreement with Monte Carlo and by cost."""

import time
from collections.abc import Iterator
from copy import copy
from dataclasses import field, replace
from typing import Any

from rredcot.analysis.drawing import Panel
from rredcot.analysis.segments import StudyData, by_trace
from rredcot.analysis.study import Results, Study
from rredcot.credit.estimators.base import Estimator
from rredcot.credit.segmenters import Segmenter
from rredcot.credit.sigma import L1
from rredcot.credit.trace import ScoredTrace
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
        shared = data.monte_carlo_delta()
        count = len(data.traces)
        results = []
        for name, variant in self._variants(data):
            start = time.perf_counter()
            estimates = variant.estimates(name, variant.method.estimator)
            seconds = time.perf_counter() - start
            scored = [trace for trace in variant.traces if isinstance(trace, ScoredTrace)]
            tokens = sum(query.probe.length for trace in scored for query in trace.logps)
            ours = variant.table(name, estimates)[name]
            # Other segments need Monte Carlo values of their own.
            is_recut = variant.method.segmenter is not data.method.segmenter
            mc = variant.monte_carlo_delta(f"mc, {name}") if is_recut else shared
            rho = spearman(by_trace(ours), by_trace(mc), data.groups)
            results.append(
                {"variant": name, **rho, "probe_tokens": tokens / count, "seconds": seconds / count}
            )
        return results

    def _variants(self, data: StudyData) -> Iterator[tuple[str, StudyData]]:
        method = replace(data.method, sigma=L1())  # This rule accepts any estimator.
        yield "as configured", copy(data)
        for name, segmenter in self.segmenters.items():
            uncut = [trace.uncut() for trace in data.traces]
            changed = replace(method, segmenter=segmenter)
            yield f"segmenter: {name}", replace(data, traces=uncut, method=changed)
        for name, changes in self.cues.items():
            chat = copy(data.tools.chat)
            chat.cues = replace(chat.cues, **changes)
            yield f"cues: {name}", replace(data, tools=replace(data.tools, chat=chat))
        for name, estimator in self.estimators.items():
            yield f"terms: {name}", replace(data, method=replace(method, estimator=estimator))
