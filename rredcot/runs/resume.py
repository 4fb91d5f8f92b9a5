"""Which changes of config a run may be resumed with."""

import logging
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import yaml

from rredcot.errors import RredcotError
from rredcot.settings import dotted

log = logging.getLogger(__name__)

# These change where and how fast a run goes and what it reports, but not what it learns.
_FREE = (
    "name",
    "output_dir",
    "resume",
    "logger*",
    "judge*",
    "report.*",
    "scorer.*",
    "traces.*",
    "eval.every",
    "eval.k",
    "model.attention",
    "rollout.batch_size",
    "rollout.concurrency",
    "rollout.group_port",
    "rollout.memory_share",
    "rollout.sleep",
    "rollout.url",
    "trainer.dataloader_*",
    "trainer.ddp_timeout",
    "trainer.disable_tqdm",
    "trainer.gradient_checkpointing*",
    "trainer.log*",
    "trainer.max_steps",
    "trainer.save_*",
)
# Sections whose keys come and go by the user's hand. Elsewhere a new key is a new release's.
_OPEN = ("trainer.", "rollout.engine.", "model.template_kwargs.", "eval.benchmarks.")
_UNSET = "unset"
# Choices that a shipped experiment has changed: the earlier one, and the key that tells it.
_REVISED = {
    ("estimator", "reference_neutral"): ("reference", "opening", ""),
    ("sigma", "l1_conserving"): ("l1", "_target_", "rredcot.credit.sigma.L1"),
}


def stored_config(folder: Path) -> dict[str, Any]:
    try:
        return dict(yaml.safe_load((folder / "config.yaml").read_bytes()))
    except (OSError, TypeError, ValueError, yaml.YAMLError):
        raise RredcotError(f"{folder / 'config.yaml'} is damaged. Restore it to resume.") from None


def keep_earlier_choices(
    raw: dict[str, Any], choices: dict[str, Any], overrides: Iterable[str]
) -> None:
    """Let a run go on as it began where its experiment has changed since, and its command not."""
    folder = Path(str(raw["output_dir"])).expanduser()
    if not raw["resume"] or not (folder / "config.yaml").exists():
        return
    saved = stored_config(folder)
    named = {override.lstrip("+~").split("=")[0] for override in overrides}
    for (group, new), (old, key, value) in _REVISED.items():
        unnamed = choices.get(group) == new and not {group, f"{group}.{key}"} & named
        if unnamed and saved.get(group, {}).get(key, value) == value:
            log.warning("This run began with %s=%s, and keeps it.", group, old)
            raw[group][key], choices[group] = value, old


def changes(saved: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """Return (old, new) for each dotted key that differs."""
    old, new = dict(dotted(saved)), dict(dotted(given))
    keys = [*old, *(key for key in new if key not in old and key.startswith(_OPEN))]
    pairs = {key: (old.get(key, _UNSET), new.get(key, _UNSET)) for key in keys}
    return {key: pair for key, pair in pairs.items() if pair[0] != pair[1]}


def is_free(key: str) -> bool:
    return any(fnmatchcase(key, pattern) for pattern in _FREE)
