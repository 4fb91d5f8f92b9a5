"""Stored configs of earlier releases, in today's form.

A config names its version in `config_version`. Version 1 named none, and stored only the keys that
its YAML files listed.
"""

import re
from collections.abc import Iterator
from copy import deepcopy
from typing import Any

from rredcot.errors import RredcotError

CONFIG_VERSION = 3

# In version 1 each of these had a grading timeout of its own.
_OWN_TIMEOUTS = {
    "rredcot.credit.estimators.mc.MonteCarlo": "grading_timeout",
    "rredcot.evaluation.evaluate.Evaluation": "grading_timeout",
    "rredcot.grading.rewards.OpenRs": "timeout",
    "rredcot.grading.rewards.Verifier": "timeout",
}
_STRICT = {"_target_": "rredcot.grading.grader.Grader", "timeout": 5.0}
# By version: the keys that the next one added, with what a run did without them.
_ADDED: dict[int, dict[str, Any]] = {
    1: {
        "checkpoints_of": None,
        "environment": None,
        "needs_answers": None,
        "prompts_per_step": None,
        "tool_timeout": 30,
        "plan": {},
        "verifier": _STRICT,
    },
    2: {"reward_timeout": None},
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
    config = deepcopy(config)
    if version == 1 and "needs_answers" not in config:  # Release 25e2fa2 had no such key.
        _keep_braces_as_typed(config.get("model", {}).get("prompt", {}))
    for earlier in range(version, CONFIG_VERSION):
        config = deepcopy(_ADDED[earlier]) | config
    if version == 1:
        config["grade"] = {"extraction": "strict"} | config.get("grade", {})
        _name_method_parts(config)
        _join_timeouts(config)
    if version < 3:  # The fitted baseline stored a rule's key, which it never read.
        for section in sections(config):
            if section.get("_target_") == "rredcot.credit.baseline.Baseline":
                section.pop("min_norm", None)
    return config | {"config_version": CONFIG_VERSION}


def sections(section: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield a config and all the mappings inside it."""
    yield section
    for value in section.values():
        if isinstance(value, dict):
            yield from sections(value)


def _keep_braces_as_typed(prompt: dict[str, Any]) -> None:
    """The first release filled only `{problem}` in the user's message."""
    text = f"{prompt.get('system')} {prompt.get('user', '').replace('{problem}', '')}"
    if re.search(r"\{\w", text):
        prompt["fill_columns"] = False


def _name_method_parts(config: dict[str, Any]) -> None:
    """Write out the parts that a `Method` had by default in version 1."""
    reference = "rredcot.credit.estimators.reference.Reference"
    for section in sections(config):
        if section.get("_target_") in ("rredcot.Method", "rredcot.credit.method.Method"):
            section.setdefault("estimator", {"_target_": reference})
            section.setdefault("sigma", {"_target_": "rredcot.credit.sigma.L1"})


def _join_timeouts(config: dict[str, Any]) -> None:
    """Give the verifier the longest of the timeouts that were changed."""
    timeouts = [config["grade"].pop("timeout", None)]
    for section in sections(config):
        if section.get("_target_") in _OWN_TIMEOUTS:
            timeouts.append(section.pop(_OWN_TIMEOUTS[section["_target_"]], None))
    changed = [timeout for timeout in timeouts if timeout not in (None, _STRICT["timeout"])]
    if changed:
        config["verifier"]["timeout"] = max(changed)
