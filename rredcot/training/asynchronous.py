"""TRL's `AsyncGRPOTrainer` with an advantage for each token. A server samples while it trains."""

import math
import queue
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext, suppress
from inspect import signature
from itertools import chain, islice
from pathlib import Path
from statistics import stdev
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import torch
import torch.distributed as dist
from accelerate.utils import gather_object
from datasets import Dataset, IterableDataset
from torch import Tensor
from torch.nn import Module
from transformers import PreTrainedModel
from trl import AsyncGRPOConfig, AsyncGRPOTrainer
from trl.trainer.async_grpo_trainer import DataCollatorForRollout, TokenBudgetBatcher, TreeRow

from rredcot.credit.assigner import CreditAssigner
from rredcot.credit.estimators.base import Tools
from rredcot.credit.method import Method
from rredcot.credit.ranks import Ranks
from rredcot.credit.rollout import Rollout
from rredcot.credit.sigma import Credit
from rredcot.credit.trace import Trace
from rredcot.environments.calls import TOOL_TIMEOUT
from rredcot.environments.environment import Environment
from rredcot.errors import RredcotError
from rredcot.grading.calling import REWARD_TIMEOUT, Reward, check_picklable
from rredcot.grading.rewards import EnvironmentReward, verifier_of
from rredcot.grading.verifier import BaseVerifier
from rredcot.models.attention import using_attention
from rredcot.models.chat import Chat, Cues
from rredcot.models.sampling import stop_strings_in
from rredcot.rollout.server import is_up
from rredcot.rollout.vllm import naming_the_server, server_failure
from rredcot.training import arguments, callbacks, checks, internals, resuming
from rredcot.training.arguments import AsyncRREDCoTConfig
from rredcot.training.dataset import References
from rredcot.training.engine import PolicyServer
from rredcot.training.groups import Sample, as_sample, group_metrics, is_mixed
from rredcot.training.rollout_loop import Outcome, RolloutLoop, Task
from rredcot.training.sampler import Sampler

# A rollout's arrays, as TRL's packer takes them.
Arrays = dict[str, Any]


class _Arrival(NamedTuple):
    """A rollout from the queue. It has `arrays` only if it is to be trained on."""

    sample: Sample
    arrays: Arrays | None


