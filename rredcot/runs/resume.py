"""Moved. This file goes once nothing imports it."""

from rredcot.runs.migrations import stored_config

__all__ = ["stored_config"]
