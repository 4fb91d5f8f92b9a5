"""Leave-one-out attribution: the pointwise mutual information of a segment and all later ones."""

from itertools import pairwise
from typing import ClassVar

import numpy as np

from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.scoring.probes import Probe, Query
from rredcot.credit.trace import ScoredTrace, Trace
from rredcot.models.chat import Chat
from rredcot.settings import settings


@settings
class LeaveOneOut(Estimator):
    """δ_t = log p(later | prefix_t) − log p(later | prefix_{t−1}); 0 for the last segment."""

    signed: ClassVar[bool] = False
    looks_ahead: ClassVar[bool] = True

    def queries(self, trace: Trace, chat: Chat) -> list[Query]:
        """The thinking as it is, and then with each segment but the last left out."""
        thinking = tuple(trace.thinking_ids)
        cuts = [(0, 0), *pairwise(trace.boundaries[:-1])]
        return [Query(start, Probe((), thinking[end:])) for start, end in cuts]

    def read(self, trace: ScoredTrace, tools: Tools) -> Estimate:
        whole, *without = (trace.logps[query] for query in self.queries(trace, tools.chat))
        pmi = [(whole[-len(later) :] - later).sum(dtype=np.float64) for later in without]
        return Estimate({"loo": np.array([*pmi, 0.0])})
