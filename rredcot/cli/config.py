"""The whole config, typed. `conf/config.yaml` explains each key."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, InstanceOf, NonNegativeInt

from rredcot.analysis.study import Study
from rredcot.cli.build import build, build_environment, build_reward, build_source, construct
from rredcot.credit.baseline import Baseline
from rredcot.credit.estimators.base import Estimator
from rredcot.credit.method import Method
from rredcot.credit.reward import Probability
from rredcot.credit.segmenters import Segmenter
from rredcot.credit.sigma import Rule
from rredcot.data.mixture import Mixture
from rredcot.data.rows import Source
from rredcot.data.validation import Validation, validation_sets
from rredcot.environments.environment import Environment
from rredcot.errors import RredcotError
from rredcot.evaluation.evaluate import Evaluation
from rredcot.evaluation.judge import Judge
from rredcot.grading.extract import Extraction
from rredcot.grading.rewards import EnvironmentReward, Sum, reward_of
from rredcot.grading.verifier import BaseVerifier
from rredcot.models.model import Model
from rredcot.rollout.backends import Backend
from rredcot.runs.credentials import revealed
from rredcot.runs.loggers import Logger
from rredcot.settings import Count, Positive, Raw, settings
from rredcot.training.objective import Objective
from rredcot.training.sampler import Sampler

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
    nodes: Count = 1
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
    dataset: Source | InstanceOf[Mixture]
    segmenter: Segmenter
    estimator: Estimator
    sigma: InstanceOf[Rule] | InstanceOf[Baseline]
    baseline_in_training: bool = False
    objective: Objective
    verifier: BaseVerifier
    reward: Callable  # For the rows of `dataset`, which may have a judge of their own.
    chosen_reward: Callable  # The same without that judge, for other data sets.
    environment: InstanceOf[Environment] | None
    sampler: Sampler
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

    @property
    def validation(self) -> dict[str, Validation]:
        """Those of the benchmarks that are held out of the dataset."""
        benchmarks = self.eval.benchmarks.items() if self.eval else ()
        return {name: source for name, source in benchmarks if isinstance(source, Validation)}

    def by_part(self) -> dict[str, "Config"]:
        """Return the config of each part that is trained on, as if it were the whole dataset."""
        if not isinstance(self.dataset, Mixture):
            return {"": self}
        return {
            part.name: replace(self, dataset=part, reward=reward_of(part, self.chosen_reward))
            for part in self.dataset.parts
            if part.weight
        }


def check(raw: Raw) -> Config:
    """Build and check a resolved config. Nothing here imports torch, so errors come at once."""
    raw = revealed(raw)
    for group, choice in _OPTIONAL.items():
        if raw[group] is not None and "_target_" not in raw[group]:
            raise RredcotError(f"{group}.* is set, but {group}=none. Add {group}={choice}.")
    later = "dataset", "eval", "reward", "environment"  # They depend on other parts.
    values = raw | {key: build(value, key) for key, value in raw.items() if key not in later}
    if not isinstance(values["verifier"], BaseVerifier):
        raise RredcotError(
            f"verifier._target_={raw['verifier']['_target_']} is no verifier. Name a subclass of "
            "rredcot.grading.verifier.BaseVerifier."
        )
    verifier = values["verifier"]
    values["reward"] = values["chosen_reward"] = build_reward(raw["reward"], "reward", verifier)
    values["dataset"] = build_source(raw["dataset"], "dataset", verifier)
    if raw["environment"]:
        rounds = raw["trainer"].get("max_tool_calling_iterations")
        values["environment"] = build_environment(raw["environment"], raw["tool_timeout"], rounds)
    values["eval"] = _evaluation(raw, values["dataset"], verifier)
    config = construct(Config, values)
    config.method  # noqa: B018 (it checks the combination)
    chosen = _with_environments_reward(config).reward
    config = replace(config, reward=reward_of(config.dataset, chosen), chosen_reward=chosen)
    _check_rewards_of_parts(config)
    return config


def _evaluation(raw: Raw, dataset: Any, verifier: BaseVerifier) -> Evaluation | None:
    """Evaluate the named benchmarks and the validation set.

    With neither, take the dataset's own held-out problems, or for task=eval the dataset.
    """
    node, size = raw["eval"], raw["dataset"].get("validation")
    benchmarks: Raw = validation_sets(dataset, size)
    if node is None:
        if benchmarks:
            raise RredcotError("dataset.validation is set, but eval=none. Add eval=auto.")
        return None
    named = node.get("benchmarks") or {}
    if named and raw["task"] == "eval":  # Then the training data need not be at hand.
        benchmarks = {}
    for name, source in named.items():
        if name in benchmarks:
            raise RredcotError(f"The name {name} is dataset.validation's. Rename that benchmark.")
        benchmarks |= _as_benchmarks(
            name, build_source(source, f"eval.benchmarks.{name}", verifier)
        )
    benchmarks = benchmarks or _held_out(dataset)
    if benchmarks:
        return build(node | {"benchmarks": benchmarks}, "eval")
    path = getattr(dataset, "path", None) or getattr(dataset, "repo", "")
    benchmarks = _as_benchmarks(Path(path).name.split(".")[0] or "dataset", dataset)
    # Built for any task, so that a misspelt key is refused.
    evaluation = build(node | {"benchmarks": benchmarks}, "eval")
    if raw["task"] == "eval":
        return evaluation
    if evaluation.every and not evaluation.curve:
        raise RredcotError("eval.every is set, but no benchmark. Add one, such as eval=math500.")
    return None


def _as_benchmarks(name: str, source: Any) -> Raw:
    """Each part of a mixture is scored by itself."""
    if isinstance(source, Mixture):
        return {part.name: part for part in source.parts}
    return {name: source}


def _held_out(dataset: Any) -> Raw:
    """Generated problems come with a held-out split."""
    if hasattr(dataset, "held_out"):
        return {"held_out": dataset.held_out()}
    parts = dataset.parts if isinstance(dataset, Mixture) else []
    return {
        part.name: replace(part, source=part.source.held_out())
        for part in parts
        if hasattr(part.source, "held_out")
    }


def _check_rewards_of_parts(config: Config) -> None:
    """The trainer itself supplies these two rewards, and does so for all rows or for none."""
    whole = Sum.of(config.reward).parts
    for name, own in config.by_part().items():
        for reward in Sum.of(own.reward).parts:
            if isinstance(reward, Probability | EnvironmentReward) and reward not in whole:
                raise RredcotError(
                    f"The {type(reward).__name__} reward cannot rate the part {name} while another "
                    "reward rates others. Choose it with reward=…, and give no part its own."
                )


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
