"""The answer term on the rollout's own final answer, which needs no reference."""

from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np

from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.estimators.reference import (
    answer_probe,
    describe,
    describe_lead_ins,
    log_value,
    rounding,
)
from rredcot.credit.scoring.probes import Probe, Query
from rredcot.credit.trace import ScoredTrace, Trace
from rredcot.grading.extract import extract_answer
from rredcot.models.chat import Chat
from rredcot.settings import settings


@settings
class OwnAnswer(Estimator):
    answer_mean: bool = False
    space: Literal["log", "probability"] = "log"

    signed: ClassVar[bool] = False
    looks_ahead: ClassVar[bool] = True

    def queries(self, trace: Trace, chat: Chat) -> list[Query]:
        probe = _probe(trace, chat)
        return trace.queries(probe) if probe else []

    def read(self, trace: ScoredTrace, tools: Tools) -> Estimate:
        probe = _probe(trace, tools.chat)
        if probe is None:
            return Estimate(fallback="no_answer")
        logps = trace.token_logps(probe)
        r = log_value(logps, self.answer_mean)
        values = {"answer": r if self.space == "log" else np.exp(r)}
        probes = {"answer": describe(probe, logps)}
        found = Estimate.from_values(values, probes=probes, **describe_lead_ins(trace))
        noise = rounding(probe, trace.rounding, self.answer_mean) if self.space == "log" else 0.0
        return replace(found, noise=noise)


def _probe(trace: Trace, chat: Chat) -> Probe | None:
    answer = extract_answer(trace.reply, thinking_open=trace.reply_is_prefilled)
    return answer_probe(chat, answer, trace.in_tags) if answer else None
