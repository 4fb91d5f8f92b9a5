"""Checks of a method against the run's rewards, data and settings, before a model loads."""

import logging
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import TYPE_CHECKING, Any

from rredcot.credit.estimators.own_answer import OwnAnswer
from rredcot.credit.method import Method
from rredcot.credit.reward import Probability
from rredcot.credit.rollout import Rollout
from rredcot.errors import RredcotError, did_you_mean
from rredcot.models.transcript import Transcript

if TYPE_CHECKING:
    from datasets import Dataset
    from trl import GRPOConfig

log = logging.getLogger(__name__)

_PLAIN = "or use estimator=none (`Method(estimator=NoEstimator())`), which is stock TRL's GRPO"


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


def check_arguments(
    method: Method, args: "GRPOConfig | None", kwargs: Mapping[str, object]
) -> None:
    if not method.redistributes:
        return
    for name in "tools", "environment_factory":
        if kwargs.get(name):
            check_estimator_takes_tools(method, f"`{name}`")
    if args is None:
        return
    by_sequence = args.importance_sampling_level == "sequence"
    if by_sequence and _off_policy(args) and args.beta and args.use_bias_correction_kl:
        raise RredcotError(
            "With sequence-level importance and reused rollouts, the KL term has no token ratio "
            "to be corrected by. Set use_bias_correction_kl=false, or use token-level importance."
        )


def needed_columns(
    method: Method,
    columns: dict[str, str],
    dataset: "Dataset | None",
    has_probability_reward: bool,
    supervised: bool,
) -> dict[str, str]:
    """Of the column for each role, return those that must exist. One that was named always must."""
    names = getattr(dataset, "column_names", None) or ()
    bare, solved = Rollout((), (), answer=""), Rollout((), (), answer="", solutions=("?",))
    needs_reference = method.redistributes and not method.estimator.has_reference(bare)
    has_only_solutions = columns["solution"] in names and columns["answer"] not in names
    by_solution = needs_reference and has_only_solutions and method.estimator.has_reference(solved)
    needs = {
        "answer": (needs_reference and not by_solution) or has_probability_reward or supervised,
        "solution": by_solution or supervised,
    }
    reads_references = method.estimates and method.estimator.signed
    return {
        role: name
        for role, name in columns.items()
        if needs[role] or (reads_references and name != role)
    }


def check_columns(
    datasets: Iterable["Dataset | None"], wanted: Mapping[str, str], args: "GRPOConfig | None"
) -> None:
    """Raise if a set's first row lacks a column of `wanted`, which has one for each role."""
    if wanted and args is not None and args.remove_unused_columns:
        raise RredcotError(
            f"remove_unused_columns=True would take away the {' and the '.join(wanted)}. "
            "Set it to False."
        )
    for dataset in datasets:
        if isinstance(dataset, Mapping):
            check_columns(dataset.values(), wanted, args)
        elif wanted and dataset is not None:
            for first in islice(dataset, 1):
                check_row(first, wanted)


def check_row(row: Mapping[str, object], wanted: Mapping[str, str]) -> None:
    for role, column in wanted.items():
        if column not in row:
            raise RredcotError(
                f"A dataset has no column '{column}'. Name the one with the reference {role} in "
                f"`{role}_column`. {did_you_mean(column, row)}"
            )


def check_text_only(row: Mapping[str, Any]) -> None:
    turns = row["prompt"] if isinstance(row.get("prompt"), list) else []
    parts = [p for turn in turns if isinstance(turn.get("content"), list) for p in turn["content"]]
    if row.get("image") is not None or row.get("images") or any(p["type"] != "text" for p in parts):
        raise RredcotError(f"Credit reads text alone. Remove the dataset's images, {_PLAIN}.")


def check_sharding(method: Method, sharded: bool) -> None:
    if sharded and not method.estimator.shardable:
        raise RredcotError(
            f"The {type(method.estimator).__name__} estimator cannot run under FSDP or ZeRO-3. "
            "Use DDP, or another estimator."
        )


def check_tool_loop(args: "GRPOConfig", sharded: bool) -> None:
    """Raise if a turn would need other ranks' shards: ranks take different numbers of turns."""
    if not sharded or args.world_size == 1:
        return
    keeps_ranks_together = args.vllm_mode == "server" or args.vllm_tensor_parallel_size > 1
    if not args.use_vllm or (args.vllm_enable_sleep_mode and not keeps_ranks_together):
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


def warn_of_missing_references(
    method: Method, dataset: "Dataset | None", columns: Mapping[str, str]
) -> None:
    names = getattr(dataset, "column_names", None)
    for role, other in ("solution", "answer"), ("answer", "solution"):
        if method.estimator.needs_answer and names and columns[role] not in names:
            log.warning("There is no column '%s', so credit goes by the %s.", columns[role], other)


def warn_of_biased_objective(method: Method, args: "GRPOConfig") -> None:
    if not method.causal:
        return
    if args.scale_rewards != "none":
        log.info("A baseline's advantages are in the reward's own units, and not divided by an SD.")
    if args.loss_type in ("grpo", "sapo"):
        log.warning(
            "This loss divides by each rollout's own length, which biases the gradient even with "
            "a baseline. objective=dr_grpo does not."
        )


def _off_policy(args: "GRPOConfig") -> bool:
    cycle = args.steps_per_generation * args.num_iterations
    return bool(args.gradient_accumulation_steps % cycle)
