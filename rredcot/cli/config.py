"""The whole config, typed. `conf/config.yaml` explains each key."""

from collections.abc import Callable
from dataclasses import field
from typing import Annotated, Any, Literal, get_args

from pydantic import Field, InstanceOf

from rredcot.analysis.study import Study
from rredcot.cli.build import build, build_environment, build_reward, construct
from rredcot.credentials import revealed
from rredcot.credit.baseline import Baseline
from rredcot.credit.estimators.base import Estimator
from rredcot.credit.method import Method
from rredcot.credit.segmenters import Segmenter
from rredcot.credit.sigma import Rule
from rredcot.data.rows import Source
from rredcot.environments.calls import TOOL_TIMEOUT
from rredcot.environments.environment import Environment
from rredcot.errors import RredcotError, did_you_mean
from rredcot.evaluation.evaluate import Evaluation
from rredcot.evaluation.judge import Judge
from rredcot.grading.calling import REWARD_TIMEOUT
from rredcot.grading.extract import Extraction
from rredcot.grading.rewards import EnvironmentReward, Sum
from rredcot.grading.verifier import BaseVerifier
from rredcot.migrate import migrate
from rredcot.models.model import Model
from rredcot.rollout.backends import Backend
from rredcot.runs.loggers import Logger
from rredcot.settings import Count, Positive, settings
from rredcot.training.objective import Objective

Task = Literal["train", "eval", "credit", "grade", "data", "analysis", "report", "plan"]
Whole = Annotated[int, Field(ge=0)]


@settings
class Scoring:
    token_budget: Count


@settings
class Traces:
    every: Whole
    count: Whole
    printed: Whole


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
    gpus: Whole | None = None
    gpu_gb: Annotated[float, Field(gt=0)] | None = None
    sharded: bool = False
    check: bool = True
    mean_tokens: Count = 1600


@settings
class Config:
    config_version: int
    task: Task
    name: str | None
    seed: Annotated[int, Field(ge=0, lt=2**31)]
    output_dir: str
    resume: bool | Literal["anyway"]
    checkpoints_of: str | None = None
    needs_answers: bool | None = None
    prompts_per_step: Count | None = None
    max_prompt_tokens: Count
    tool_timeout: Positive | None = TOOL_TIMEOUT
    reward_timeout: Positive | None = REWARD_TIMEOUT
    model: Model
    dataset: Source
    segmenter: Segmenter
    estimator: Estimator
    sigma: InstanceOf[Rule] | InstanceOf[Baseline]
    baseline_in_training: bool = False
    objective: Objective
    verifier: BaseVerifier
    reward: Callable[..., Any]
    environment: InstanceOf[Environment] | None = None
    rollout: Backend
    eval: Evaluation | None
    judge: Judge | None
    logger: Logger
    analysis: Study
    scorer: Scoring
    traces: Traces
    grade: GradeOptions
    report: Tables
    plan: Hardware = field(default_factory=Hardware)
    trainer: dict[str, Any]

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


def check(raw: dict[str, Any]) -> Config:
    """Build and check a resolved config. Nothing here imports torch, so errors come at once."""
    raw = revealed(migrate(raw))
    if raw["task"] not in get_args(Task):
        hint = did_you_mean(str(raw["task"]), get_args(Task))
        raise RredcotError(f"There is no task={raw['task']}. {hint}")
    for group, choice in ("eval", "auto"), ("judge", "ensemble"):
        if raw[group] is not None and "_target_" not in raw[group]:
            raise RredcotError(f"{group}.* is set, but {group}=none. Add {group}={choice}.")
    apart = "eval", "reward", "environment"
    values = {key: build(value, key) for key, value in raw.items() if key not in apart}
    if not isinstance(values["verifier"], BaseVerifier):
        raise RredcotError(
            f"verifier._target_={raw['verifier']['_target_']} is no verifier. Name a subclass of "
            "rredcot.grading.verifier.BaseVerifier."
        )
    limits = raw["tool_timeout"], raw["trainer"].get("max_tool_calling_iterations")
    values["environment"] = build_environment(raw.get("environment"), *limits)
    reward = build_reward(raw["reward"], "reward", values["verifier"])
    values["reward"] = _with_environments_reward(reward, values["environment"])
    values["eval"] = build(_with_benchmarks(raw, values["dataset"]), "eval")
    config: Config = construct(Config, values, "")
    config.method  # noqa: B018 (it checks the combination)
    return config


def _with_environments_reward(reward: Any, environment: Environment | None) -> Any:
    """As in TRL, an environment's `get_reward` counts with a weight of 1, unless it is listed."""
    rewards = Sum.of(reward) if callable(reward) else None
    is_listed = rewards and any(isinstance(part, EnvironmentReward) for part in rewards.parts)
    is_given = environment is not None and environment.gives_reward
    if is_listed and not is_given:
        raise RredcotError(
            "reward=environment needs an environment with a method `get_reward`. Add that method, "
            "or choose another reward."
        )
    if not rewards or is_listed or not is_given:
        return reward
    parts = {f"part_{i}": part for i, part in enumerate([*rewards.parts, EnvironmentReward()])}
    return Sum([*rewards.weights, 1.0], **parts)


def _with_benchmarks(raw: dict[str, Any], dataset: Any) -> dict[str, Any] | None:
    """With none named, training evaluates on held-out rows if there are any, eval on `dataset`."""
    evaluation = raw["eval"]
    if evaluation is None or evaluation.get("benchmarks"):
        return evaluation
    if hasattr(dataset, "held_out"):
        return evaluation | {"benchmarks": {"held_out": dataset.held_out()}}
    if raw["task"] == "eval":
        name = getattr(dataset, "path", None) or getattr(dataset, "repo", "dataset")
        stem = name.rstrip("/").rsplit("/", 1)[-1].split(".")[0] or "dataset"
        return evaluation | {"benchmarks": {stem: dataset}}
    if evaluation.get("every") and not evaluation.get("curve"):
        raise RredcotError(
            "eval.every is set, but no benchmark. Choose some, such as eval=math500."
        )
    build(evaluation | {"benchmarks": {"unused": dataset}}, "eval")  # It refuses a misspelt key.
    return None
