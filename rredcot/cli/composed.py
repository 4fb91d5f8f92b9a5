"""From the config that Hydra has composed to the one that runs.

First come the choices of `+recipe=recommended` and the defaults that fit the model. A resume then
starts from the config that its run has stored. Interpolations and `auto` are filled in last.
"""

import logging
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.hydra_config import HydraConfig
from hydra.errors import MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from rredcot.cli.build import MIXTURE, build
from rredcot.cli.overrides import CONF, check_choices, explain, named_keys
from rredcot.cli.recommended import (
    log_recommended_parts,
    with_recommended_parts,
    with_recommended_weight,
)
from rredcot.errors import RredcotError, did_you_mean
from rredcot.runs import migrations
from rredcot.runs.credentials import hidden
from rredcot.runs.identity import STEPS, is_free
from rredcot.settings import Raw

log = logging.getLogger(__name__)

_TASKS_THAT_SAMPLE = ("train", "eval", "credit", "analysis", "plan")
_PARTS = "'dataset.parts=[{path:a.jsonl,weight:0.7},{preset:gsm8k,weight:0.3}]'"


def job_config(cfg: DictConfig, overrides: list[str], output_dir: str) -> tuple[Raw, Raw]:
    """Return the resolved config of Hydra's current job, and the choice in each of its groups."""
    hydra, folder = HydraConfig.get(), Path(output_dir).expanduser()
    check_choices(overrides)
    named = named_keys(overrides)
    choices = {k: v for k, v in hydra.runtime.choices.items() if not k.startswith("hydra")}
    if hydra.job.config_name != "config":  # A config of the user's own counts as an experiment.
        named.append("experiment")
        choices.setdefault("experiment")
    if cfg.resume and hydra.mode is not RunMode.MULTIRUN:
        _check_resumable(folder, named)
    raw: Any = OmegaConf.to_container(cfg)
    if os.getenv("SLURM_RESTART_COUNT"):  # Slurm has requeued this very job.
        raw["resume"] = raw["resume"] or True
    OmegaConf.register_new_resolver("by_arm", _by_arm, replace=True)
    raw, choices = with_recommended_parts(raw, choices, named)
    raw = with_fitted_defaults(raw, named)
    raw, choices = _with_stored_config(raw, choices, named, folder)
    raw = with_recommended_weight(resolved(with_whole_parts(raw)))
    log_recommended_parts(raw, choices)
    return raw | {"output_dir": output_dir}, choices


def _by_arm(values: dict) -> Any:
    """`${by_arm:{grpo: 1e-6, paper: 5e-7}}` lets the arms of one sweep differ in a value."""
    chosen = HydraConfig.get().runtime.choices["arm"]
    return next(value for arm, value in values.items() if str(arm) == chosen)


def compose_config(overrides: list[str], config_dir: Path | None = None) -> Raw:
    """Return the resolved config that a new run with these overrides would have."""
    search = []
    if config_dir:
        if not config_dir.is_dir():
            raise RredcotError(f"--config-dir {config_dir} is not a folder. Correct the path.")
        search = [f"hydra.searchpath=['file://{config_dir.resolve()}']"]
    check_choices(overrides)
    with initialize_config_dir(str(CONF), version_base="1.3"):
        raw: Any = OmegaConf.to_container(compose("config", [*search, *overrides]))
        raw = with_whole_parts(raw, search)
    raw, _ = with_recommended_parts(raw, {}, overrides)
    return with_recommended_weight(resolved(with_fitted_defaults(raw, overrides)))


