"""`+recipe=recommended`, which is the fitted baseline in training and `subgoals` for single traces.

The choice is made before a run stores its config, so that the config names the parts that ran.
"""

import logging
from collections.abc import Iterable

from rredcot.cli.overrides import named_keys
from rredcot.credit.method import FOR_SINGLE_TRACES, IN_TRAINING
from rredcot.errors import RredcotError
from rredcot.runs.identity import as_config, resolved_target
from rredcot.settings import Raw

log = logging.getLogger(__name__)

# The names of `IN_TRAINING`'s parts in conf/.
_CHOICES = {"segmenter": "lines", "estimator": "numbers", "sigma": "baseline"}


def with_recommended_parts(raw: Raw, choices: Raw, overrides: Iterable[str]) -> tuple[Raw, Raw]:
    """Return the config and its choices, with what `+recipe=recommended` selects for this task.

    A segmenter, estimator or rule that the user or an experiment has chosen stays. A key that
    either has set goes to the one that runs, and is refused if that has no such key.
    """
    raw, choices, named = dict(raw), dict(choices), named_keys(overrides)
    if not raw.pop("baseline_in_training", False) or _is_of_single_traces(raw):
        return raw, choices
    for group in IN_TRAINING:
        is_named = group in named or f"{group}._target_" in named
        if not is_named and _class_of(group, raw) is type(FOR_SINGLE_TRACES[group]):
            raw[group] = _part_in_training(group, raw[group], named)
            choices[group] = _CHOICES[group]
    return raw, choices


def log_recommended_parts(choices: Raw) -> None:
    """Say what `+recipe=recommended` has selected, if the run uses it."""
    if "recommended" in (choices.get("recipe"), choices.get("arm")):
        parts = " ".join(f"{group}={choices.get(group)}" for group in _CHOICES)
        log.info("For this task, +recipe=recommended selects %s.", parts)


def _part_in_training(group: str, given: Raw, named: list[str]) -> Raw:
    """Return the baseline's part for `group`, with the keys that were set in `given`."""
    defaults, part = as_config(FOR_SINGLE_TRACES[group]), as_config(IN_TRAINING[group])
    for key, value in given.items():
        if f"{group}.{key}" not in named and value == defaults.get(key):
            continue
        if key in defaults and key not in part:
            raise RredcotError(
                f"+recipe=recommended trains with {group}={_CHOICES[group]}, which has no key "
                f"{group}.{key}. Leave it out, or train with +recipe=subgoals."
            )
        part[key] = value
    return part


def _is_of_single_traces(raw: Raw) -> bool:
    if raw["task"] == "analysis":
        return not getattr(_class_of("analysis", raw), "as_in_training", False)
    return raw["task"] == "credit"


def _class_of(group: str, raw: Raw) -> object:
    return resolved_target(raw.get(group, {}).get("_target_", ""))
