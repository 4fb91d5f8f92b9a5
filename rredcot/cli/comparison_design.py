"""What a comparison will run, read from its command and checked before anything does."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any, Self

from hydra.core.override_parser.overrides_parser import OverridesParser

from rredcot.cli.composed import compose_config
from rredcot.cli.config import Config, check
from rredcot.cli.overrides import CONF, check_choices, lenient
from rredcot.cli.tasks import train
from rredcot.errors import RredcotError
from rredcot.files import read_json
from rredcot.runs import ranks
from rredcot.runs.identity import differences, identity
from rredcot.runs.migrations import stored_config
from rredcot.settings import Raw

log = logging.getLogger(__name__)

RATE = "trainer.learning_rate"
# The keys that may be lists, with their defaults.
_LISTS = {"arm": ["grpo", "paper", "recommended", "supervised"], "seed": [1, 2, 3, 4], RATE: []}
# Arms that agree in these keys evaluate the same starting model in the same way.
_OF_THE_START = ("model.", "eval.", "rollout.", "environment", "verifier.", "trainer.max_tool")
_SET_BY_SWEEPS = ("seed", "eval.", RATE, "trainer.max_steps")
# On the command line these would overrule every arm.
_THE_ARMS_OWN = ("estimator", "sigma", "recipe", "name")


@dataclass(frozen=True)
class ComparisonDesign:
    """`arms` begin with the baseline. With no `rates`, nothing is tuned.

    `same_start` are the baseline and the arms that share its first evaluation.
    """

    arms: dict[str, Config]
    same_start: list[str]
    seeds: list[int]
    rates: list[float]
    tuning_seeds: list[int]
    overrides: list[str]
    config_dir: Path | None

    @classmethod
    def read(cls, words: Sequence[str], tuning_seeds: str, config_dir: Path | None) -> Self:
        if ranks.count() > 1:
            raise RredcotError(
                "A comparison cannot run inside torchrun. For several GPUs a job, add "
                "hydra/launcher=slurm."
            )
        check_choices(words)
        lists, overrides = _split(lenient(words))
        names, seeds, rates = list(map(str, lists["arm"])), lists["seed"], lists[RATE]
        tuning = _split([f"seed={tuning_seeds}"])[0]["seed"]
        if len(names) < 2 or len(seeds) < 2:
            raise RredcotError(
                "A comparison needs two arms and two seeds, as in +arm=grpo,recommended seed=1,2."
            )
        if not all(type(seed) is int and 0 <= seed < 2**31 for seed in seeds + tuning):
            raise RredcotError(f"One of the seeds {seeds + tuning} is no whole number from 0.")
        if not all(isinstance(rate, int | float) and rate > 0 for rate in rates):
            raise RredcotError(f"One of the learning rates {rates} is no number above 0.")
        if rates and set(seeds) & set(tuning):
            raise RredcotError("A seed would be tuned on and then reported. Change --tuning-seeds.")

        def composed() -> dict[str, Raw]:
            return {arm: compose_config([*overrides, f"+arm={arm}"], config_dir) for arm in names}

        raws = composed()
        if _needs_dr_grpo(raws, compose_config(overrides, config_dir)):
            log.info("Every arm takes objective=dr_grpo, as another loss would bias the baseline.")
            overrides.append("objective=dr_grpo")
            raws = composed()
        for a, b in combinations(names, 2):
            if not _changed(raws[a], raws[b]):
                raise RredcotError(
                    f"The arms {a} and {b} have the same settings. Leave out the override that "
                    "sets what they differ in, or one of them."
                )
        arms = {arm: _checked(arm, raw) for arm, raw in raws.items()}
        same_start = [
            arm
            for arm in names
            if not any(key.startswith(_OF_THE_START) for key in _changed(raws[names[0]], raws[arm]))
        ]
        return cls(arms, same_start, seeds, rates, tuning, overrides, config_dir)

    @property
    def baseline(self) -> Config:
        return next(iter(self.arms.values()))

    @property
    def folder(self) -> Path:
        return Path(self.baseline.output_dir).expanduser()


def _split(words: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """Return the values of the keys that may be lists, and the overrides that all jobs share."""
    lists, shared = dict(_LISTS), []
    for word in words:
        override = OverridesParser.create().parse_override(word)
        key, swept = override.key_or_group, override.is_sweep_override()
        if key in _THE_ARMS_OWN:
            raise RredcotError(
                f"{word} would apply to every arm. Leave it out, and choose arms with +arm=a,b."
            )
        if swept and key in lists:
            lists[key] = list(dict.fromkeys(override.sweep_iterator()))
        elif swept:
            raise RredcotError(
                f"{key} is a list, which only +arm, seed and {RATE} may be. Write an arm for each "
                "value, or quote a text twice: 'key=\"a, b\"'."
            )
        elif key in ("arm", "seed"):
            lists[key] = [override.value()]
        else:
            shared.append(word)
    return lists, shared


def _needs_dr_grpo(raws: dict[str, Raw], without_arm: Raw) -> bool:
    """Return whether all arms must take the fitted baseline's loss.

    Not if no arm takes it, or if an arm of the user's chooses a loss for another reason.
    """

    def loss(raw: Raw) -> tuple[str, str]:
        return raw["objective"]["loss_type"], raw["objective"]["scale_rewards"]

    differing = [arm for arm in raws if loss(raws[arm]) != loss(without_arm)]
    users = [raws[arm] for arm in differing if not (CONF / f"arm/{arm}.yaml").exists()]
    return bool(differing) and all(raw["sigma"]["_target_"].endswith(".Baseline") for raw in users)


def _changed(old: Raw, new: Raw) -> dict[str, tuple]:
    return differences(identity(old), identity(new))


def _checked(arm: str, raw: Raw) -> Config:
    """Return an arm's config, if it can be compared and is what its earlier runs had."""
    config = check(raw)
    if config.task != "train":
        raise RredcotError(f"A comparison trains. Leave out task={config.task}.")
    if not config.eval:
        raise RredcotError(
            "A comparison needs held-out problems. Add dataset.validation=0.05, eval=math500, or "
            "eval=file eval.benchmarks.file.path=FILE."
        )
    train.check(config)
    # All seeds of an arm must have one method, even if a preset has changed since the first.
    for path in Path(config.output_dir).expanduser().glob("*/*/provenance.json"):
        if read_json(path).get("choices", {}).get("arm") != arm:
            continue
        for key, (old, new) in _changed(stored_config(path.parent), raw).items():
            if not key.startswith(_SET_BY_SWEEPS):
                raise RredcotError(
                    f"{path.parent} began with {key}={old}, and the arm now has {new}. Set that "
                    "key as it was, or choose another output_dir."
                )
    return config