def with_fitted_defaults(raw: Raw, overrides: Sequence[str]) -> Raw:
    """Fit the defaults of `trainer.*` that nothing has set to the rest of an unresolved config."""
    trainer, named = dict(raw["trainer"]), named_keys(overrides)
    defaults = OmegaConf.load(CONF / "config.yaml").trainer

    def is_unset(key: str) -> bool:
        return f"trainer.{key}" not in named and trainer.get(key) == defaults[key]

    asks_for_epochs = "trainer.num_train_epochs" in named and STEPS not in named
    if "num_train_epochs" in trainer and (asks_for_epochs or is_unset("max_steps")):
        trainer["max_steps"] = -1
    if is_unset("max_completion_length") and raw["task"] in _TASKS_THAT_SAMPLE:
        model = build(resolved(raw)["model"], "model")
        model.check()
        if context := model.context_length():  # The other half is for the prompt and the probes.
            trainer["max_completion_length"] = min(defaults.max_completion_length, context // 2)
    evaluation = raw["eval"]
    if raw["dataset"].get("validation") and evaluation and not evaluation.get("benchmarks"):
        # Only a default is replaced. A validation set is evaluated often, and has many questions.
        default = OmegaConf.load(CONF / "eval" / "auto.yaml").samples
        is_set = "eval.samples" in named or evaluation.get("k")
        if evaluation.get("samples") == default and not is_set:
            raw = raw | {"eval": evaluation | {"samples": 1}}
    return raw | {"trainer": trainer}


def with_whole_parts(raw: Raw, search: Sequence[str] = ()) -> Raw:
    """Name each part of a mixture, and fill in its presets, so that the stored config is whole.

    Hydra must be running. `search` is the override that adds a user's own folder of presets.
    """
    if raw["dataset"].get("_target_") != MIXTURE or raw["dataset"]["parts"] == "???":
        return raw
    given = raw["dataset"]["parts"]
    if isinstance(given, dict):
        given = [_as_keys(part) | {"name": name} for name, part in given.items()]
    if not isinstance(given, list):
        raise RredcotError(f"dataset.parts={given} is no list. Write it as {_PARTS}.")
    parts: Raw = {}
    for part in map(_as_keys, given):
        name = _name_of(part)
        while name in parts:
            name += f"_{len(parts) + 1}"
        part.pop("name", None)
        whole = _with_preset("dataset", part, "file", search)
        if whole.get("reward"):
            whole["reward"] = _with_preset("reward", _as_keys(whole["reward"]), "custom", search)
        parts[name] = whole
    return raw | {"dataset": raw["dataset"] | {"parts": parts}}


def _as_keys(choice: Any) -> Raw:
    return dict(choice) if isinstance(choice, dict) else {"preset": choice}


def _name_of(part: Raw) -> str:
    """Return a name that can stand in ids and metrics."""
    if not part.keys() & {"path", "preset", "_target_"}:
        raise RredcotError(f"The part {part} names no path, preset or _target_, as in {_PARTS}.")
    file = Path(str(part.get("path") or "")).name.split(".")[0]
    kind = str(part.get("_target_", "part")).split(".")[-1]
    name = part.get("name") or part.get("task") or part.get("preset") or file or kind
    return re.sub(r"[^\w-]", "_", str(name))


def _with_preset(group: str, keys: Raw, default: str, search: Sequence[str]) -> Any:
    """Return the `preset` of `group` with the other `keys` on top, unless they name a class."""
    if "_target_" in keys:
        return keys
    preset = keys.pop("preset", default)
    try:
        cfg = compose("config", [*search, f"{group}='{preset}'"])
    except (MissingConfigException, OverrideParseException):
        hint = did_you_mean(str(preset), [file.stem for file in (CONF / group).glob("*.yaml")])
        own = "{path:FILE}" if group == "dataset" else "{_target_:module.name}"
        raise RredcotError(
            f"dataset.parts names the {group} '{preset}', which is no preset. {hint} For one of "
            f"your own, write {own}."
        ) from None
    try:
        return OmegaConf.to_container(OmegaConf.merge(OmegaConf.to_container(cfg[group]), keys))
    except TypeError:
        raise RredcotError(
            f"In dataset.parts, {keys} has a list where keys belong, or the reverse. Write keys "
            "as in columns:{answer:NAME}."
        ) from None


def _with_stored_config(raw: Raw, choices: Raw, named: list[str], folder: Path) -> tuple[Raw, Raw]:
    """Return the config and its choices, taken from a stored run where the command means one.

    `named` are the keys and groups that the command sets. If it chooses any part of the method, it
    stands for itself, and the run's folder will compare it with what it has stored.
    """
    if raw["checkpoints_of"] and not {"model", "experiment"} & {*named}:
        source = Path(str(raw["checkpoints_of"])).expanduser()
        if not (source / "config.yaml").exists():
            raise RredcotError(f"checkpoints_of={source} is no run's folder. Correct the path.")
        return _on_top_of(source, raw, choices, [*named, "task", "name"])
    if not (raw["resume"] and (folder / "config.yaml").exists()):
        return raw, choices
    if migrations.began_with_other_presets(folder):
        # Its own command would mean another run today, so the choices that it repeats do not count.
        stored = migrations.stored_choices(folder)
        repeated = {key for key in named if key in choices and choices[key] == stored.get(key)}
        named = [key for key in named if key not in repeated]
        if "experiment" in repeated:  # Its file is where a user asks for more steps.
            named.append(STEPS)
    if any(key in choices and key not in ("logger", "judge") for key in named):
        return raw, choices
    log.info("Going on with the config in %s.", folder)
    return _on_top_of(folder, raw, choices, named)


def _check_resumable(folder: Path, named: list[str]) -> None:
    """A command that says nothing of what to run must not start the demo in a mistyped folder."""
    says_nothing = all(is_free(key) or key == STEPS for key in named)
    if "resume" in named and says_nothing and not (folder / "config.yaml").exists():
        raise RredcotError(
            f"{folder} holds no run to resume. Correct output_dir, or leave out `resume` to start "
            "the demo there."
        )


def _on_top_of(folder: Path, raw: Raw, choices: Raw, named: list[str]) -> tuple[Raw, Raw]:
    """Return the folder's config and choices, with the `named` keys and groups as they are now."""
    stored = _escaped(migrations.stored_config(folder))
    for key in [*named, "output_dir", "resume"]:
        _copy_key(key, raw, stored)
    chosen = {key: choices[key] for key in named if key in choices}
    return stored, migrations.stored_choices(folder) | chosen


def _copy_key(key: str, source: Raw, target: Raw) -> None:
    """Give a dotted key the value that it has in `source`, or remove it if it has none."""
    name, _, rest = key.partition(".")
    if rest and isinstance(source.get(name), dict) and isinstance(target.get(name), dict):
        _copy_key(rest, source[name], target[name])
    elif name in source:
        target[name] = source[name]
    else:
        target.pop(name, None)


def _escaped(node: Any) -> Any:
    """Escape each `${` of a stored config, such as one in a prompt's LaTeX, which is text."""
    if isinstance(node, dict):
        return {key: _escaped(value) for key, value in node.items()}
    if isinstance(node, list):
        return list(map(_escaped, node))
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", node) if isinstance(node, str) else node


def resolved(raw: Raw) -> Any:
    """Return the config with every `${…}` filled in, but for its secrets."""
    cfg = OmegaConf.create(hidden(raw))
    try:
        return OmegaConf.to_container(cfg, resolve=True, throw_on_missing=True)
    except OmegaConfBaseException as error:
        raise RredcotError(explain(error)) from None
