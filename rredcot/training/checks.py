"""Checks of a method against the run's rewards, data and settings. They need no torch."""

import logging
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from rredcot.credit.estimators.own_answer import OwnAnswer
from rredcot.credit.method import Method
from rredcot.credit.reward import Probability
from rredcot.data.rows import Row
from rredcot.errors import RredcotError
from rredcot.grading.calling import Reward, check_picklable
from rredcot.models.transcript import Transcript
from rredcot.training.sampler import Sampler

if TYPE_CHECKING:
    from trl import GRPOConfig

log = logging.getLogger(__name__)

# TRL would check these only in its own loss.
_CHOICES = {
    "importance_sampling_level": ("token", "sequence"),
    "vllm_importance_sampling_mode": (
        "token_truncate",
        "token_mask",
        "sequence_truncate",
        "sequence_mask",
    ),
}


def check_reward(method: Method, rewards: Iterable[object]) -> None:
    probability = any(isinstance(reward, Probability) for reward in rewards)
    if probability and isinstance(method.estimator, OwnAnswer):
        raise RredcotError(
            "The probability reward rates the reference answer, but estimator=own_answer credits "
            "the way to the rollout's own. Use reward=verifier, or estimator=reference."
        )


def check_estimator_takes_tools(method: Method, given: str) -> None:
    if method.estimator.generates:
        raise RredcotError(
            f"The {type(method.estimator).__name__} estimator samples continuations, which could "
            f"call no tool. Remove {given}, or use another estimator than estimator=mc."
        )


def check_sampler(sampler: Sampler, episodes: Sequence[str]) -> None:
    """`episodes` names what the run has been given that samples more than one plain turn."""
    if not isinstance(sampler, Sampler):
        raise RredcotError(
            f"sampler={sampler!r} is no sampler. Give one such as rredcot.Sampler(dynamic=True)."
        )
    if sampler.prefix and episodes:
        raise RredcotError(
            f"sampler=prefix cannot be used with {' or '.join(episodes)}: it begins a single turn "
            "with a solution's text. Use sampler=dynamic."
        )


def check_asynchronous(
    method: Method, sampler: Sampler, rewards: Sequence[Reward], objective: Any
) -> None:
    """Refuse what the asynchronous engine cannot do. `objective` has the two normalisers."""
    check_sampler(sampler, [])
    for reward in rewards:
        check_picklable(reward)
    learns = method.causal or not method.initial_state().is_empty
    refused = {
        "the probability reward, since rewards are computed apart from the policy. Use "
        "reward=verifier": any(isinstance(reward, Probability) for reward in rewards),
        "estimator=mc, or another that samples continuations. Use another estimator": (
            method.estimator.generates
        ),
        "sampler=prefix. Use sampler=dynamic": sampler.prefix,
        "sampler=dynamic with the fitted baseline or a method that learns, which the dropped "
        "groups would bias. Use sampler=uniform": sampler.dynamic and learns,
        f"loss_type={objective.loss_type}. Use grpo, dr_grpo or dapo": (
            objective.loss_type not in ("grpo", "dr_grpo", "dapo")
        ),
        f"scale_rewards={objective.scale_rewards}. Use group or none": (
            objective.scale_rewards not in ("group", "none")
        ),
    }
    for what, is_asked_for in refused.items():
        if is_asked_for:
            raise RredcotError(f"Asynchronous training cannot take {what}, or train synchronously.")


def check_rows_for_prefix(rows: Iterable[Row]) -> None:
    if not any(row.solutions and row.answer for row in rows):
        raise RredcotError(
            "sampler=prefix needs rows with a worked solution and an answer, and there are none. "
            "Name the column in dataset.columns.solution, or use sampler=dynamic."
        )


def check_arguments(method: Method, args: "GRPOConfig") -> None:
    for name, choices in _CHOICES.items():
        if getattr(args, name) not in choices:
            raise RredcotError(f"{name}={getattr(args, name)} is none of {', '.join(choices)}.")
    cycle = args.steps_per_generation * args.num_iterations
    off_policy = args.gradient_accumulation_steps % cycle != 0
    token_form = method.redistributes and args.importance_sampling_level == "sequence"
    if token_form and off_policy and args.beta and args.use_bias_correction_kl:
        raise RredcotError(
            "With sequence-level importance and reused rollouts, the KL term has no token ratio "
            "to be corrected by. Set use_bias_correction_kl=false, or use token-level importance."
        )


def check_text_only(rows: Iterable[dict]) -> None:
    for row in rows:
        turns = row["prompt"] if isinstance(row.get("prompt"), list) else []
        contents = [turn["content"] for turn in turns if isinstance(turn.get("content"), list)]
        has_media = any(part["type"] != "text" for content in contents for part in content)
        if has_media or row.get("image") is not None or row.get("images"):
            raise RredcotError(
                "Credit reads text alone, and so do samplers. Remove the dataset's images, or use "
                "estimator=none (`Method(estimator=NoEstimator())`) with the default sampler, "
                "which is stock TRL's GRPO."
            )


def check_shardable(method: Method) -> None:
    if not method.estimator.shardable:
        raise RredcotError(
            f"The {type(method.estimator).__name__} estimator cannot run under FSDP or ZeRO-3. "
            "Use DDP, or another estimator."
        )


def check_sharded_tool_loop(args: "GRPOConfig") -> None:
    """Raise if a turn would need other ranks' shards: ranks take different numbers of turns."""
    keeps_ranks_together = args.vllm_mode == "server" or args.vllm_tensor_parallel_size > 1
    gathers = not args.use_vllm or (args.vllm_enable_sleep_mode and not keeps_ranks_together)
    if gathers and args.world_size > 1:
        raise RredcotError(
            "Under FSDP or ZeRO-3, each turn with tools would gather the weights, and the ranks "
            "would wait for each other for ever. Use rollout=vllm rollout.sleep=false "
            "(vllm_enable_sleep_mode=False), rollout=vllm_server, or DDP."
        )


def check_supervised_solutions(solutions: Iterable[str]) -> None:
    if any(isinstance(solution, Transcript) for solution in solutions):
        raise RredcotError(
            "The supervised term takes solutions of one turn, and these call tools. Set "
            "objective.supervised_weight=0, or give the solutions as text."
        )


def warn_of_biased_loss(method: Method, args: "GRPOConfig") -> None:
    if method.causal and args.loss_type in ("grpo", "sapo"):
        log.warning(
            "This loss divides by each rollout's own length, which biases the gradient even with "
            "a baseline. objective=dr_grpo does not."
        )
