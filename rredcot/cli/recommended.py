"""What `+recipe=recommended` selects.

Training takes the fitted baseline and the supervised term, and single traces take `subgoals`.
The choice is made before a run stores its config, so that the config names the parts that ran.
"""

import logging
from collections.abc import Iterable

from rredcot.cli.overrides import named_keys
from rredcot.credit.method import FOR_SINGLE_TRACES, IN_TRAINING
from rredcot.errors import RredcotError
from rredcot.rollout.backends import VllmAsync
from rredcot.runs.identity import as_config, resolved_target
from rredcot.settings import Raw, dotted

log = logging.getLogger(__name__)

# The names of `IN_TRAINING`'s parts in conf/.
_CHOICES = {"segmenter": "lines", "estimator": "numbers", "sigma": "baseline"}
_NO_SUPERVISED_TERM = {"supervised_weight": 0.0, "supervised_tokenwise": False}
# The supervised term's weight, and the longest length limit with which it was measured.
_WEIGHT, _MEASURED_LIMIT = 0.1, 128
_REWARDS_OF_ANSWERS = {
    "rredcot.grading.rewards.Verifier",
    "rredcot.grading.rewards.OpenRs",
    "rredcot.credit.reward.Probability",
}


def with_recommended_parts(raw: Raw, choices: Raw, overrides: Iterable[str]) -> tuple[Raw, Raw]:
    """Return the config and its choices, with what `+recipe=recommended` selects for this task.

    A segmenter, estimator or rule that the user or an experiment has chosen stays. A key that
    either has set goes to the one that runs, and is refused if that has no such key.
    """
    raw, choices, named = dict(raw), dict(choices), named_keys(overrides)
    if "baseline_in_training" not in raw:
        return raw, choices
    if not _keeps_supervised_term(raw, named):
        raw["objective"] = raw["objective"] | _NO_SUPERVISED_TERM
    if not raw.pop("baseline_in_training") or _is_of_single_traces(raw):
        return raw, choices
    for group in IN_TRAINING:
        is_named = group in named or f"{group}._target_" in named
        if not is_named and _class_of(group, raw) is type(FOR_SINGLE_TRACES[group]):
            raw[group] = _part_in_training(group, raw[group], named)
            choices[group] = _CHOICES[group]
    return raw, choices


def with_recommended_weight(resolved: Raw) -> Raw:
    """Return the config with a number in place of `objective.supervised_weight=auto`.

    Dr. GRPO divides the policy's loss by the length limit. Under a long limit the supervised term
    would drown out the reward, so its weight falls in the same proportion.
    """
    objective = resolved.get("objective", {})
    if objective.get("supervised_weight") != "auto":
        return resolved
    weight, limit = _WEIGHT, resolved["trainer"].get("max_completion_length")
    if objective.get("loss_type") == "dr_grpo" and isinstance(limit, int | float):
        weight *= _MEASURED_LIMIT / max(limit, _MEASURED_LIMIT)
    return resolved | {"objective": objective | {"supervised_weight": weight}}


def log_recommended_parts(resolved: Raw, choices: Raw) -> None:
    """Say what `+recipe=recommended` has selected, if the run uses it."""
    if "recommended" in (choices.get("recipe"), choices.get("arm")):
        parts = [f"{group}={choices.get(group)}" for group in _CHOICES]
        if resolved["task"] == "train":
            weight = resolved["objective"].get("supervised_weight")
            parts.append(f"objective.supervised_weight={weight}")
        log.info("For this task, +recipe=recommended selects %s.", " ".join(parts))


def _keeps_supervised_term(raw: Raw, named: list[str]) -> bool:
    """Return whether the user has asked for the term, or else whether it suits the run.

    It teaches one turn that ends in a marked answer. Tools need several turns, and a reward of the
    user's own may ask for another form. The asynchronous trainer has no such term.
    """
    weight = raw["objective"].get("supervised_weight")
    if weight != "auto" or "objective.supervised_weight" in named:
        return bool(weight)
    rewards = {value for key, value in dotted(raw.get("reward", {})) if key.endswith("_target_")}
    is_synchronous = _class_of("rollout", raw) is not VllmAsync
    trains_on_one_turn = raw["task"] == "train" and not raw.get("environment")
    return trains_on_one_turn and is_synchronous and not rewards.isdisjoint(_REWARDS_OF_ANSWERS)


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
