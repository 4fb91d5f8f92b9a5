"""No redistribution."""

from rredcot.credit.estimators.base import Estimator
from rredcot.settings import settings


@settings
class NoEstimator(Estimator):
    """Plain GRPO: nothing is segmented or scored, and every token gets A."""
