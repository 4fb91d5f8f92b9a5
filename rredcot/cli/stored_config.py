"""Starting from the config that a run has stored, and not from today's presets."""

import logging
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from rredcot.cli.overrides import named_keys
from rredcot.errors import RredcotError
from rredcot.files import read_json
from rredcot.identity import is_free, with_defaults
from rredcot.migrate import CONFIG_VERSION
from rredcot.runs.resume import STEPS, starts, stored_config

log = logging.getLogger(__name__)

Raw = dict[str, Any]

_MISSING: Any = object()


def config_to_run(
    raw: Raw, choices: Raw, overrides: Iterable[str], folder: Path
) -> tuple[Raw, Raw]:
    """Return the config to run and its choices. `raw` is composed, with its `${…}` unresolved."""
    named = named_keys(overrides)
    groups = set(named) & choices.keys()
    if raw.get("checkpoints_of") and not groups & {"model", "experiment"}:
        source = Path(str(raw["checkpoints_of"])).expanduser()
        if not (source / "config.yaml").exists():
            raise RredcotError(f"checkpoints_of={source} is no run's folder. Correct the path.")
        named += ["task", "name", "output_dir", "resume"]
        return _on_top_of(source, raw, choices, named)
    if not (raw["resume"] and (folder / "config.yaml").exists()):
        return raw, choices
    if _began_with_other_presets(folder):
        # Its own command would mean another run today, so the groups that it repeats do not count.
        began_with = _choices(folder)
        repeated = {group for group in groups if began_with.get(group) == choices[group]}
        groups, named = groups - repeated, [key for key in named if key not in repeated]
        if "experiment" in repeated:  # Its file is where a user asks for more steps.
            named.append(STEPS)
    if groups <= {"logger", "judge"}:
        log.info("Going on with the config in %s.", folder)
        return _on_top_of(folder, raw, choices, [*named, "output_dir", "resume"])
    return raw, choices


def check_resumable(folder: Path, overrides: Iterable[str]) -> None:
    """A command that says nothing of what to run must not start the demo in a mistyped folder."""
    named = named_keys(overrides)
    says_nothing = all(is_free(key) or key == STEPS for key in named)
    if "resume" in named and says_nothing and not (folder / "config.yaml").exists():
        raise RredcotError(
            f"{folder} holds no run to resume. Correct output_dir, or leave out `resume` to start "
            "the demo there."
        )


def _began_with_other_presets(folder: Path) -> bool:
    return _record(folder, "provenance.json").get("config_version", 1) < CONFIG_VERSION


def _on_top_of(folder: Path, raw: Raw, choices: Raw, named: list[str]) -> tuple[Raw, Raw]:
    """Return the folder's config, with the `named` keys and groups as they are in `raw`."""
    stored = _literal(with_defaults(stored_config(folder)))
    for key in named:
        stored = _with(stored, key, _get(raw, key))
    return stored, _choices(folder) | {key: choices[key] for key in named if key in choices}


def _choices(folder: Path) -> Raw:
    """A run that recorded none, and did not finish, has them named after their classes."""
    latest = (starts(folder) or [{}])[-1]
    recorded = latest | _record(folder, "summary.json")
    return recorded.get("choices") or {
        group: re.sub(r"(?<=.)([A-Z])", r"_\1", node["_target_"].split(".")[-1]).lower()
        for group, node in stored_config(folder).items()
        if isinstance(node, dict) and "_target_" in node and group != "verifier"
    }


def _record(folder: Path, name: str) -> Raw:
    return read_json(folder / name) if (folder / name).exists() else {}


def _get(config: Any, key: str) -> Any:
    for name in key.split("."):
        config = config.get(name, _MISSING) if isinstance(config, Mapping) else _MISSING
    return config


def _with(config: Any, key: str, value: Any) -> Raw:
    """Return a copy in which the dotted `key` has `value`, or is gone if that is `_MISSING`."""
    name, _, rest = key.partition(".")
    config = dict(config) if isinstance(config, Mapping) else {}
    config[name] = _with(config.get(name), rest, value) if rest else value
    return {name: value for name, value in config.items() if value is not _MISSING}


def _literal(node: Any) -> Any:
    """A stored `${`, as in a prompt's LaTeX, is text."""
    if isinstance(node, dict):
        return {key: _literal(value) for key, value in node.items()}
    if isinstance(node, list):
        return list(map(_literal, node))
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", node) if isinstance(node, str) else node
