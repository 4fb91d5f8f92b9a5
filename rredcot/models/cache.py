"""Moved to `locate`."""

from rredcot.models.locate import cached_folder  # noqa: F401
