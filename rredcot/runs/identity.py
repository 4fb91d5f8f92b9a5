"""What makes two configs the same run. Resuming, the tables and comparisons all go by it."""

import re
from dataclasses import MISSING, fields, is_dataclass
from pkgutil import resolve_name
from typing import Any

from rredcot.runs.credentials import is_secret
from rredcot.settings import Raw, dotted

STEPS = "trainer.max_steps"

# These keys change where and how fast a run goes and what it reports, but not what it learns.
_FREE = [
    r"name|output_dir|resume|reward_timeout|verifier\.timeout",
    r"(export|hydra|judge|logger|plan|report|scorer|traces)(\..*)?",
    r"eval\.(before|curve|every|greedy|k|max_ungraded|verifiers)",
    r"model\.(attention|prompt\.allow_solution)",
    r"rollout\.(batch_size|concurrency|group_port|memory_share|sleep|url|.*_gpus)",
    r"trainer\.(activation|gradient)_checkpointing.*",
    r"trainer\.dataloader_(num_workers|p.*)",
    r"trainer\.(ddp_timeout|disable_tqdm|log.*|report_to|save_.*)",
]


def identity(config: Raw) -> Raw:
    """Return the dotted keys that decide a run's result. One that is null counts as absent."""
    return {
        key: value
        for key, value in dotted(with_defaults(config))
        if value is not None and not is_free(key) and not is_secret(key, value)
    }


def is_free(key: str) -> bool:
    return any(re.fullmatch(pattern, key) for pattern in _FREE)


def differences(old: Raw, new: Raw) -> dict[str, tuple]:
    """Return (old, new) for each key in which two identities differ."""
    changed = [key for key in old | new if old.get(key) != new.get(key)]
    return {key: (old.get(key, "unset"), new.get(key, "unset")) for key in changed}


def with_defaults(section: Raw, kind: object = None) -> Raw:
    """Return a copy with every key of rredcot's own classes. `kind` is the section's declared one.

    A user's classes are left alone, since reading a run's folder must not import its code.
    """
    if target := section.get("_target_"):
        kind = resolved_target(target) if str(target).startswith("rredcot.") else None
    section, types = dict(section), {}
    for field in fields(kind) if is_dataclass(kind) else ():
        types[field.name] = field.type
        default = field.default if field.default_factory is MISSING else field.default_factory()
        # A part that takes a verifier is given the run's.
        if default is not MISSING and field.name != "verifier":
            section.setdefault(field.name, as_config(default, field.type))
    for name, value in section.items():
        if isinstance(value, dict):
            section[name] = with_defaults(value, types.get(name))
    return section


def resolved_target(target: str) -> object:
    try:
        return resolve_name(target)
    except (AttributeError, ImportError, ValueError):  # Building the config says what is wrong.
        return None


def as_config(value: Any, declared: object = None) -> Any:
    """Return a value as YAML holds it. One of another class than `declared` names its class."""
    if isinstance(value, list | tuple):
        return [as_config(item) for item in value]
    if isinstance(value, dict):
        return {key: as_config(item) for key, item in value.items()}
    if not is_dataclass(value):
        return value
    kind = type(value)
    named = {} if kind is declared else {"_target_": f"{kind.__module__}.{kind.__qualname__}"}
    return named | {f.name: as_config(getattr(value, f.name), f.type) for f in fields(value)}
