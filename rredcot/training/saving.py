"""Moved to `checkpoints.py`."""

from rredcot.training.checkpoints import discard_checkpoints as discard_checkpoints
