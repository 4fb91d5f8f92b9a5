"""Moved to `rredcot.runs`. This file goes once nothing imports it."""

from rredcot.runs import migrations
from rredcot.runs.identity import as_config, differences, identity, resolved_target
from rredcot.runs.identity import with_defaults as _with_defaults

__all__ = ["as_config", "differences", "identity", "resolved_target", "with_defaults"]


def with_defaults(config: dict) -> dict:
    steps = [migrations._from_version_1, migrations._from_version_2]
    for migrate in steps[config.get("config_version", 1) - 1 :]:
        migrate(config)
    return _with_defaults(config | {"config_version": migrations.CONFIG_VERSION})
