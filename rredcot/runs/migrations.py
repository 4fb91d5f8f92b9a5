"""Reading a run's folder in today's form, whichever release wrote it.

All that today's code knows of earlier releases' folders is here. A config names its version in
`config_version`. Version 1 named none, and stored only the keys that its YAML files listed.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import yaml

from rredcot.data.rows import Rows
from rredcot.errors import RredcotError
from rredcot.files import iter_jsonl, read_json
from rredcot.runs.identity import with_defaults
from rredcot.settings import Raw

CONFIG_VERSION = 3

# In version 1 each of these had a grading timeout of its own.
_OWN_TIMEOUTS = {
    "rredcot.credit.estimators.mc.MonteCarlo": "grading_timeout",
    "rredcot.evaluation.evaluate.Evaluation": "grading_timeout",
    "rredcot.grading.rewards.OpenRs": "timeout",
    "rredcot.grading.rewards.Verifier": "timeout",
}
_DEFAULT_TIMEOUT = 5.0


def stored_config(folder: Path) -> Raw:
    """Return the run's config in today's keys, with the meaning that its own release gave it."""
    path = folder / "config.yaml"
    try:
        config = yaml.safe_load(path.read_bytes())
        version = config.get("config_version", 1)
        if version > CONFIG_VERSION:
            raise RredcotError(f"{path} was written by a newer rredcot. Upgrade to read it.")
        for migrate in [_from_version_1, _from_version_2][version - 1 :]:
            migrate(config)
    except (AttributeError, KeyError, OSError, TypeError, ValueError, yaml.YAMLError):
        raise RredcotError(f"{path} is damaged. Restore it.") from None
    return with_defaults(config | {"config_version": CONFIG_VERSION})


def _from_version_1(config: Raw) -> None:
    if "needs_answers" not in config:  # Release 25e2fa2, whose templates filled only `{problem}`.
        prompt = config["model"].get("prompt", {})
        text = f"{prompt.get('system')} {prompt.get('user', '').replace('{problem}', '')}"
        if re.search(r"\{\w", text):
            prompt["fill_columns"] = False
    for key in "checkpoints_of", "environment", "needs_answers", "prompts_per_step":
        config.setdefault(key)
    config.setdefault("plan", {})
    config["grade"].setdefault("extraction", "strict")
    config["tool_timeout"] = 30

    timeouts = [config["grade"].pop("timeout", None)]
    for target, section in _parts(config):
        if target in _OWN_TIMEOUTS:
            timeouts.append(section.pop(_OWN_TIMEOUTS[target], None))
        if target in ("rredcot.Method", "rredcot.credit.method.Method"):  # It had other defaults.
            reference = "rredcot.credit.estimators.reference.Reference"
            section.setdefault("estimator", {"_target_": reference})
            section.setdefault("sigma", {"_target_": "rredcot.credit.sigma.L1"})
    # The one verifier takes the longest of the timeouts that the user had changed.
    timeout = max(set(timeouts) - {None, _DEFAULT_TIMEOUT}, default=_DEFAULT_TIMEOUT)
    config["verifier"] = {"_target_": "rredcot.grading.grader.Grader", "timeout": timeout}


def _from_version_2(config: Raw) -> None:
    config.setdefault("reward_timeout")
    config.setdefault("sampler", {"_target_": "rredcot.training.sampler.Sampler"})
    config.setdefault("export", {})
    rewards = [target for target, _ in _parts(config["reward"])]
    ours = [target for target in rewards if target.startswith("rredcot.")]
    is_own = all(target.endswith((".Sum", ".EnvironmentReward")) for target in ours)
    if config["eval"] and config["eval"].get("by", "auto") == "auto" and is_own:
        config["eval"]["by"] = "verifier"  # `auto` took it wherever rows had answers.
    config["trainer"].setdefault("epsilon", 0.2)  # TRL's default, which is now listed.
    for target, section in _parts(config):
        if target == "rredcot.credit.baseline.Baseline":  # It stored this key, and never read it.
            section.pop("min_norm", None)


def _parts(section: Raw) -> Iterator[tuple[str, Raw]]:
    """Yield each section that has a `_target_`, with that target."""
    if "_target_" in section:
        yield str(section["_target_"]), section
    for value in section.values():
        if isinstance(value, dict):
            yield from _parts(value)


def starts(folder: Path) -> list[Raw]:
    """Return the provenance of the run's start and of each resume; none if it never began."""
    if not (folder / "provenance.json").exists():
        return []
    first = read_json(folder / "provenance.json")
    return [first, *first.get("resumes", [])]


def stored_choices(folder: Path) -> Raw:
    """Return the run's choice in each group. Release 25e2fa2 recorded them only at the end."""
    records = starts(folder)[-1:]
    if (folder / "summary.json").exists():
        records.insert(0, read_json(folder / "summary.json"))
    for record in records:
        if "choices" in record:
            return record["choices"]
    return {  # Named after their classes.
        group: re.sub(r"(?<=.)([A-Z])", r"_\1", node["_target_"].split(".")[-1]).lower()
        for group, node in stored_config(folder).items()
        if isinstance(node, dict) and "_target_" in node and group != "verifier"
    }


def began_with_other_presets(folder: Path) -> bool:
    """Whether the files in conf/ may have changed since the run began."""
    return any(start.get("config_version", 1) < CONFIG_VERSION for start in starts(folder))


def read_whole_set(start: Raw) -> bool:
    """Whether a run that began so has shuffled the usable rows, and not all the records."""
    return "data" not in start or "fingerprint" in start["data"]


def change_in_unsaved_rows(folder: Path, rows: Rows) -> str | None:
    """Say how `rows` differ from those of a run that began before rows.jsonl, as far as known."""
    data = starts(folder)[-1].get("data", {})
    if "overlap" not in data and rows.dropped["in_benchmark"]:
        return "it began with test questions among its rows, which are now dropped"
    if not data:  # Release 25e2fa2 recorded nothing of its rows but their traces.
        known = {(row.problem, row.answer) for row in rows.kept}
        for trace in iter_jsonl(folder / "credit.jsonl"):
            if (trace["problem"], trace["answer"]) not in known:
                return f"the row {trace['id']} of its credit.jsonl is gone, or reads differently"
    return None
