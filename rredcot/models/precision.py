"""Moved to `model`."""

from rredcot.models.model import cpu_has_bfloat16  # noqa: F401