class AsyncRREDCoTTrainer(AsyncGRPOTrainer):
    """An `AsyncGRPOTrainer` that redistributes each rollout's advantage over its segments.

    The queue, the packing, the loss and the transfer of weights are TRL's. But a step is not a
    number of tokens. As in `RREDCoTTrainer`, it has `per_device_train_batch_size` ×
    `gradient_accumulation_steps` rollouts for each rank, in whole groups, and those that tie count.

    `training_step` does it all, in this order.

    1. `_receive` takes groups from the queue on the main rank, and deals out their rollouts.
    2. `_assign_credit` scores them under the current weights.
    3. `_pack` gathers the tokens' advantages, and gives each rank its rows.
    4. TRL's `training_step` backpropagates each row.

    Args:
        model: The policy, or its name or folder, as in TRL.
        reward_funcs: One reward or a list of them. They run in a second process.
        args: An `AsyncRREDCoTConfig`, or TRL's `AsyncGRPOConfig`.
        train_dataset: Rows with TRL's `prompt`, and the references that the method reads.
        *more: TRL's further positional arguments, from `processing_class` on.
        method: The segmenter, estimator and rule. By default they are the paper's.
        sampler: `Sampler(dynamic=True)` replaces the groups that tie.
        cues: The text that leads to the reference answer or solution in a probe.
        verifier: Says which rollouts are right, for an estimator that asks.
        answer_column: The dataset's column with the reference answer.
        solution_column: The column with a reference solution or a list of them, if there is any.
        tool_timeout: Seconds for one call of a tool. None is no limit.
        reward_timeout: Seconds for the rewards of one group. None is no limit.
        keep_dtype: Whether to train a half-precision model without an adapter as it is.
        **kwargs: TRL's other arguments, such as `peft_config` and `tools`.

    Attributes:
        credits: The `Credit` of each of this process's latest rollouts.
        samples: The same rollouts, each with its row of the dataset in `example`.
    """

    loop_cls = RolloutLoop

    def __init__(
        self,
        model: PreTrainedModel | str,
        reward_funcs: Reward | list[Reward] | None = None,
        args: AsyncGRPOConfig | None = None,
        train_dataset: Dataset | IterableDataset | None = None,
        *more: Any,
        method: Method | None = None,
        sampler: Sampler | None = None,
        cues: Cues | None = None,
        verifier: BaseVerifier | None = None,
        answer_column: str = "answer",
        solution_column: str = "solution",
        tool_timeout: float | None = TOOL_TIMEOUT,
        reward_timeout: float | None = REWARD_TIMEOUT,
        keep_dtype: bool = False,
        **kwargs: Any,
    ) -> None:
        self.method, self.sampler = (method or Method()).for_training(), sampler or Sampler()
        args = arguments.with_one_batch_a_step(args or AsyncRREDCoTConfig())
        self._groups_per_step = args.train_batch_size * args.world_size // args.num_generations
        names = list(signature(AsyncGRPOTrainer).parameters)[4:]
        given = dict(zip(names, more, strict=False)) | kwargs
        factory = given.pop("environment_factory", None)
        environment = _environment(given.pop("tools", None), factory, tool_timeout, args)
        self.reward_funcs = _rewards(reward_funcs, environment, args)
        self.reward_weights = args.reward_weights or [1.0] * len(self.reward_funcs)
        self.verifier = verifier or verifier_of(self.reward_funcs)
        checks.check_asynchronous(self.method, self.sampler, self.reward_funcs, args)
        self.references = References(answer_column, solution_column, self.method, False, False)
        self.references.check([train_dataset], args)
        internals.check_attention_kernel()
        if not (keep_dtype or given.get("peft_config")):
            arguments.use_float32_weights(model, args)

        super().__init__(model, None, args, train_dataset or _rows_for(factory), **given)

        self.sharded = self.is_fsdp_enabled
        if self.sharded:
            checks.check_shardable(self.method)
        checks.warn_of_biased_loss(self.method, args)
        arguments.prepare_layers(self.model, args)
        chat = Chat(
            self.processing_class,
            cues=cues,
            eos_ids=self.eos_token_ids,
            template_kwargs=args.chat_template_kwargs,
            stop_strings=stop_strings_in(self.model.generation_config.to_dict()),
        )
        self.chat = environment.equip(chat) if environment else chat
        self.task = Task(self.chat, self.reward_funcs, reward_timeout, environment, factory, dict)
        self.ranks = Ranks(gather_object, self.accelerator.process_index, self.sharded)
        self.engine = PolicyServer(self, self.chat.stop)
        self.assigner = CreditAssigner(self.method)
        self.samples: list[Sample] = []
        self.credits: list[Credit] = []
        self.is_interrupted: Callable[[], object] = bool  # Whether to stop waiting for rollouts.
        self._server_is_down = False
        self._stall = callbacks.StopWhenStalled(self.ranks, args.max_completion_length)
        self.add_callback(self._stall)

    # The way of a rollout, from the queue to the update.

    def get_batch_samples(self, *_: object) -> tuple[list, None]:
        """Leave it to `training_step` to take the rollouts, so that a step's time has the wait."""
        return [{}], None

    def training_step(self, model: Module, *_: object) -> Tensor:
        model.train()
        began = time.perf_counter()
        arrivals = self._receive()
        received = time.perf_counter()
        generated = self._judged([arrival.sample for arrival in arrivals])
        kept = [(s, arrays) for s, (_, arrays) in zip(generated, arrivals, strict=True) if arrays]
        self.samples = [sample for sample, _ in kept]
        self.credits = self._assign_credit(self.samples)
        credited = time.perf_counter()

        # TRL's arrays lack what follows the last sampled token, and have the prompt in front.
        rollouts = []
        for credit, (sample, arrays) in zip(self.credits, kept, strict=True):
            if not sample.excluded:
                sampled = arrays["completion_mask"][len(sample.trace.rollout.prompt_ids) :]
                rollouts.append(arrays | {"advantage": credit.per_token()[sampled.nonzero()]})
        trained_tokens = sum(int(np.count_nonzero(each["advantage"])) for each in rollouts)
        self._record_generated(generated, trained_tokens)
        loss = self._backward(model, *self._pack(rollouts))

        waited = received - began
        times = {"time/generation": waited, "time/credit": credited - received}
        self._record(times | {"time/idle_share": waited / (time.perf_counter() - began)})
        return loss

    def _receive(self) -> list[_Arrival]:
        """Return this rank's part of the step's rollouts. If none can come, all ranks save."""
        shares: list = []
        if self.accelerator.is_main_process:
            count = self.accelerator.num_processes
            try:
                # Dealt out in this order, the ranks get about as much to score.
                arrivals = sorted(self._take_groups(), key=_cost_of_scoring, reverse=True)
                shares = [arrivals[rank::count] for rank in range(count)]
            except RredcotError as error:
                shares = [callbacks.RolloutError(str(error))] * count
        own = _scatter(shares)
        if isinstance(own, Exception):
            resuming.save_finished_steps(self)
            raise own
        return own

    def _take_groups(self) -> list[_Arrival]:
        """Wait for a step's groups, and return their rollouts with those that were passed over."""
        if self._server_is_down:
            raise server_failure(self.args.vllm_server_base_url, "it does not answer")
        arrivals: list[_Arrival] = []
        kept, tied, stale = set[int](), set[int](), set[int]()  # The groups' numbers.
        tokens, most_tied = 0, (self.sampler.oversampling - 1) * self._groups_per_step
        while len(kept) < self._groups_per_step:
            group = list(islice(self._arriving, self.args.num_generations))
            outcomes = [arrays["metrics"].pop("outcome") for arrays in group]
            samples = list(map(self._as_sample, group, outcomes))
            self._record_group(outcomes)
            if self.model_version - outcomes[0].version > self.args.max_staleness:
                fate = stale
            elif len(tied) < most_tied and not is_mixed(samples, self.sampler.by_verdict):
                fate = tied
            else:
                fate = kept
            fate.add(group[0]["group_id"])
            arrivals += map(_Arrival, samples, group if fate is kept else [None] * len(group))
            if fate is not stale:
                tokens += sum(len(arrays["input_ids"]) for arrays in group)
            if not self._trained_groups:  # Until a step has been taken, its size is a guess.
                self._run_ahead(tokens * self._groups_per_step / len(kept | tied))
        self._run_ahead(tokens)
        # By these TRL finds the row from which a resumed run goes on.
        self._trained_groups |= kept
        self._dropped_groups |= tied | stale
        self._record({"sample/dropped_stale_count": len(stale) * self.args.num_generations})
        if self.sampler.dynamic:
            self._record({"sampler/oversampling": len(kept | tied) / len(kept)})
        return arrivals

    def _run_ahead(self, step_tokens: float) -> None:
        """Let generation run ahead by half the steps after which a rollout is dropped.

        TRL lets it run all the way. A group that takes longer than most then arrives too late,
        which would teach the model from its short rollouts alone.
        """
        source = self._rollout_dataset
        source.lookahead_tokens = math.ceil(max(self.args.max_staleness / 2, 1) * step_tokens)
        source.token_allowance.value = source.consumed_tokens + source.lookahead_tokens
        source.step_tokens = 0  # Or TRL would set its own distance.

    def _as_sample(self, arrays: Arrays, outcome: Outcome) -> Sample:
        episode = outcome.episode
        rollout = Rollout(
            episode.prompt_ids,
            episode.completion_ids,
            group=arrays["group_id"],
            mask=episode.mask if self.task.environment else None,
            **self.references.read(outcome.example),
        )
        is_masked = episode.truncated and self.args.mask_truncated_completions
        return as_sample(
            self,
            outcome.example,
            Trace.read(rollout, self.chat),
            outcome.reward,
            outcome.by_function,
            arrays["advantage"],
            is_in_loss=not (is_masked or episode.reset_failed),
        )

    def _judged(self, samples: list[Sample]) -> list[Sample]:
        """A subclass may change the verdicts here. All ranks call it together."""
        return samples

    def _assign_credit(self, samples: list[Sample]) -> list[Credit]:
        seed = self.args.seed * 1_000_003 + self.state.global_step
        tools = Tools(self.model, self.chat, seed=seed, ranks=self.ranks, verifier=self.verifier)
        with using_attention(self.model, "sdpa"):  # TRL's attention takes only its own rows.
            credits = self.assigner.assign(
                [sample.trace for sample in samples],
                [sample.advantage for sample in samples],
                tools,
                excluded=[sample.excluded for sample in samples],
            )
        order = [sample.trace.rollout.group for sample in samples]
        self._record(self.assigner.learn(credits, self.ranks, order))
        self._record(self.assigner.metrics(credits, self.ranks))
        return credits

    def _pack(self, own: list[Arrays]) -> tuple[list[dict[str, Tensor]], float]:
        """Return this rank's rows, of which all ranks have as many, and the loss's divisor."""
        rollouts, args, count = _gather_on_main(own), self.args, self.accelerator.num_processes
        if not self.accelerator.is_main_process:
            return _scatter([])
        divisor = self._groups_per_step * args.num_generations
        if args.loss_type == "dapo":
            divisor = sum(len(each["advantage"]) for each in rollouts)
        elif args.loss_type == "dr_grpo":
            divisor *= args.max_completion_length
        else:  # GRPO divides each rollout's loss by its own length.
            rollouts = [r | {"advantage": r["advantage"] / len(r["advantage"])} for r in rollouts]
        metrics, pad_id = self._metrics["train"], self.processing_class.pad_token_id
        collate = DataCollatorForRollout(pad_id, count, metrics=metrics)
        batches = [collate([rows]) for rows in _passes(rollouts, count, args.token_budget)]
        shares = [[_row_of(batch, rank) for batch in batches] for rank in range(count)]
        return _scatter([(rows, divisor) for rows in shares])

    def _backward(self, model: Module, rows: list[dict[str, Tensor]], divisor: float) -> Tensor:
        self.current_gradient_accumulation_steps = len(rows)
        loss = torch.zeros((), device=self.args.device)
        for row in rows:
            # Under FSDP, `no_sync` would keep unsharded gradients.
            syncs = row is rows[-1] or self.sharded
            with nullcontext() if syncs else self.accelerator.no_sync(model):
                loss += super().training_step(model, row, loss.new_tensor(divisor))
        return loss

    def _get_grad_norm(self, model: Module, grad_norm: Tensor | None = None) -> Tensor | None:
        norm = super()._get_grad_norm(model, grad_norm)
        self._record({"skipped_updates": self._stall.skip_unless_finite(self, model, norm)})
        return norm

    # Metrics.

    def _record(self, metrics: dict[str, Any]) -> None:
        internals.record_metrics(self, metrics)

    def _record_group(self, outcomes: Sequence[Outcome]) -> None:
        """The rewards and lengths are those of all groups, trained on or not."""
        for outcome in outcomes:
            self._record(outcome.metrics)
        rewards = [outcome.reward for outcome in outcomes if not math.isnan(outcome.reward)]
        spread = stdev(rewards) if len(rewards) > 1 else 0.0
        self._record({"reward_std": spread, "frac_reward_zero_std": float(not spread)})

    def _record_generated(self, generated: list[Sample], trained_tokens: int) -> None:
        has_signal = any(sample.advantage and not sample.excluded for sample in self.samples)
        traces = [sample.trace for sample in self.samples]
        self._stall.observe(traces, has_signal, has_gradient=trained_tokens > 0)
        self._record(group_metrics(generated, trained_tokens, self.ranks))

    def log(self, logs: dict[str, float], start_time: float | None = None) -> None:
        """Log under the synchronous trainer's names. TRL sums what has `count` in its name."""
        metrics = self._metrics["train"]
        for name in "tools/timeouts", "tools/failed_resets":
            if counts := metrics.pop(f"{name}_count", None):
                metrics[name] = [sum(counts)]
        if shares := metrics.pop("sampling/masked_mean", None):
            metrics["sampling/masked_share"] = shares
        if "loss" in logs:  # The steps do not tell how many were dropped.
            groups = self._groups_before_resume + len(self._trained_groups | self._dropped_groups)
            logs["rollouts"] = groups * self.args.num_generations
        super().log(logs, start_time)

    # The second process and the server.

    def _inner_training_loop(self, *arguments: Any, **options: Any) -> Any:
        try:
            return super()._inner_training_loop(*arguments, **options)
        finally:
            if source := self._rollout_dataset:  # A thread of TRL's would keep the model alive.
                source.model_version_fn = source.check_health_fn = None

    def get_train_dataloader(self) -> Any:
        """Build TRL's loader, of which only the queue's reader is used."""
        with naming_the_server(self.args.vllm_server_base_url):
            loader = super().get_train_dataloader()
        if self.accelerator.is_main_process:
            source = self._rollout_dataset
            source.max_staleness = math.inf  # A dropped group is to be counted, and marked as used.
            source.check_health_fn, source.poll_interval_s = self._check_health, 0.5
            self._arriving: Iterator[Arrays] = iter(source)
            self._run_ahead(1)  # One group goes first, to show how long they are.
        return loader

    def _check_health(self, silent_seconds: float) -> None:
        """Raise if there is no use in waiting for more rollouts."""
        worker = self.rollout_worker
        with suppress(queue.Empty):
            raise RredcotError(worker._exception_info_queue.get_nowait())
        if self.is_interrupted():
            raise RredcotError("Training was interrupted.")
        is_silent = time.time() - worker._heartbeat_value.value > silent_seconds
        if is_silent or not worker._process.is_alive():
            raise RredcotError(
                "The process that samples and rewards has died or hangs. It may have run out of "
                "memory: lower rollout.concurrency, and go on with resume=true."
            )

    def _sync_weight(self) -> None:
        """Leave a dead server to the next step, where all ranks can save before they stop."""
        url, is_main = self.args.vllm_server_base_url, self.accelerator.is_main_process
        if is_main and self.rollout_worker._process is None:  # TRL starts it after this call.
            self.vllm_client.wait_for_server_ready()
            own = {"task": cloudpickle.dumps(self.task), "state": self.state}
            self.rollout_worker._loop_kwargs |= own
        self._server_is_down = self.ranks.any(is_main and not is_up(url))
        if not self._server_is_down:
            try:
                with naming_the_server(url):
                    super()._sync_weight()
            except (RredcotError, RuntimeError) as error:  # TRL's transfer raises the second.
                if self.accelerator.num_processes == 1:  # Others would be left in the transfer.
                    resuming.save_finished_steps(self)
                raise callbacks.RolloutError(str(error)) from error

    # Saving and resuming.

    def _save(self, *arguments: Any, **options: Any) -> None:
        """Under FSDP TRL would save in half precision, which rounds small updates away."""
        super(AsyncGRPOTrainer, self)._save(*arguments, **options)

    def _save_checkpoint(self, model: Module, trial: object) -> None:
        super()._save_checkpoint(model, trial)
        name = f"checkpoint-{self.state.global_step}"
        resuming.save_learnt(self, Path(self._get_output_dir(trial), name), ["rollout_state.json"])

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        if checkpoint:
            resuming.load_learnt(self, Path(checkpoint), super()._load_optimizer_and_scheduler)


