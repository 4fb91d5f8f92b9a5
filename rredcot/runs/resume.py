"""What a run has stored of its start, and the changes that it cannot be resumed with."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from rredcot.data.rows import Rows, as_record
from rredcot.errors import RredcotError
from rredcot.files import iter_jsonl, read_json
from rredcot.identity import differences, identity
from rredcot.migrate import migrate
from rredcot.runs import ranks

STEPS = "trainer.max_steps"
_BATCH = ("trainer.per_device_train_batch_size", "trainer.gradient_accumulation_steps")
# The loss or the generation goes by micro-batches under these.
_COUNTED_IN_MICRO_BATCHES = ("steps_per_generation", "entropy_coef", "top_entropy_quantile")


def stored_config(folder: Path) -> dict[str, Any]:
    try:
        return migrate(dict(yaml.safe_load((folder / "config.yaml").read_bytes())))
    except (AttributeError, OSError, TypeError, ValueError, yaml.YAMLError):
        raise RredcotError(f"{folder / 'config.yaml'} is damaged. Restore it to resume.") from None


def starts(folder: Path) -> list[dict[str, Any]]:
    """Return the provenance of the run's start and of each resume; none if it never began."""
    if not (folder / "provenance.json").exists():
        return []
    first = read_json(folder / "provenance.json")
    return [first, *first.get("resumes", [])]


def read_whole_set(start: Mapping[str, Any]) -> bool:
    """A run that began so has shuffled the usable rows, and not all the records."""
    return "data" not in start or "fingerprint" in start["data"]


def change_in_data(folder: Path, rows: Rows) -> str | None:
    """Say how `rows` differ from those that the run in `folder` has used, if they do."""
    for saved, row in zip(iter_jsonl(folder / "rows.jsonl"), rows.kept, strict=False):
        record = as_record(row)
        if any(saved[key] != record[key] for key in ("id", "problem", "answer", "solutions")):
            return f"the row {saved['id']} of its rows.jsonl is gone, or reads differently"
    data = starts(folder)[-1].get("data", {})
    if data.get("fingerprint") not in (None, rows.about.get("fingerprint")):
        return "rows have been edited, or this release reads them differently"
    if "overlap" not in data and rows.dropped["in_benchmark"]:
        return "it began with test questions among its rows, which are now dropped"
    if not data:  # The first release recorded nothing of its rows but their traces.
        known = {(row.problem, row.answer) for row in rows.kept}
        for trace in iter_jsonl(folder / "credit.jsonl"):
            if (trace["problem"], trace["answer"]) not in known:
                return f"the row {trace['id']} of its credit.jsonl is gone, or reads differently"
    return None


def refused(saved: dict[str, Any], given: dict[str, Any]) -> dict[str, tuple[Any, Any]]:
    """Return (old, new) for each key that would make it another run.

    It may take more steps, and the same step in other micro-batches.
    """
    old, new = identity(saved), identity(given)
    changed = differences(old, new)
    allowed = [*_BATCH, "prompts_per_step"] if _is_same_step(old, new) else []
    if -1 not in changed.get(STEPS, ()):  # A run in epochs takes its rows in another order.
        allowed.append(STEPS)
    return {key: pair for key, pair in changed.items() if key not in allowed}


def _is_same_step(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    by_micro_batches = any(f"trainer.{key}" in old for key in _COUNTED_IN_MICRO_BATCHES)
    if by_micro_batches or old.get("objective.loss_type") == "bnpo":
        return False
    return _rollouts(old) == _rollouts(new)


def _rollouts(config: Mapping[str, Any]) -> int | None:
    size, steps = (config.get(key, 1) for key in _BATCH)
    if config.get("prompts_per_step") and steps == 1:
        return config["prompts_per_step"] * config["trainer.num_generations"]
    if isinstance(size, int) and isinstance(steps, int):
        return size * steps * ranks.count()
    return None
