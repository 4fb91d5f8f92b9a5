"""Forwards to `training.memory`, for tasks/train.py."""

from rredcot.training.memory import Workload

__all__ = ["Workload"]