def _environment(
    tools: Sequence[Callable] | None, factory: Any, timeout: float | None, args: AsyncGRPOConfig
) -> Environment | None:
    if isinstance(factory, dict):
        raise RredcotError(
            "AsyncRREDCoTTrainer takes one `environment_factory`, and no dict of them. Have its "
            "`reset` read the row's `environment`, or use RREDCoTTrainer."
        )
    if not (tools or factory):
        return None
    for function in filter(None, [*(tools or ()), factory]):
        check_picklable(function)
    kind, rounds = factory and type(factory()), args.max_tool_calling_iterations
    return Environment(tuple(tools or ()), kind, timeout=timeout, max_rounds=rounds)


def _rewards(given: Any, environment: Environment | None, args: AsyncRREDCoTConfig) -> list[Reward]:
    """Return the rewards as a list. As in TRL, an environment's own comes last."""
    rewards = list(given) if isinstance(given, list) else list(filter(None, [given]))
    if args.reward_weights and len(args.reward_weights) != len(rewards):
        raise RredcotError(f"Give reward_weights a number for each of the {len(rewards)} rewards.")
    is_listed = any(isinstance(reward, EnvironmentReward) for reward in rewards)
    if environment and environment.gives_reward and not is_listed:
        rewards.append(EnvironmentReward())
        args.reward_weights = args.reward_weights and [*args.reward_weights, 1.0]
    if not rewards:
        raise RredcotError("There is no reward. Give `reward_funcs`.")
    return rewards


