"""Moved. This file goes once nothing imports it."""

from rredcot.settings import Raw

__all__ = ["Raw"]
