"""`+recipe=recommended`, which is the fitted baseline in training and `subgoals` for single traces.

The choice is made before a run stores its config, so that the config names the parts that ran.
"""

import logging
from collections.abc import Iterable

from rredcot.config.overrides import named_keys
from rredcot.config.stored import Raw
from rredcot.credit.method import Method
from rredcot.credit.segmenters import ByTurn, Lines
from rredcot.identity import as_config, resolved_target
from rredcot.settings import dotted

log = logging.getLogger(__name__)

SWITCH = "baseline_in_training"
_BASELINE = Method.recommended().for_training()
_CHOICES = {"segmenter": "lines", "estimator": "numbers", "sigma": "baseline"}
_LIMIT = "max_segments"  # The baseline's segmenter takes this key too.


def with_recommended_parts(raw: Raw, choices: Raw, overrides: Iterable[str]) -> tuple[Raw, Raw]:
    """Return the config and its choices, with the baseline's parts wherever the recipe wants them.

    Keys that `subgoals` does not have, such as `sigma.tie_margin`, go to the new parts.
    """
    raw = dict(raw)
    if not raw.pop(SWITCH, False) or _is_of_single_traces(raw):
        return raw, choices
    replaced = _parts_to_replace(raw)
    if changed := _changed_keys(raw, replaced, named_keys(overrides)):
        log.warning(
            "You have set %s, so +recipe=recommended stands for +recipe=subgoals in this run, and "
            "not for the fitted baseline.",
            changed[0],
        )
        return raw, choices
    for group, part in replaced.items():
        kept = {key: value for key, value in raw[group].items() if key not in part}
        raw[group] = as_config(getattr(_BASELINE, group)) | kept
    return raw, choices | {group: _CHOICES[group] for group in replaced}


def _is_of_single_traces(raw: Raw) -> bool:
    if raw["task"] == "analysis":
        return not getattr(_class_of("analysis", raw), "as_in_training", False)
    return raw["task"] == "credit"


def _parts_to_replace(raw: Raw) -> dict[str, Raw]:
    """Return the keys, by group, that the baseline's parts have no use for, with their defaults."""
    parts = {group: as_config(getattr(Method.recommended(), group)) for group in _CHOICES}
    del parts["segmenter"][_LIMIT]
    if _class_of("segmenter", raw) in (Lines, ByTurn):
        del parts["segmenter"]
    return parts


def _changed_keys(raw: Raw, replaced: dict[str, Raw], named: list[str]) -> list[str]:
    """A key that is named counts even with its default, so that a sweep over it has one method."""
    defaults = dict(dotted(replaced)) | {"objective.max_token_weight": None}
    given = dict(dotted(raw))
    changed = [key for key in named if key in replaced or key in defaults]
    changed += [key for key, default in defaults.items() if given.get(key) != default]
    return [key.removesuffix("._target_") for key in changed]


def _class_of(group: str, raw: Raw) -> object:
    return resolved_target(raw.get(group, {}).get("_target_", ""))
