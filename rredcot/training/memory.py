"""Moved to `plan`."""

from rredcot.training.plan import Workload, worst_pass

__all__ = ["Workload", "worst_pass"]
