"""Moved. This file goes once nothing imports it."""

from rredcot.cli.tasks.data import audit

__all__ = ["audit"]
