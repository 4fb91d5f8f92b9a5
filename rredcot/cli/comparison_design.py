"""What a comparison will run, read from its command and checked before anything does."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from glob import escape
from itertools import combinations
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf

from rredcot.cli.composed import CONF, resolved, with_fitted_defaults
from rredcot.cli.config import Config, check
from rredcot.cli.overrides import check_choices, lenient
from rredcot.cli.recommended import with_recommended_parts
from rredcot.cli.stored_config import Raw
from rredcot.cli.tasks import train
from rredcot.errors import RredcotError
from rredcot.files import read_json
from rredcot.identity import differences, identity
from rredcot.runs import ranks
from rredcot.runs.resume import stored_config

log = logging.getLogger(__name__)

RATE = "trainer.learning_rate"
_LISTS = {"arm": ["grpo", "paper", "recommended", "supervised"], "seed": [1, 2, 3, 4], RATE: []}
_OF_THE_START = ("model.", "eval.", "rollout.", "environment", "verifier.", "trainer.max_tool")
_SET_BY_SWEEPS = ("seed", "eval.", RATE, "trainer.max_steps")
# On the command line these would overrule every arm.
_THE_ARMS_OWN = ("estimator", "sigma", "recipe", "name")


@dataclass(frozen=True)
class ComparisonDesign:
    """`arms` begin with the baseline. With no `rates`, nothing is tuned."""

    arms: dict[str, Config]
    identities: dict[str, dict[str, Any]]
    seeds: list[int]
    rates: list[float]
    tuning_seeds: list[int]
    overrides: list[str]
    config_dir: Path | None

    @classmethod
    def read(
        cls, words: Sequence[str], tuning_seeds: str, config_dir: Path | None
    ) -> "ComparisonDesign":
        if ranks.count() > 1:
            raise RredcotError(
                "A comparison cannot run inside torchrun. For several GPUs a job, add "
                "hydra/launcher=slurm."
            )
        check_choices(words)
        lists, overrides = _split(lenient(words))
        seeds, tuning = lists["seed"], _split([f"seed={tuning_seeds}"])[0]["seed"]
        if len(lists["arm"]) < 2 or len(seeds) < 2:
            raise RredcotError(
                "A comparison needs two arms and two seeds, as in +arm=grpo,recommended seed=1,2."
            )
        if lists[RATE] and (both := set(seeds) & set(tuning)):
            raise RredcotError(
                f"Seed {min(both)} would be tuned on and then reported. Change --tuning-seeds."
            )
        names = list(map(str, lists["arm"]))
        raws = _composed_arms(names, overrides, config_dir)
        if _needs_dr_grpo(raws, _composed(overrides, config_dir)):
            log.info(
                "Every arm takes objective=dr_grpo, since another loss would bias the baseline."
            )
            overrides.append("objective=dr_grpo")
            raws = _composed_arms(names, overrides, config_dir)
        arms, identities = _configs(raws)
        for name, config in arms.items():
            _check_as_begun(name, identities[name], Path(config.output_dir).expanduser())
        for seed in [*seeds, *tuning]:
            if type(seed) is not int or not 0 <= seed < 2**31:
                raise RredcotError(f"The seed {seed!r} is no whole number from 0. Correct it.")
        for rate in lists[RATE]:
            if not isinstance(rate, int | float) or rate <= 0:
                raise RredcotError(f"{RATE}={rate!r} is no number above 0. Correct it.")
        return cls(arms, identities, seeds, lists[RATE], tuning, overrides, config_dir)

    @property
    def baseline(self) -> Config:
        return next(iter(self.arms.values()))

    @property
    def folder(self) -> Path:
        return Path(self.baseline.output_dir).expanduser()

    def shares_start(self, arm: str) -> bool:
        """Whether the baseline's first evaluation is this arm's too, and need not be repeated."""
        baseline = next(iter(self.arms))
        changed = differences(self.identities[arm], self.identities[baseline])
        return arm != baseline and not any(key.startswith(_OF_THE_START) for key in changed)


def _split(words: Sequence[str]) -> tuple[dict[str, list[Any]], list[str]]:
    """Return the values of the keys that may be lists, and the overrides that all jobs share."""
    lists: dict[str, Any] = dict(_LISTS)
    shared = []
    for word, override in zip(
        words, OverridesParser.create().parse_overrides(list(words)), strict=True
    ):
        key, swept = override.key_or_group, override.is_sweep_override()
        if key in _THE_ARMS_OWN:
            raise RredcotError(
                f"{word} would apply to every arm. Leave it out, and choose arms with +arm=a,b."
            )
        if key in lists and (swept or key != RATE):
            values = override.sweep_iterator() if swept else [override.value()]
            lists[key] = list(dict.fromkeys(values))
        elif swept:
            raise RredcotError(
                f"{word.lstrip('+')} is a list, which only +arm, seed and {RATE} may be. Write an "
                "arm for each value, or quote a text twice: 'key=\"a, b\"'."
            )
        else:
            shared.append(word)
    return lists, shared


def _composed(overrides: list[str], config_dir: Path | None) -> Raw:
    if config_dir and not config_dir.is_dir():
        raise RredcotError(f"--config-dir {config_dir} is not a folder. Correct the path.")
    search = [f"hydra.searchpath=['file://{config_dir.resolve()}']"] if config_dir else []
    with initialize_config_dir(str(CONF), version_base="1.3"):
        raw: Any = OmegaConf.to_container(compose("config", [*search, *overrides]))
    raw, _ = with_recommended_parts(raw, {}, overrides)
    return resolved(with_fitted_defaults(raw, overrides))


def _composed_arms(
    arms: list[str], overrides: list[str], config_dir: Path | None
) -> dict[str, Raw]:
    return {arm: _composed([*overrides, f"+arm={arm}"], config_dir) for arm in arms}


def _needs_dr_grpo(raws: dict[str, Raw], without_arm: Raw) -> bool:
    """Say whether all arms must take the loss that the recipe and the baseline take.

    Not if no arm takes it, or if an arm of the user's chooses a loss for another reason.
    """

    def loss(raw: Raw) -> tuple[str, str]:
        return raw["objective"]["loss_type"], raw["objective"]["scale_rewards"]

    differing = [arm for arm, raw in raws.items() if loss(raw) != loss(without_arm)]
    own = [arm for arm in differing if not (CONF / "arm" / f"{arm}.yaml").exists()]
    rules = [raws[arm]["sigma"]["_target_"] for arm in own]
    return bool(differing) and all(rule.endswith(".Baseline") for rule in rules)


def _check_as_begun(arm: str, wanted: Raw, folder: Path) -> None:
    """All seeds of an arm must have one method, even if a preset has changed since the first."""
    for path in folder.glob(f"*/{escape(arm)}_[0-9]*/provenance.json"):
        if read_json(path).get("choices", {}).get("arm") != arm:  # `grpo_8_1` may be `grpo_8`'s.
            continue
        changed = differences(identity(stored_config(path.parent)), wanted)
        for key, (old, new) in changed.items():
            if not key.startswith(_SET_BY_SWEEPS):
                raise RredcotError(
                    f"{path.parent} began with {key}={old}, and the arm now has {new}. Set that "
                    "key as it was, or choose another output_dir."
                )


def _configs(raws: dict[str, Raw]) -> tuple[dict[str, Config], dict[str, Raw]]:
    """Return each arm's config, and its identity."""
    identities = {arm: identity(raw) for arm, raw in raws.items()}
    for a, b in combinations(raws, 2):
        if identities[a] == identities[b]:
            raise RredcotError(
                f"The arms {a} and {b} have the same settings. Leave out the override that sets "
                "what they differ in, or one of them."
            )
    configs = {arm: check(raw) for arm, raw in raws.items()}
    for config in configs.values():
        if config.task != "train":
            raise RredcotError(f"A comparison trains. Leave out task={config.task}.")
        if not config.eval:
            raise RredcotError(
                "A comparison needs held-out problems. Add eval=math500, or your own with "
                "eval=file eval.benchmarks.file.path=FILE."
            )
        train.check(config)
    return configs, identities
