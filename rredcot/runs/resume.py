"""Which changes of config a run may be resumed with."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import yaml

from rredcot.data.history import CURRENT_READING, FIRST_READING, SECOND_READING
from rredcot.errors import RredcotError
from rredcot.files import read_json
from rredcot.migrate import migrate
from rredcot.runs import ranks
from rredcot.settings import dotted

# These change where and how fast a run goes and what it reports, but not what it learns.
_FREE = (
    "name",
    "output_dir",
    "resume",
    "logger*",
    "judge*",
    "plan.*",
    "report.*",
    "scorer.*",
    "traces.*",
    "eval.every",
    "eval.k",
    "eval.verifiers",
    "model.attention",
    "model.prompt.allow_solution",
    "rollout.batch_size",
    "rollout.concurrency",
    "rollout.group_port",
    "rollout.memory_share",
    "rollout.sleep",
    "rollout.url",
    "trainer.activation_checkpointing*",
    "trainer.dataloader_*",
    "trainer.ddp_timeout",
    "trainer.disable_tqdm",
    "trainer.gradient_checkpointing*",
    "trainer.log*",
    "trainer.max_steps",
    "trainer.save_*",
)
# Sections whose keys come and go by the user's hand. Elsewhere a new key is a new release's.
_OPEN = (
    "environment",
    "prompts_per_step",
    "trainer.",
    "rollout.engine.",
    "model.template_kwargs.",
    "eval.benchmarks.",
)
_UNSET = "unset"
_BATCH = ("trainer.per_device_train_batch_size", "trainer.gradient_accumulation_steps")


def stored_config(folder: Path) -> dict[str, Any]:
    try:
        return migrate(dict(yaml.safe_load((folder / "config.yaml").read_bytes())))
    except (AttributeError, OSError, TypeError, ValueError, yaml.YAMLError):
        raise RredcotError(f"{folder / 'config.yaml'} is damaged. Restore it to resume.") from None


def reading_of(folder: Path, *, resume: bool = True) -> int:
    """Return the version of the rules by which the run in `folder` reads its rows and templates."""
    path = folder / "provenance.json"
    if not resume or not path.exists():
        return CURRENT_READING
    reading = recorded_reading(read_json(path))
    if reading > CURRENT_READING:
        raise RredcotError(f"A later release of rredcot began the run in {folder}. Upgrade.")
    return reading


def recorded_reading(record: Mapping[str, Any]) -> int:
    """`record` is a start or a resume in provenance.json. The first two releases named none."""
    return record.get("reading", SECOND_READING if "data" in record else FIRST_READING)


def changes(saved: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """Return (old, new) for each dotted key that differs."""
    old, new = dict(dotted(saved)), dict(dotted(given))
    keys = [*old, *(key for key in new if key not in old and key.startswith(_OPEN))]
    pairs = {key: (old.get(key, _UNSET), new.get(key, _UNSET)) for key in keys}
    newly_null = (_UNSET, None)
    return {key: pair for key, pair in pairs.items() if pair[0] != pair[1] and pair != newly_null}


def refused(saved: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """Return the changes that would make it another run."""
    free = [*_FREE, *((*_BATCH, "prompts_per_step") if _same_step(saved, given) else ())]
    changed = changes(saved, given)
    # A run in epochs takes its rows in another order than one in steps.
    if -1 in changed.get("trainer.max_steps", ()):
        free.remove("trainer.max_steps")
    return {k: pair for k, pair in changed.items() if not any(fnmatchcase(k, p) for p in free)}


def _same_step(saved: Mapping[str, Any], given: Mapping[str, Any]) -> bool:
    """Whether a step is the same, though its micro-batches may differ."""
    old, new = dict(dotted(saved)), dict(dotted(given))
    counted_in_them = ("steps_per_generation", "entropy_coef", "top_entropy_quantile")
    if old.get("objective.loss_type") == "bnpo" or any(
        f"trainer.{k}" in old for k in counted_in_them
    ):
        return False
    return _rollouts(old) == _rollouts(new)


def _rollouts(config: Mapping[str, Any]) -> Any:
    size, steps = (config.get(key, 1) for key in _BATCH)
    if config.get("prompts_per_step") and steps == 1:
        return config["prompts_per_step"] * config["trainer.num_generations"]
    return (
        size * steps * ranks.count() if isinstance(size, int) and isinstance(steps, int) else None
    )
