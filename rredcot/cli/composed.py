"""Completing the config that Hydra has composed: defaults that fit the run, and interpolations."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from rredcot.cli.overrides import explain, named_keys
from rredcot.credentials import hidden
from rredcot.errors import RredcotError
from rredcot.migrate import migrate

# The wheel holds conf/ inside the package; a checkout has it at the top.
CONF = next(p / "conf" for p in Path(__file__).resolve().parents if (p / "conf").is_dir())
_TASKS_THAT_SAMPLE = ("train", "eval", "credit", "analysis", "plan")


def with_fitted_defaults(raw: dict[str, Any], overrides: Iterable[str]) -> dict[str, Any]:
    """Fit the defaults of `trainer.*` that nothing has set to the rest of an unresolved config."""
    from rredcot.cli.build import build

    trainer, named = dict(raw["trainer"]), named_keys(overrides)
    defaults: Any = OmegaConf.load(CONF / "config.yaml")

    def is_unset(key: str) -> bool:
        return f"trainer.{key}" not in named and trainer.get(key) == defaults.trainer[key]

    epochs_outrank = "trainer.num_train_epochs" in named and "trainer.max_steps" not in named
    if "num_train_epochs" in trainer and (epochs_outrank or is_unset("max_steps")):
        trainer["max_steps"] = -1
    if is_unset("max_completion_length") and raw["task"] in _TASKS_THAT_SAMPLE:
        model = build(resolved(raw)["model"], "model")
        model.check()
        # The other half is for the prompt and the probes.
        half = (model.context_length() or math.inf) / 2
        trainer["max_completion_length"] = int(min(trainer["max_completion_length"], half))
    return raw | {"trainer": trainer}


def resolved(composed: DictConfig | dict[str, Any]) -> dict[str, Any]:
    """Return the config with every `${…}` filled in, but for its secrets."""
    cfg = OmegaConf.create(hidden(OmegaConf.to_container(OmegaConf.create(composed))))
    try:
        raw: Any = OmegaConf.to_container(cfg, resolve=True, throw_on_missing=True)
    except MissingMandatoryValue as error:
        key = error.full_key
        raise RredcotError(f"{key} is not set. Add {key}=… to the command.") from None
    except OmegaConfBaseException as error:
        raise RredcotError(explain(error, [])) from None
    return migrate(raw)
