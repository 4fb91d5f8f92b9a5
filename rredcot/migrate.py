"""All that earlier releases did differently: their configs, their presets, and their reading rules.

A config names its version in `config_version`. Releases 25e2fa2 and ca34e45 named none, and stored
only the keys that their YAML files listed.
"""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from fnmatch import fnmatchcase
from typing import Any

from rredcot.errors import RredcotError

CONFIG_VERSION = 2
# Versions of the rules for reading rows and templates, which `rredcot.data.history` describes.
FIRST_READING, SECOND_READING, CURRENT_READING = 1, 2, 3

# Each of these once had a grading timeout of its own. Now there is only `verifier.timeout`.
OWN_TIMEOUTS = {
    "rredcot.credit.estimators.mc.MonteCarlo": "grading_timeout",
    "rredcot.evaluation.evaluate.Evaluation": "grading_timeout",
    "rredcot.grading.rewards.OpenRs": "timeout",
    "rredcot.grading.rewards.Verifier": "timeout",
}
# The choices that were the defaults in version 1, and those that have taken their place.
FORMER_CHOICES = {"estimator": ("reference", "reference_neutral"), "sigma": ("l1", "l1_conserving")}
# The keys to which `model=demo` gave other values in version 1.
FORMER_DEMO_KEYS = ("model.updates",)

_STRICT = {"_target_": "rredcot.grading.grader.Grader", "timeout": 5.0}
# Keys outside any `_target_` that were added later, with what a run did without them.
_ADDED: dict[str, Any] = {
    **dict.fromkeys(["checkpoints_of", "environment", "needs_answers", "prompts_per_step"]),
    "tool_timeout": 30,
    "grade": {"extraction": "strict"},
    "plan": {},
}
# The keys that shipped experiments have changed since release 25e2fa2.
_REVISED = {
    "qwen3_4b_numina*": (
        *("estimator", "sigma", "prompts_per_step", "trainer.optim"),
        "trainer.gradient_checkpointing_kwargs",
    ),
    "r1_1p5b_open_rs*": (
        *("model.prompt.system", "model.prompt.user", "objective", "reward", "max_prompt_tokens"),
        *("prompts_per_step", "trainer.beta", "trainer.gradient_accumulation_steps"),
        *("trainer.save_total_limit", "trainer.use_bias_correction_kl"),
    ),
}


def migrate(config: dict[str, Any]) -> dict[str, Any]:
    """Return a copy in today's form, which means what the config meant to its own release.

    >>> migrate({"grade": {"timeout": 9.0}})["verifier"]["timeout"]
    9.0
    """
    version = config.get("config_version", 1)
    if version not in range(1, CONFIG_VERSION + 1):
        raise RredcotError(
            f"config_version={version!r} is not one that this release knows. If a later release "
            "wrote the config, upgrade."
        )
    config = with_former_method_defaults(config) if version == 1 else deepcopy(config)
    for key, value in _ADDED.items():
        if isinstance(value, dict) and isinstance(config.get(key), dict):
            config[key] = value | config[key]
        config.setdefault(key, deepcopy(value))
    _join_timeouts(config)
    return config | {"config_version": CONFIG_VERSION}


def with_former_method_defaults(config: dict[str, Any]) -> dict[str, Any]:
    """Return a copy in which each `Method` names the parts that version 1 gave it."""
    config = deepcopy(config)
    reference = "rredcot.credit.estimators.reference.Reference"
    for section in sections(config):
        if section.get("_target_") in ("rredcot.Method", "rredcot.credit.method.Method"):
            section.setdefault("estimator", {"_target_": reference})
            section.setdefault("sigma", {"_target_": "rredcot.credit.sigma.L1"})
    return config


def recorded_reading(record: Mapping[str, Any]) -> int:
    """`record` is a start or a resume in provenance.json. The first two releases named none."""
    return record.get("reading", SECOND_READING if "data" in record else FIRST_READING)


def revised_keys(experiment: str, record: Mapping[str, Any]) -> list[str]:
    """Return the keys that the experiment has changed since the start that `record` describes."""
    if "choices" in record:  # Release 25e2fa2 recorded none.
        return []
    return [key for name in _REVISED if fnmatchcase(experiment, name) for key in _REVISED[name]]


def sections(section: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield a config and all the mappings inside it."""
    yield section
    for value in section.values():
        if isinstance(value, dict):
            yield from sections(value)


def _join_timeouts(config: dict[str, Any]) -> None:
    """Give the config a `verifier`, whose timeout is the longest that any key has set."""
    verifier = config.setdefault("verifier", {})
    if "_target_" not in verifier:
        verifier.update(_STRICT | verifier)
    timeouts = [verifier.get("timeout"), config["grade"].pop("timeout", None)]
    for section in sections(config):
        if section.get("_target_") in OWN_TIMEOUTS:
            timeouts.append(section.pop(OWN_TIMEOUTS[section["_target_"]], None))
    changed = [timeout for timeout in timeouts if timeout not in (None, _STRICT["timeout"])]
    for timeout in changed:
        if not isinstance(timeout, int | float) or not timeout > 0:
            raise RredcotError(f"verifier.timeout is {timeout!r}. Give it in seconds, above 0.")
    if changed:
        verifier["timeout"] = max(changed)
