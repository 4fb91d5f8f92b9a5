"""Forwards to `training.command_line`, for tasks/train.py."""

from rredcot.training.command_line import DryRun

Rehearsal = DryRun
