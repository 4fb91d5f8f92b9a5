"""Which changes of config a run may be resumed with."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any

from rredcot.settings import dotted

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


def changes(saved: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """Return (old, new) for each dotted key that differs."""
    old, new = dict(dotted(saved)), dict(dotted(given))
    keys = [*old, *(key for key in new if key not in old and key.startswith(_OPEN))]
    pairs = {key: (old.get(key, _UNSET), new.get(key, _UNSET)) for key in keys}
    return {key: pair for key, pair in pairs.items() if pair[0] != pair[1]}


def is_free(key: str) -> bool:
    return any(fnmatchcase(key, pattern) for pattern in _FREE)
