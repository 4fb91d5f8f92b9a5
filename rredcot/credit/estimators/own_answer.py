"""The answer term on the rollout's own final answer, which needs no reference."""

from dataclasses import replace
from typing import ClassVar, Literal, TypeVar

from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.estimators.reference import Reference
from rredcot.credit.scoring.probes import Query
from rredcot.credit.trace import ScoredTrace, Trace
from rredcot.grading.extract import extract_answer
from rredcot.models.chat import Chat
from rredcot.settings import settings

AnyTrace = TypeVar("AnyTrace", bound=Trace)


@settings
class OwnAnswer(Estimator):
    """δ_t = R_t − R_{t−1}, as in `Reference`, with the rollout's own answer as the reference."""

    answer_mean: bool = False
    space: Literal["log", "probability"] = "log"

    signed: ClassVar[bool] = False
    looks_ahead: ClassVar[bool] = True

    def queries(self, trace: Trace, chat: Chat) -> list[Query]:
        return self._answer_term().queries(_with_own_answer(trace), chat)

    def read(self, trace: ScoredTrace, tools: Tools) -> Estimate:
        estimate = self._answer_term().read(_with_own_answer(trace), tools)
        return estimate if estimate.terms else Estimate(fallback="no_answer")

    def _answer_term(self) -> Reference:
        return Reference(solution_weight=0, answer_mean=self.answer_mean, space=self.space)


def _with_own_answer(trace: AnyTrace) -> AnyTrace:
    answer = extract_answer(trace.reply, thinking_open=trace.reply_is_prefilled)
    return replace(trace, rollout=replace(trace.rollout, answer=answer or "", other_answers=()))
