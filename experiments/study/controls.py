"""An estimator that only a control needs. Stored runs name it by this path."""

from dataclasses import replace

import numpy as np

from rredcot.credit.estimators.base import Estimate, Tools
from rredcot.credit.estimators.reference import Reference
from rredcot.credit.trace import ScoredTrace
from rredcot.settings import settings


@settings
class Shuffled(Reference):
    """The same δ, dealt out to a trace's segments at random."""

    def read(self, trace: ScoredTrace, tools: Tools) -> Estimate:
        estimate = super().read(trace, tools)
        rng = np.random.default_rng([tools.seed, *trace.rollout.completion_ids])
        order = rng.permutation(len(trace.segments))
        terms = {name: term[order] for name, term in estimate.terms.items()}
        return replace(estimate, terms=terms, values={})