def _rows_for(factory: object) -> Dataset | None:
    """Return an empty prompt, for an environment whose `reset` gives the problem."""
    return Dataset.from_list([{"prompt": [{"role": "user", "content": ""}]}]) if factory else None


def _cost_of_scoring(arrival: _Arrival) -> tuple[bool, bool, int]:
    sample = arrival.sample
    return bool(arrival.arrays), bool(sample.advantage), len(sample.trace.pieces)


def _passes(rollouts: list[Arrays], ranks: int, token_budget: int) -> list[list[TreeRow]]:
    """Have TRL's planner put the rollouts that have an advantage in passes of one row a rank."""
    if not rollouts:
        return []
    rollouts = sorted(rollouts, key=lambda each: len(each["input_ids"]))
    budget = max(token_budget, len(rollouts[-1]["input_ids"]))
    planner, passes = TokenBudgetBatcher(None, ranks, budget, {}), [_empty_rows(ranks)]
    for rollout in sorted(rollouts, key=lambda each: each["group_id"]):
        if rollout["advantage"].any():
            row = planner._place(passes[-1], rollout)
            if row is None:
                passes.append(_empty_rows(ranks))
                row = passes[-1][0]
            row.add(rollout)
    for row in passes[-1]:
        if not row.samples:  # All ranks must make the pass, so this one's teaches nothing.
            row.add(rollouts[0] | {"advantage": 0.0, "metrics": {}})
    return passes


def _empty_rows(ranks: int) -> list[TreeRow]:
    return [TreeRow() for _ in range(ranks)]


def _row_of(batch: dict[str, Tensor], rank: int) -> dict[str, Tensor]:
    """A view would be pickled with all of the batch."""
    return {name: tensor[rank : rank + 1].clone() for name, tensor in batch.items()}


def _scatter(shares: list) -> Any:
    """Return this rank's element of the main rank's list."""
    if not dist.is_initialized():
        return shares[0]
    received = [None]
    dist.scatter_object_list(received, shares or None)
    return received[0]


def _gather_on_main(own: list) -> list:
    """Return the lists of all ranks joined on the main rank, and an empty one on the others."""
    if not dist.is_initialized():
        return own
    found: list = [] if dist.get_rank() else [None] * dist.get_world_size()
    dist.gather_object(own, found or None)
    return list(chain(*found))
