"""The paper's probability reward, which is the scorer's R_T and needs no verifier."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from rredcot.credit.estimators.reference import answer_probe
from rredcot.credit.scoring.probes import Query
from rredcot.credit.trace import ScoredTrace, Trace
from rredcot.models.chat import Chat
from rredcot.settings import settings


@settings
class Probability:
    """How likely the reference answer is after the whole thinking.

    `log` is the summed log-probability, `product` the probability itself, and `mean` RLPR's
    mean token probability. `RREDCoTTrainer` supplies `answer_logps`.
    """

    form: Literal["log", "product", "mean"] = "log"

    def __call__(
        self, answer_logps: Sequence[np.ndarray | None], **kwargs: object
    ) -> list[float | None]:
        return [None if logps is None else self._reward(logps) for logps in answer_logps]

    def _reward(self, logps: np.ndarray) -> float:
        if self.form == "mean":
            return float(np.exp(logps).mean())
        return float(logps.sum() if self.form == "log" else np.exp(logps.sum()))


def final_answer_queries(trace: Trace, chat: Chat) -> list[Query]:
    """Return the queries for R_T, which this reward and the reference estimator both read."""
    answers = filter(None, trace.rollout.answers)
    return [trace.queries(answer_probe(chat, each, trace.in_tags))[-1] for each in answers]


def final_answer_logps(trace: ScoredTrace, chat: Chat) -> np.ndarray | None:
    """Return the token log-probabilities of the likeliest reference answer, if there is any."""
    found = [trace.logps[query] for query in final_answer_queries(trace, chat)]
    return max(found, key=np.sum, default=None)
