"""Grouping runs into the rows of a table, and naming each by what sets it apart."""

import json
import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from rredcot.report.tables.runs import Grading, Run

log = logging.getLogger(__name__)

# Another judge gives the same run other scores.
_JUDGE = tuple(
    f"judge.{key}" for key in ("models", "samples", "temperature", "max_tokens", "max_chars")
)


@dataclass(frozen=True)
class MethodRuns:
    """Runs that differ in their seed alone. `start` marks the model that training began from."""

    label: str
    runs: list[Run]
    start: bool = False

    @property
    def title(self) -> str:
        return f"{self.label} (starting point)" if self.start else self.label

    @property
    def is_grpo(self) -> bool:
        return not self.start and is_plain_grpo(self.runs[0].config)

    def evaluation(self, grading: Grading) -> dict[str, Any]:
        """Return the settings that two methods must share for their scores to be comparable."""
        run = self.runs[0]
        shared = _without(_within(run.config, ("eval",)), ("eval.benchmarks",))
        if grading == "judge":
            return shared | _within(run.config, _JUDGE)
        return shared | {"verifier": run.verifier}


def is_plain_grpo(config: Mapping[str, Any]) -> bool:
    """`config` has dotted keys. A baseline, or a user's rule, can act without any estimator."""
    estimator, rule = str(config.get("estimator._target_")), str(config.get("sigma._target_"))
    has_no_estimator = estimator.startswith("rredcot.") and estimator.endswith(".NoEstimator")
    rule_is_idle = rule.startswith("rredcot.") and not rule.endswith(".Baseline")
    is_supervised = config.get("objective.supervised_weight")
    return config.get("task") == "train" and has_no_estimator and rule_is_idle and not is_supervised


def group_methods(runs: Sequence[Run]) -> list[MethodRuns]:
    """Return the starting points, then the methods. Of runs that share a seed, the last counts."""
    groups = _group(
        replace(
            run,
            config=_without(run.config, ("seed", "judge"))
            | _within(run.config, _JUDGE)
            | {"name": run.name},
            choices=_without(run.choices, ("logger", "hydra")),
        )
        for run in runs
    )
    kept = [run for group in groups for run in group]
    for folder in sorted({run.folder for run in runs} - {run.folder for run in kept}):
        log.warning("Leaving out %s: another run has the same settings and seed.", folder)

    firsts = [group[0] for group in groups]
    differing = differing_keys([run.choices for run in firsts])
    names = [str(run.name or _describe(run.choices, differing)) for run in firsts]
    labels = _tell_apart(names, firsts)
    methods = [
        MethodRuns(label or _model_name(group[0]), group)
        for label, group in zip(labels, groups, strict=True)
    ]
    return [*_starting_points(kept), *methods]


def differing_keys(configs: Sequence[Mapping[str, Any]]) -> list[str]:
    keys = dict.fromkeys(key for config in configs for key in config)
    return [key for key in keys if len({repr(config.get(key, ...)) for config in configs}) > 1]


def _starting_points(runs: Sequence[Run]) -> list[MethodRuns]:
    groups = _group(
        replace(
            run,
            results=run.before,
            config=_within(run.config, ("model", "eval", *_JUDGE)) | {"verifier": run.verifier},
        )
        for run in runs
        if run.before
    )
    firsts = [group[0] for group in groups]
    labels = _tell_apart([_model_name(run) for run in firsts], firsts)
    return [
        MethodRuns(label, group, start=True) for label, group in zip(labels, groups, strict=True)
    ]


def _group(runs: Iterable[Run]) -> list[list[Run]]:
    # A seed repeats its samples, so counting it twice would only feign certainty.
    groups: dict[str, dict[int, Run]] = defaultdict(dict)
    for run in runs:
        groups[json.dumps(run.config, sort_keys=True, default=str)][run.seed] = run
    return [[by_seed[seed] for seed in sorted(by_seed)] for by_seed in groups.values()]


def _tell_apart(names: Sequence[str], runs: Sequence[Run]) -> list[str]:
    """Add to each name that several runs have the config keys in which those runs differ."""
    labels = []
    for name, run in zip(names, runs, strict=True):
        namesakes = [other.config for each, other in zip(names, runs, strict=True) if each == name]
        labels.append(f"{name} {_describe(run.config, differing_keys(namesakes))}".strip())
    return labels


def _describe(values: Mapping[str, Any], keys: Sequence[str]) -> str:
    return " ".join(f"{key}={values[key]}" for key in keys if values.get(key) is not None)


def _model_name(run: Run) -> str:
    return str(run.config.get("model.path") or run.choices.get("model") or "model")


def _within(config: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    prefixes = tuple(f"{name}{mark}" for name in names for mark in "./")
    return {key: value for key, value in config.items() if f"{key}.".startswith(prefixes)}


def _without(config: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    unwanted = _within(config, names)
    return {key: value for key, value in config.items() if key not in unwanted}
