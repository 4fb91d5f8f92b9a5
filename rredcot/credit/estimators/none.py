"""No redistribution."""

from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.trace import ScoredTrace
from rredcot.settings import settings


@settings
class NoEstimator(Estimator):
    """Plain GRPO: nothing is scored, and every token gets A. Only a baseline adds to that."""

    def read(self, trace: ScoredTrace, tools: Tools) -> Estimate:
        return Estimate()
