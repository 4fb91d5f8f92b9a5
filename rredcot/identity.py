"""What makes two configs the same run. Resuming, the tables and comparisons all go by it."""

from collections.abc import Mapping
from dataclasses import MISSING, Field, fields, is_dataclass
from fnmatch import fnmatchcase
from pkgutil import resolve_name
from typing import Any

from rredcot.credentials import is_secret
from rredcot.migrate import migrate, sections
from rredcot.settings import dotted

# These change where and how fast a run goes and what it reports, but not what it learns.
_FREE = (
    *("name", "output_dir", "resume", "hydra.*", "logger*", "judge*"),
    *("reward_timeout", "verifier.timeout", "eval.max_ungraded"),
    *("plan.*", "report.*", "scorer.*", "traces.*"),
    *("eval.before", "eval.curve", "eval.every", "eval.greedy", "eval.k", "eval.verifiers"),
    *("model.attention", "model.prompt.allow_solution"),
    *("rollout.batch_size", "rollout.concurrency", "rollout.group_port", "rollout.memory_share"),
    *("rollout.sleep", "rollout.url"),
    *("trainer.activation_checkpointing*", "trainer.gradient_checkpointing*"),
    *("trainer.dataloader_num_workers", "trainer.dataloader_p*", "trainer.ddp_timeout"),
    *("trainer.disable_tqdm", "trainer.log*", "trainer.report_to", "trainer.save_*"),
)
UNSET = "unset"


def identity(config: dict[str, Any]) -> dict[str, Any]:
    """Return the dotted keys that decide a run's result, whichever release wrote its config.

    A key that is null is the same as one that is not there.
    """
    return {
        key: value
        for key, value in dotted(with_defaults(config))
        if value is not None and not is_free(key) and not is_secret(key, value)
    }


def is_free(key: str) -> bool:
    return any(fnmatchcase(key, pattern) for pattern in _FREE)


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, tuple[Any, Any]]:
    """Return (old, new) for each key in which two identities differ."""
    pairs = {key: (old.get(key, UNSET), new.get(key, UNSET)) for key in [*old, *new]}
    return {key: pair for key, pair in pairs.items() if old.get(key) != new.get(key)}


def with_defaults(config: dict[str, Any]) -> dict[str, Any]:
    """Return the config in today's form, with every key of rredcot's own classes.

    A user's classes are left alone, since reading a run's folder must not import its code.
    """
    config = migrate(config)
    for section in sections(config):
        target = section.get("_target_")
        if isinstance(target, str) and target.startswith("rredcot."):
            # The run's verifier is given to the parts that take one.
            _fill(section, resolved_target(target), skipped={"verifier"})
    return config


def _fill(section: dict[str, Any], kind: object, skipped: set[str]) -> None:
    for field in fields(kind) if is_dataclass(kind) else ():
        given = section.get(field.name)
        if field.name not in section and field.name not in skipped and _has_default(field):
            section[field.name] = as_config(_default(field), field.type)
        elif isinstance(given, dict) and "_target_" not in given:
            _fill(given, field.type, set())


def resolved_target(target: str) -> object:
    try:
        return resolve_name(target)
    except (AttributeError, ImportError, ValueError):  # Building the config says what is wrong.
        return None


def _has_default(field: Field) -> bool:
    return field.default is not MISSING or field.default_factory is not MISSING


def _default(field: Field) -> object:
    return field.default if field.default_factory is MISSING else field.default_factory()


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
