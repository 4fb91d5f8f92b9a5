"""Bringing a config that was written for an earlier release into today's form."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

from rredcot.errors import RredcotError

_STRICT = {"_target_": "rredcot.grading.grader.Grader", "timeout": 5.0}
_REFERENCE = "rredcot.credit.estimators.reference.Reference"
# Each of these once had a grading timeout of its own. Now there is only `verifier.timeout`.
_OWN_TIMEOUTS = {
    "rredcot.credit.estimators.mc.MonteCarlo": "grading_timeout",
    "rredcot.evaluation.evaluate.Evaluation": "grading_timeout",
    "rredcot.grading.rewards.OpenRs": "timeout",
    "rredcot.grading.rewards.Verifier": "timeout",
}


def migrate(config: dict[str, Any]) -> dict[str, Any]:
    """Return a copy with a `verifier`, whose timeout is the longest that any key has set.

    >>> migrate({"grade": {"timeout": 9.0}})["verifier"]["timeout"]
    9.0
    """
    config = deepcopy(config)
    config.setdefault("tool_timeout", 30)
    verifier = config.setdefault("verifier", {})
    if "_target_" not in verifier:
        verifier.update(_STRICT | verifier)
    timeouts = [verifier.get("timeout"), config.get("grade", {}).pop("timeout", None)]
    for section in _sections(config):
        if section.get("_target_") == _REFERENCE:  # The first release had no opening.
            section.setdefault("opening", "")
        if section.get("_target_") in _OWN_TIMEOUTS:
            timeouts.append(section.pop(_OWN_TIMEOUTS[section["_target_"]], None))
    changed = [timeout for timeout in timeouts if timeout not in (None, _STRICT["timeout"])]
    for timeout in changed:
        if not isinstance(timeout, int | float) or not timeout > 0:
            raise RredcotError(f"verifier.timeout is {timeout!r}. Give it in seconds, above 0.")
    if changed:
        verifier["timeout"] = max(changed)
    return config


def with_former_method_defaults(config: dict[str, Any]) -> dict[str, Any]:
    """Return a copy in which each `Method` names the parts that the first two releases gave it."""
    config = deepcopy(config)
    for section in _sections(config):
        if section.get("_target_") in ("rredcot.Method", "rredcot.credit.method.Method"):
            section.setdefault("estimator", {"_target_": _REFERENCE})
            section.setdefault("sigma", {"_target_": "rredcot.credit.sigma.L1"})
    return config


def _sections(section: dict[str, Any]) -> Iterator[dict[str, Any]]:
    yield section
    for value in section.values():
        if isinstance(value, dict):
            yield from _sections(value)
