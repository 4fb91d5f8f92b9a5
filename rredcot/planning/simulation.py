"""Forwards to `training.memory`, for tasks/train.py."""

from rredcot.training.memory import worst_pass

__all__ = ["worst_pass"]
