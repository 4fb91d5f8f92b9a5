"""Moved to `locate`."""

from rredcot.models.locate import HubError, resolve_commit  # noqa: F401
