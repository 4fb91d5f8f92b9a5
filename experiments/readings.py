"""Both readings of the paper's estimator, for little more than the cost of one."""

from dataclasses import replace

from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.estimators.reference import Reference
from rredcot.credit.scoring.probes import Query
from rredcot.credit.trace import ScoredTrace, Trace
from rredcot.models.chat import Chat
from rredcot.settings import settings


@settings
class Both(Estimator):
    """δ is `estimator=reference`'s. Its terms are `neutral`'s δ, and what the opening does."""

    neutral: Reference

    def queries(self, trace: Trace, chat: Chat) -> list[Query]:
        bare = replace(self.neutral, opening="")
        return [*bare.queries(trace, chat), *self.neutral.queries(trace, chat)]

    def read(self, trace: ScoredTrace, tools: Tools) -> Estimate:
        bare = replace(self.neutral, opening="").read(trace, tools)
        neutral = sum(self.neutral.read(trace, tools).terms.values())
        terms = {"neutral": neutral, "opening": sum(bare.terms.values()) - neutral}
        return replace(bare, terms=terms)
