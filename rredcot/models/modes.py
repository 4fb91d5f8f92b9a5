"""Moved to `model`."""

from rredcot.models.model import evaluating  # noqa: F401
