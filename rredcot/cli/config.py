"""The whole config, typed. `conf/config.yaml` explains each key."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, InstanceOf, NonNegativeInt

from rredcot.analysis.study import Study
from rredcot.cli.build import build, build_environment, build_reward, construct
from rredcot.credit.baseline import Baseline
from rredcot.credit.estimators.base import Estimator
from rredcot.credit.method import Method
from rredcot.credit.segmenters import Segmenter
from rredcot.credit.sigma import Rule
from rredcot.data.rows import Source
from rredcot.environments.environment import Environment
from rredcot.errors import RredcotError
from rredcot.evaluation.evaluate import Evaluation
from rredcot.evaluation.judge import Judge
from rredcot.grading.extract import Extraction
from rredcot.grading.rewards import EnvironmentReward, Sum
from rredcot.grading.verifier import BaseVerifier
from rredcot.models.model import Model
from rredcot.rollout.backends import Backend
from rredcot.runs.credentials import revealed
from rredcot.runs.loggers import Logger
from rredcot.settings import Count, Positive, Raw, settings
from rredcot.training.objective import Objective

# The groups that can be `none`, each with a choice that turns it on.
_OPTIONAL = {"eval": "auto", "judge": "ensemble", "environment": "custom"}


@settings
class Scoring:
    token_budget: Count


@settings
class Traces:
    every: NonNegativeInt
    count: NonNegativeInt
    printed: NonNegativeInt


@settings
class GradeOptions:
    thinking_open: bool
    extraction: Extraction = "strict"


@settings
class Tables:
    runs: list[str] | str
    baseline: str | None
    grading: Literal["verifier", "judge", "strict", "math_verify"]


@settings
class Hardware:
    gpus: NonNegativeInt | None = None
    gpu_gb: Positive | None = None
    sharded: bool = False
    check: bool = True
    mean_tokens: Count = 1600


@settings
class ExportOptions:
    run: str | None = None
    checkpoint: NonNegativeInt | Literal["best", "last"] | None = None
    adapter: bool = False
    base: str | None = None
    repo: str | None = None
    private: bool = True


@settings
class Config:
    config_version: int
    task: Literal[
        "train", "eval", "credit", "grade", "data", "analysis", "report", "plan", "export"
    ]
    name: str | None
    seed: Annotated[int, Field(ge=0, lt=2**31)]
    output_dir: str
    resume: bool | Literal["anyway"]
    checkpoints_of: str | None
    needs_answers: bool | None
    prompts_per_step: Count | None
    max_prompt_tokens: Count
    tool_timeout: Positive | None
    reward_timeout: Positive | None
    model: Model
    dataset: Source
    segmenter: Segmenter
    estimator: Estimator
    sigma: InstanceOf[Rule] | InstanceOf[Baseline]
    baseline_in_training: bool = False
    objective: Objective
    verifier: BaseVerifier
    reward: Callable
    environment: InstanceOf[Environment] | None
    rollout: Backend
    eval: Evaluation | None
    judge: Judge | None
    logger: Logger
    analysis: Study
    scorer: Scoring
    traces: Traces
    grade: GradeOptions
    report: Tables
    plan: Hardware
    export: ExportOptions
    trainer: Raw

    @property
    def method(self) -> Method:
        return Method(
            segmenter=self.segmenter,
            estimator=self.estimator,
            sigma=self.sigma,
            max_token_weight=self.objective.max_token_weight,
            token_budget=self.scorer.token_budget,
            baseline_in_training=self.baseline_in_training,
        )


def check(raw: Raw) -> Config:
    """Build and check a resolved config. Nothing here imports torch, so errors come at once."""
    raw = revealed(raw)
    for group, choice in _OPTIONAL.items():
        if raw[group] is not None and "_target_" not in raw[group]:
            raise RredcotError(f"{group}.* is set, but {group}=none. Add {group}={choice}.")
    later = "eval", "reward", "environment"  # They depend on other parts.
    values = raw | {key: build(value, key) for key, value in raw.items() if key not in later}
    if not isinstance(values["verifier"], BaseVerifier):
        raise RredcotError(
            f"verifier._target_={raw['verifier']['_target_']} is no verifier. Name a subclass of "
            "rredcot.grading.verifier.BaseVerifier."
        )
    values["reward"] = build_reward(raw["reward"], "reward", values["verifier"])
    if raw["environment"]:
        rounds = raw["trainer"].get("max_tool_calling_iterations")
        values["environment"] = build_environment(raw["environment"], raw["tool_timeout"], rounds)
    if raw["eval"]:
        values["eval"] = _evaluation(raw["eval"], raw["task"], values["dataset"])
    config = construct(Config, values)
    config.method  # noqa: B018 (it checks the combination)
    return _with_environments_reward(config)


def _evaluation(node: Raw, task: str, dataset: Any) -> Evaluation | None:
    """With no benchmark named, take the dataset's held-out rows, or for task=eval the dataset."""
    if node.get("benchmarks"):
        return build(node, "eval")
    if hasattr(dataset, "held_out"):
        return build(node | {"benchmarks": {"held_out": dataset.held_out()}}, "eval")
    path = getattr(dataset, "path", None) or getattr(dataset, "repo", "")
    name = Path(path).name.split(".")[0] or "dataset"
    # Built for any task, so that a misspelt key is refused.
    evaluation = build(node | {"benchmarks": {name: dataset}}, "eval")
    if task == "eval":
        return evaluation
    if evaluation.every and not evaluation.curve:
        raise RredcotError("eval.every is set, but no benchmark. Add one, such as eval=math500.")
    return None


def _with_environments_reward(config: Config) -> Config:
    """As in TRL, an environment's `get_reward` counts with a weight of 1, unless it is listed."""
    reward = Sum.of(config.reward)
    is_listed = any(isinstance(part, EnvironmentReward) for part in reward.parts)
    is_given = config.environment and config.environment.gives_reward
    if is_listed and not is_given:
        raise RredcotError(
            "reward=environment needs an environment with a method `get_reward`. Add that method, "
            "or choose another reward."
        )
    if is_listed or not is_given:
        return config
    parts = {f"part_{i}": part for i, part in enumerate([*reward.parts, EnvironmentReward()])}
    return replace(config, reward=Sum([*reward.weights, 1.0], **parts))
