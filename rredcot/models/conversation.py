"""Moved to `transcript`."""

from rredcot.models.transcript import render  # noqa: F401
