"""Combinations that have no meaning, refused before a model loads."""

from collections.abc import Iterable, Mapping
from typing import Any

from rredcot.credit.estimators.own_answer import OwnAnswer
from rredcot.credit.method import Method
from rredcot.credit.reward import Probability
from rredcot.errors import RredcotError

LOSS_TYPES = ("grpo", "bnpo", "dr_grpo", "dapo")


def check_reward(method: Method, rewards: Iterable[Any]) -> None:
    probability = any(isinstance(reward, Probability) for reward in rewards)
    if probability and isinstance(method.estimator, OwnAnswer):
        raise RredcotError(
            "The probability reward rates the reference answer, but estimator=own_answer credits "
            "the way to the rollout's own. Use reward=verifier, or estimator=reference."
        )


def check_arguments(method: Method, args: Any, kwargs: Mapping[str, Any]) -> None:
    if kwargs.get("tools") or kwargs.get("environment_factory"):
        raise RredcotError("Credit is defined for one turn. Remove `tools` and environments.")
    if args is None:
        return
    if args.loss_type not in LOSS_TYPES:
        raise RredcotError(
            f"loss_type={args.loss_type} is not supported. Use one of: {', '.join(LOSS_TYPES)}."
        )
    off_policy = args.gradient_accumulation_steps % (
        args.steps_per_generation * args.num_iterations
    )
    by_sequence = method.redistributes and args.importance_sampling_level == "sequence"
    if by_sequence and off_policy and args.beta and args.use_bias_correction_kl:
        raise RredcotError(
            "With sequence-level importance and reused rollouts, the KL term has no token ratio "
            "to be corrected by. Set use_bias_correction_kl=false, or use token-level importance."
        )


def check_column(dataset: Any, column: str, role: str) -> None:
    names = getattr(dataset, "column_names", None)
    if isinstance(names, list) and column not in names:
        raise RredcotError(
            f"The dataset has no column '{column}', only {', '.join(names)}. "
            f"Name the one with the reference {role} in `{role}_column`."
        )


def check_sharding(method: Method, sharded: bool) -> None:
    if sharded and not method.estimator.shardable:
        raise RredcotError(
            f"The {type(method.estimator).__name__} estimator cannot run under FSDP or ZeRO-3. "
            "Use DDP, or another estimator."
        )
