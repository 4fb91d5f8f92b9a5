"""TRL's `GRPOTrainer` with an advantage for each token: generate → reward → credit → update."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any

import torch
from accelerate.utils import gather_object
from datasets import Dataset, IterableDataset
from torch import Tensor
from torch.nn import Module
from torch.utils.data import Sampler
from transformers import PreTrainedModel, PreTrainedTokenizerBase
from trl import GRPOConfig, GRPOTrainer
from trl.distributed import DistributedBackend

from rredcot.credit.assigner import CreditAssigner
from rredcot.credit.estimators.base import Tools
from rredcot.credit.groups import judged_by_reward
from rredcot.credit.method import Method
from rredcot.credit.ranks import Ranks
from rredcot.credit.result import Credit
from rredcot.credit.reward import Probability, final_answer_logps
from rredcot.credit.state import CreditState
from rredcot.credit.trace import Trace
from rredcot.environments.calls import TOOL_TIMEOUT
from rredcot.errors import RredcotError
from rredcot.grading.calling import REWARD_TIMEOUT, Reward, RewardError, RewardLimit
from rredcot.grading.rewards import verifier_of
from rredcot.grading.verifier import BaseVerifier
from rredcot.models.chat import Cues
from rredcot.rollout.engine import Sampling
from rredcot.training import batches, callbacks, checks, internals, resuming
from rredcot.training.arguments import prepare_layers, use_float32_weights, use_our_defaults
from rredcot.training.batches import Batch
from rredcot.training.engine import TrainerEngine, adapted_vllm, match_served_names
from rredcot.training.episodes import ESCAPED_PROMPT, Episodes
from rredcot.training.loss_metrics import MismatchWarning
from rredcot.training.padded_update import PaddedUpdate, why_padded
from rredcot.training.rewards import (
    BatchRewards,
    batch_rewards,
    checking_reward_functions,
    goes_by_answers,
)
from rredcot.training.rollouts import (
    Example,
    Generation,
    RolloutReader,
    Sampled,
    reference_columns,
    reply_columns,
    sampled_in,
)
from rredcot.training.supervision import Supervision, reference_ids
from rredcot.training.update import PackedUpdate

log = logging.getLogger(__name__)


class RREDCoTTrainer(GRPOTrainer):
    """A drop-in `GRPOTrainer` that redistributes each rollout's advantage over its segments.

    A step runs these hooks of TRL's, in this order. A subclass may override any of them.

    1. `training_step` collects micro-batches from `_prepare_inputs`, which calls the next hook
       when it has none left.
    2. `_generate_and_score_completions` runs 3 to 5, and then gives each token its advantage.
    3. `_generate` samples, through `_tokenize_prompts` and `_generate_single_turn`, and with
       tools `_tool_call_loop` and `_get_tool_suffix_ids`.
    4. `_get_per_token_logps_and_entropies` scores under the old and the reference policy.
    5. `_calculate_rewards` calls the reward functions.
    6. `training_step` backpropagates the packed loss. Evaluation, and a loss that cannot be
       packed, go through `compute_loss`.
    7. `_get_grad_norm` drops a gradient that is not finite.
    8. `_save_checkpoint` adds what an exact resume needs. `_load_optimizer_and_scheduler` and
       `_get_train_sampler` restore it.

    Args:
        model: The policy, or its name or folder, as in TRL.
        reward_funcs: One reward or a list of them, as in TRL.
        args: TRL's `GRPOConfig`. Where it has TRL's default, those of `RREDCoTConfig` apply.
        train_dataset: Rows with TRL's `prompt`, and the references that the method reads.
        *more: TRL's further positional arguments, from `eval_dataset` on.
        method: The segmenter, estimator and rule. By default they are the paper's.
        cues: The text that leads to the reference answer or solution in a probe.
        verifier: Says which rollouts are right, for an estimator that asks. By default it is that
            of a built-in reward, or else the strict one.
        answer_column: The dataset's column with the reference answer, which may be a worked text,
            as in GSM8K. Without that column, the solution gives the answer.
        solution_column: The column with a reference solution or a list of them, if there is any.
        vllm_kwargs: Further arguments of a colocated `vllm.LLM`.
        tool_timeout: Seconds for one call of a tool, after which the model is told that it failed.
            None is no limit.
        reward_timeout: Seconds for the rewards of one batch, after which training stops. None is
            no limit.
        keep_dtype: Whether to train a half-precision model without an adapter as it is. By
            default it becomes float32, since a small step would round away.
        supervised_weight: The weight of a cross-entropy loss on the reference solutions, which is
            added to the policy's loss.
        supervised_decay_steps: The step by which that weight has fallen linearly to 0. None keeps
            it constant.
        supervised_tokenwise: Whether that loss weighs each token by p·(1 − p), where p is its
            probability.
        **kwargs: TRL's other arguments, such as `processing_class`, `peft_config` and `tools`.

    Attributes:
        credits: The `Credit` of each of this process's latest rollouts.

    Examples:
        One step on a tiny model with random weights, with a reward for long completions.

        >>> from tempfile import TemporaryDirectory
        >>> from datasets import Dataset
        >>> from transformers import GPT2Config, GPT2LMHeadModel, GPT2Tokenizer
        >>> from trl import GRPOConfig
        >>> tokenizer = GPT2Tokenizer({chr(i): i for i in range(324)}, merges=[])
        >>> model = GPT2LMHeadModel(GPT2Config(n_layer=1, n_embd=12, vocab_size=len(tokenizer)))
        >>> rows = Dataset.from_list([{"prompt": "What is 2 + 3?", "answer": "5"}])
        >>> def length(completions, **columns):
        ...     return [float(len(text)) for text in completions]
        >>> brief = {"max_steps": 1, "max_completion_length": 4, "save_strategy": "no"}
        >>> with TemporaryDirectory() as folder:
        ...     args = GRPOConfig(folder, use_cpu=True, bf16=False, **brief)
        ...     trainer = RREDCoTTrainer(model, length, args, rows, processing_class=tokenizer)
        ...     trainer.train().global_step  # doctest: +ELLIPSIS
        {...}
        1
        >>> len(trainer.credits)  # One group, of TRL's default size.
        8
    """

    def __init__(
        self,
        model: PreTrainedModel | str,
        reward_funcs: Reward | str | list[Reward | str] | None = None,
        args: GRPOConfig | None = None,
        train_dataset: Dataset | IterableDataset | None = None,
        *more: Any,
        method: Method | None = None,
        cues: Cues | None = None,
        verifier: BaseVerifier | None = None,
        answer_column: str = "answer",
        solution_column: str = "solution",
        vllm_kwargs: Mapping[str, object] | None = None,
        tool_timeout: float | None = TOOL_TIMEOUT,
        reward_timeout: float | None = REWARD_TIMEOUT,
        keep_dtype: bool = False,
        supervised_weight: float = 0.0,
        supervised_decay_steps: int | None = None,
        supervised_tokenwise: bool = False,
        **kwargs: Any,
    ) -> None:
        self.method = (method or Method()).for_training()
        self.answer_column, self.solution_column = answer_column, solution_column
        self.supervision = Supervision(
            weight=supervised_weight,
            decay_steps=supervised_decay_steps,
            tokenwise=supervised_tokenwise,
        )
        rewards = reward_funcs if isinstance(reward_funcs, list) else [reward_funcs]
        self.verifier = verifier or verifier_of(rewards)
        self._has_probability_reward = any(isinstance(each, Probability) for each in rewards)
        columns = reference_columns(train_dataset, answer_column, solution_column)
        required = checks.needed_columns(
            self.method,
            columns,
            train_dataset,
            self._has_probability_reward,
            bool(supervised_weight),
        )
        self._reader = RolloutReader(answer_column, solution_column, required)
        # TRL's further arguments, whether they were given by position or by name.
        given = dict(zip(list(signature(GRPOTrainer).parameters)[4:], more, strict=False)) | kwargs
        if args is not None:
            use_our_defaults(args)
        checks.check_reward(self.method, rewards)
        checks.check_arguments(self.method, args, kwargs)
        checks.check_columns([train_dataset, given.get("eval_dataset")], required, args)
        checks.warn_of_missing_references(self.method, train_dataset, columns)

        if isinstance(model, PreTrainedModel | str) and not (
            keep_dtype or given.get("peft_config")
        ):
            use_float32_weights(model, args)

        # Credit reads text alone. Plain GRPO may be given images, unless it has only a tokenizer.
        has_tokenizer = isinstance(given.get("processing_class"), PreTrainedTokenizerBase)
        text_only = self.method.redistributes or has_tokenizer
        with adapted_vllm(args, {"text_only": text_only, **(vllm_kwargs or {})}):
            super().__init__(model, reward_funcs, args, train_dataset, *more, **kwargs)
        backend = DistributedBackend(self.accelerator)
        self.sharded = backend.is_fsdp or backend.is_zero3
        checks.check_sharding(self.method, self.sharded)
        if self.tools:
            checks.check_tool_loop(self.args, self.sharded)
        checks.warn_of_biased_objective(self.method, self.args)
        use_our_defaults(self.args)  # Given none, TRL has made its own.
        for each in filter(None, [self.model, self.ref_model]):
            prepare_layers(each, self.args)
        match_served_names(self, vllm_kwargs or {})
        internals.allow_unused_towers(self)
        internals.keep_checkpointing_options(self)

        self._episodes = Episodes(self, cues, tool_timeout, text_only)
        self.chat = self._episodes.chat
        self.ranks = Ranks(gather_object, self.accelerator.process_index, self.sharded)
        self.engine = TrainerEngine(self, self.chat.stop)
        self.reward_limit = RewardLimit(reward_timeout)
        self.assigner = CreditAssigner(self.method)
        self.credits: list[Credit] = []
        self._generation = Generation()

        mismatch = MismatchWarning()
        self.packed_update = PackedUpdate(
            self, self.method.token_budget, self.supervision, mismatch
        )
        self._padded_update = PaddedUpdate(self, self.supervision, mismatch)
        self._why_padded = why_padded(self, RREDCoTTrainer)
        if self._why_padded:
            message = "The update passes TRL's padded micro-batches, which is slower: %s."
            log.warning(message, self._why_padded)
        self._stall = callbacks.StopWhenStalled()
        self.add_callback(self._stall)

    @property
    def credit_state(self) -> CreditState:
        """What the estimator and the rule have learnt, if they learn."""
        return self.assigner.state

    @credit_state.setter
    def credit_state(self, state: CreditState) -> None:
        self.assigner.state = state

    # A step.

    def training_step(
        self, model: Module, inputs: list[Example], num_items_in_batch: Tensor | None = None
    ) -> Tensor:
        if self._why_padded:
            return super().training_step(model, inputs, num_items_in_batch)
        return self.packed_update.training_step(model, partial(self._prepare_inputs, inputs))

    def _prepare_inputs(self, generation_batch: list[Example]) -> Batch:
        return batches.trimmed(super()._prepare_inputs(generation_batch))

    def _generate_and_score_completions(self, inputs: list[Example]) -> Batch:
        """Have TRL sample and reward the groups, then share each advantage among its tokens."""
        examples = [dict(each) for each in inputs]  # Copy: TRL repeats one dict for a whole group.
        escaped = [each.pop(ESCAPED_PROMPT) for each in examples if ESCAPED_PROMPT in each]
        self._generation = generation = Generation(escaped_prompts=escaped)
        if self.method.redistributes or self._has_probability_reward:
            for example in examples:
                checks.check_text_only(example)
                checks.check_row(example, self._reader.required)

        with (
            internals.recording_rewards(self) as reward_table,
            self._episodes.catching_failed_resets(generation.failed_resets),
        ):
            batch = super()._generate_and_score_completions(examples)
        rewards = batch_rewards(self, reward_table[0], self._group_size)
        # Equal rewards can differ from their mean by rounding, which TRL would scale up.
        batch["advantages"][[row for row, tied in enumerate(rewards.tied) if tied]] = 0
        # The batch has the tokens that the loss will see, also where a subclass has changed them.
        sampled = sampled_in(batch, self.chat.tokenizer.pad_token_id)
        by_rollout = batch["advantages"]

        with generation.timing("credit"):
            # The probability reward has read and scored the traces already.
            traces = generation.scored or self._read(examples, sampled)
            self.credits = self._assign_credit(traces, batch, rewards)
            batch["advantages"] = self._advantages(self.credits, batch)
            metrics = self.assigner.metrics(self.credits, self.ranks)
            if self.model.training:
                metrics |= self.assigner.learn(self.credits, self.ranks)
        if self.model.training:
            cause = self._why_nothing_is_taught(batch, sampled, rewards, by_rollout)
            self._stall.of_rollouts = cause
        if self.supervision.weight_at(self.state.global_step):
            batch["references"] = [reference_ids(each.trace, self.chat) for each in self.credits]
        internals.record_metrics(self, metrics | generation.seconds)
        self._generation = Generation()
        return batch

    # Sampling.

    def _generate(self, prompts: list) -> tuple:
        generation = self._generation
        with generation.timing("generation"), self._episodes.generating(generation.failed_resets):
            generated = super()._generate(prompts)
        prompt_ids, completion_ids, masks, *_ = generated
        masks = masks or [None] * len(prompts)
        generation.sampled = list(map(Sampled, prompt_ids, completion_ids, masks))
        return generated

    def _tokenize_prompts(self, prompts: list) -> tuple:
        escaped = self._episodes.escape_prompts(prompts, self._generation.escaped_prompts)
        with self._episodes.tokenising(escaped):
            return super()._tokenize_prompts(escaped)

    def _generate_single_turn(self, *arguments: object, **options: object) -> tuple:
        with self._episodes.stopping_at_strings():
            turns, logprobs, candidates = super()._generate_single_turn(*arguments, **options)
        self._episodes.end_stopped_turns(turns, logprobs, candidates)
        return turns, logprobs, candidates

    def _tool_call_loop(
        self,
        prompts: list,
        prompt_ids: list,
        completion_ids: list,
        completions: list,
        *more: object,
    ) -> tuple:
        self._episodes.limit_tools(completions, self._generation.failed_resets)
        return super()._tool_call_loop(prompts, prompt_ids, completion_ids, completions, *more)

    def _get_tool_suffix_ids(self, tool_messages: list) -> list[int]:
        escaped = self.chat.control.escape(tool_messages)
        with self._episodes.tokenising(escaped):
            return super()._get_tool_suffix_ids(escaped)

    # Rewards.

    def _calculate_rewards(
        self, inputs: list[Example], prompts: list, completions: list, completion_ids_list: list
    ) -> Tensor:
        generation, calculate = self._generation, super()._calculate_rewards
        with generation.timing("credit"):
            added = self._reward_columns(inputs, completion_ids_list)
        examples = [ours | example for ours, example in zip(added, inputs, strict=True)]
        columns = examples, prompts, completions, completion_ids_list
        try:
            with generation.timing("reward"), checking_reward_functions(self, self.reward_limit):
                return self._episodes.rewards(calculate, columns, generation.failed_resets)
        except RewardError:
            self._save_finished_steps()
            raise

    def _reward_columns(self, examples: list[Example], completion_ids: list) -> list[Example]:
        """Return what a reward function gets beside the dataset's columns."""
        generation = self._generation
        if generation.sampled is None:
            raise RredcotError(
                f"{type(self).__name__}._generate must call super()._generate, from which rewards "
                "learn the prompts' tokens. To sample in another way, pass `rollout_func`."
            )
        sampled = [
            each._replace(completion_ids=ids)
            for each, ids in zip(generation.sampled, completion_ids, strict=True)
        ]
        columns = [reply_columns(each, self.chat) for each in sampled]
        if self._has_probability_reward:
            traces = self._read(examples, sampled)
            generation.scored = self.assigner.score_for_reward(traces, self._tools())
            for column, trace in zip(columns, generation.scored, strict=True):
                column["answer_logps"] = final_answer_logps(trace, self.chat)
        return columns

    def _why_nothing_is_taught(
        self, batch: Batch, sampled: list[Sampled], rewards: BatchRewards, by_rollout: Tensor
    ) -> str | None:
        """`by_rollout` has GRPO's advantages, and `batch` those that credit has made of them."""
        if not self.ranks.any(any(total is not None for total in rewards.totals)):
            return callbacks.NO_REWARD
        if self.supervision.weight_at(self.state.global_step):
            return None
        is_in_loss = batches.loss_mask(batch)
        if self.ranks.any(bool((by_rollout[:, None] * is_in_loss).any())):
            return None
        texts = [self.chat.without_eos(each.completion_ids) for each in sampled]
        has_ended = any(len(ids) < (self.max_completion_length or math.inf) for ids in texts)
        if not self.ranks.any(has_ended):
            return callbacks.CUT_OFF
        # Some rules give tokens an advantage also in a group whose rewards tie.
        has_credit = bool((batches.token_advantages(batch) * is_in_loss).any())
        return None if self.ranks.any(has_credit) else callbacks.TIED

    # Credit.

    def _read(self, examples: list[Example], sampled: list[Sampled]) -> list[Trace]:
        first = self.ranks.index * len(examples)  # A group may go on in the next rank.
        return [
            Trace.read(self._reader.read(example, each, index // self._group_size), self.chat)
            for index, (example, each) in enumerate(zip(examples, sampled, strict=True), first)
        ]

    def _assign_credit(
        self, traces: Sequence[Trace], batch: Batch, rewards: BatchRewards
    ) -> list[Credit]:
        advantages, has_verifier = batch["advantages"].tolist(), goes_by_answers(self)
        rewarded = []
        for trace, reward, advantage in zip(traces, rewards.totals, advantages, strict=True):
            rollout = replace(trace.rollout, reward=reward)
            if not has_verifier:
                rollout = judged_by_reward(rollout, advantage)
            rewarded.append(replace(trace, rollout=rollout))
        is_in_loss = batches.loss_mask(batch).any(dim=1).tolist()
        excluded = list(map(_why_excluded, is_in_loss, rewards.totals))
        return self.assigner.assign(rewarded, advantages, self._tools(), excluded=excluded)

    def _advantages(self, credits: Sequence[Credit], batch: Batch) -> Tensor:
        """Return (rows, tokens), or for plain GRPO (rows,), as TRL's own loss takes them."""
        if self.method.redistributes:
            return batches.padded_advantages(credits, batch)
        return batch["advantages"].new_tensor([credit.advantage for credit in credits])

    def _tools(self) -> Tools:
        return Tools(
            self.model,
            self.chat,
            self.engine,
            Sampling(temperature=self.temperature, top_p=self.top_p, top_k=self.top_k or 0),
            max_tokens=self.max_completion_length,
            seed=self.args.seed * 1_000_003 + self.state.global_step,
            ranks=self.ranks,
            verifier=self.verifier,
        )

    @property
    def _group_size(self) -> int:
        return self.num_generations if self.model.training else self.num_generations_eval

    # The update.

    def _get_per_token_logps_and_entropies(
        self,
        model: Module,
        input_ids: Tensor,
        attention_mask: Tensor,
        logits_to_keep: int,
        batch_size: int | None = None,
        compute_entropy: bool = False,
        *more: Any,
        **kwargs: Any,
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """Pack TRL's passes for the old and the reference policy, as the update's are."""
        inputs = input_ids, attention_mask, logits_to_keep
        if self._why_padded or compute_entropy or torch.is_grad_enabled():
            logps, *rest = super()._get_per_token_logps_and_entropies(
                model, *inputs, batch_size, compute_entropy, *more, **kwargs
            )
            if compute_entropy:  # Only the loss asks for entropies.
                self._padded_update.keep_logps(logps)
            return logps, *rest
        batch = batches.of_model_inputs(*inputs) | {"sampling_mask": kwargs.get("sampling_mask")}
        return self.packed_update.logps(model, batch, batch_size or len(input_ids)), None, None

    def compute_loss(
        self,
        model: Module,
        inputs: Batch,
        return_outputs: bool = False,
        num_items_in_batch: Tensor | None = None,
    ) -> Tensor:
        trls_loss = super().compute_loss
        return self._padded_update.loss(
            model, inputs, lambda batch: trls_loss(model, batch, return_outputs, num_items_in_batch)
        )

    def _get_grad_norm(self, model: Module, grad_norm: Tensor | None = None) -> Tensor | None:
        """Skip an update whose gradient is not finite."""
        norm = super()._get_grad_norm(model, grad_norm)
        # DeepSpeed has stepped by now; its own check is `check_grad_overflow`.
        skip = norm is not None and not self.is_deepspeed_enabled and not math.isfinite(norm)
        internals.record_metrics(self, {"skipped_updates": float(skip)})
        self._stall.of_update = callbacks.NOT_FINITE if skip else None
        if skip:
            log.warning("Step %d has a non-finite gradient. Skipped.", self.state.global_step + 1)
            model.zero_grad(set_to_none=True)  # Optimisers leave such weights alone.
        return norm

    # Saving and resuming.

    def _save_finished_steps(self) -> None:
        """Keep what was learnt before a failure. Several ranks could not agree to save now."""
        step, is_alone = self.state.global_step, self.accelerator.num_processes == 1
        is_saved = Path(self.args.output_dir, f"checkpoint-{step}").exists()
        saves = self.is_in_train and self.args.save_strategy != "no"
        if step and is_alone and saves and not is_saved:
            log.info("Saving step %d.", step)
            self._save_checkpoint(self.model_wrapped, None)

    def _get_train_sampler(self, dataset: Dataset | None = None) -> Sampler:
        return resuming.resumable_sampler(self, super()._get_train_sampler(dataset))

    def _save_checkpoint(self, model: Module, trial: object) -> None:
        super()._save_checkpoint(model, trial)
        resuming.save_resume_state(self, internals.checkpoint_folder(self, trial))

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        optimiser = getattr(self.optimizer, "optimizer", self.optimizer)
        if checkpoint is not None and resuming.is_paged(optimiser) and not self.sharded:
            resuming.load_paged_optimiser(optimiser, self.lr_scheduler, Path(checkpoint))
        else:
            super()._load_optimizer_and_scheduler(checkpoint)
        if checkpoint is not None:
            resuming.load_resume_state(self, checkpoint)
            resuming.refresh_learning_rate(self.lr_scheduler)


def _why_excluded(is_in_loss: bool, reward: float | None) -> str | None:
    if not is_in_loss:
        return "masked"
    return "no_reward" if reward is None else None
