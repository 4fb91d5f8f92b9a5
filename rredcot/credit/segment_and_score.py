"""Forwards to `credit.assigner`, for tasks/inputs.py."""

from rredcot.credit.assigner import tokens_needed

__all__ = ["tokens_needed"]
