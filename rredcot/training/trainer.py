"""TRL's `GRPOTrainer` with an advantage for each token: sample → reward → credit → update."""

import logging
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from accelerate.utils import gather_object
from datasets import Dataset, IterableDataset
from torch import Tensor
from torch.nn import Module
from torch.utils.data import Sampler as RowSampler
from transformers import PreTrainedModel, PreTrainedTokenizerBase
from trl import GRPOConfig, GRPOTrainer
from trl.distributed import DistributedBackend

from rredcot.credit.assigner import CreditAssigner
from rredcot.credit.estimators.base import Tools
from rredcot.credit.method import Method
from rredcot.credit.ranks import Ranks
from rredcot.credit.reward import Probability, final_answer_logps
from rredcot.credit.rollout import Rollout, as_list
from rredcot.credit.sigma import Credit
from rredcot.credit.state import CreditState
from rredcot.credit.trace import Trace
from rredcot.environments.calls import TOOL_TIMEOUT
from rredcot.grading.calling import REWARD_TIMEOUT, Reward, RewardError, RewardLimit, checked
from rredcot.grading.rewards import verifier_of
from rredcot.grading.verifier import BaseVerifier
from rredcot.models.chat import Cues
from rredcot.models.model import context_of
from rredcot.rollout.engine import Sampling
from rredcot.training import arguments, callbacks, checks, internals, padded_update, resuming
from rredcot.training.dataset import Example, References, reply_columns
from rredcot.training.drawing import Drawing
from rredcot.training.engine import TrainerEngine, adapted_vllm, match_served_names
from rredcot.training.episodes import Episodes
from rredcot.training.groups import Sample, as_sample, group_metrics
from rredcot.training.objective import Supervision, reference_ids
from rredcot.training.prefix import starting_from
from rredcot.training.sampler import Sampler
from rredcot.training.update import Batch, PackedUpdate, loss_mask

log = logging.getLogger(__name__)


class RREDCoTTrainer(GRPOTrainer):
    """A drop-in `GRPOTrainer` that redistributes each rollout's advantage over its segments.

    A step runs these hooks of TRL's, in this order. A subclass may override any of them.

    1. `training_step` collects micro-batches from `_prepare_inputs`, which calls the next hook
       when it has none left.
    2. `_generate_and_score_completions` runs 3 to 5, and then gives each token its advantage.
       A `sampler` may repeat 3 and 5 on further rows, and leaves 4 to the rollouts that it keeps.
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
        sampler: Which prompts are rolled out, and from where. By default each is, from its start.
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
        samples: The same rollouts, each with its row of the dataset in `example`.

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
        sampler: Sampler | None = None,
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
        self.sampler = sampler or Sampler()
        self.supervision = Supervision(
            weight=supervised_weight,
            decay_steps=supervised_decay_steps,
            tokenwise=supervised_tokenwise,
        )
        rewards = reward_funcs if isinstance(reward_funcs, list) else [reward_funcs]
        self.verifier = verifier or verifier_of(rewards)
        self._has_probability_reward = any(isinstance(each, Probability) for each in rewards)
        # TRL's further arguments, whether they were given by position or by name.
        given = dict(zip(list(signature(GRPOTrainer).parameters)[4:], more, strict=False)) | kwargs

        checks.check_reward(self.method, rewards)
        if given.get("tools") or given.get("environment_factory"):
            checks.check_estimator_takes_tools(self.method, "`tools` and `environment_factory`")
        episodes = [
            key for key in ("tools", "environment_factory", "rollout_func") if given.get(key)
        ]
        checks.check_sampler(self.sampler, episodes)
        is_supervised = supervised_weight > 0
        self.references = References(
            answer_column,
            solution_column,
            self.method,
            needs_answer=self._has_probability_reward or is_supervised,
            needs_solution=is_supervised,
        )
        self.references.check([given.get("eval_dataset")], args)
        if self.sampler.prefix:  # Evaluation has no prefixes.
            self.references = replace(self.references, needs_answer=True, needs_solution=True)
        self.references.check([train_dataset], args)
        if args is not None:
            checks.check_arguments(self.method, args)
            arguments.use_our_defaults(args)
        if not (keep_dtype or given.get("peft_config")):
            arguments.use_float32_weights(model, args)

        # Only plain GRPO may be given images, unless it has only a tokenizer.
        self._reads_text_alone = self.method.redistributes or not self.sampler.is_uniform
        has_tokenizer = isinstance(given.get("processing_class"), PreTrainedTokenizerBase)
        text_only = self._reads_text_alone or has_tokenizer
        with adapted_vllm(args, {"text_only": text_only, **(vllm_kwargs or {})}):
            super().__init__(model, reward_funcs, args, train_dataset, *more, **kwargs)

        backend = DistributedBackend(self.accelerator)
        self.sharded = backend.is_fsdp or backend.is_zero3
        if self.sharded:
            checks.check_shardable(self.method)
            if self.tools:
                checks.check_sharded_tool_loop(self.args)
        checks.warn_of_biased_loss(self.method, self.args)
        arguments.use_our_defaults(self.args)  # Given none, TRL has made its own.
        for each in filter(None, [self.model, self.ref_model]):
            arguments.prepare_layers(each, self.args)
        match_served_names(self, vllm_kwargs or {})
        internals.allow_unused_towers(self)
        internals.keep_checkpointing_options(self)

        self._episodes = Episodes(self, cues, tool_timeout, text_only)
        self.chat = self._episodes.chat
        self.ranks = Ranks(gather_object, self.accelerator.process_index, self.sharded)
        self.engine = TrainerEngine(self, self.chat.stop)
        self.reward_limit = RewardLimit(reward_timeout)
        self.assigner = CreditAssigner(self.method)
        self.drawing = Drawing(self, self.sampler)
        self.samples: list[Sample] = []
        self.credits: list[Credit] = []
        self._generation = _Generation()
        self.packed_update = PackedUpdate(self, self.method.token_budget, self.supervision)
        self._is_padded = padded_update.is_needed(self, RREDCoTTrainer)
        self._stall = callbacks.StopWhenStalled(self.ranks, self.max_completion_length)
        self.add_callback(self._stall)
        self.add_callback(callbacks.WarnOfVllmMismatch())

    @property
    def credit_state(self) -> CreditState:
        """What the estimator and the rule have learnt, if they learn."""
        return self.assigner.state

    @credit_state.setter
    def credit_state(self, state: CreditState) -> None:
        self.assigner.state = state

    # The way of a rollout, from sampling to the update.

    def _generate_and_score_completions(self, inputs: list[Example]) -> Batch:
        """Return TRL's padded batch for these rows, with an advantage for each token."""
        self._generation = _Generation()
        discarded: list[Sample] = []
        if self.sampler.is_uniform or not self.model.training:
            batch, self.samples = self._sample_and_reward(inputs)
        else:  # It calls `_sample_and_reward` once or more, and chooses among the groups.
            trls_hook = super()._generate_and_score_completions
            batch, self.samples, discarded = self.drawing.next_batch(inputs, trls_hook)
        grpo_advantages, mask = batch["advantages"], loss_mask(batch)
        with self._generation.timing("time/credit"):
            self.credits = self._assign_credit(self.samples, discarded)
        self._record(self._generation.seconds)

        # Pad the advantages for TRL's batch: (rows, tokens), or for plain GRPO (rows,).
        token_advantages = _padded_advantages(self.credits, mask)
        if self.method.redistributes:
            batch["advantages"] = token_advantages
        else:
            batch["advantages"] = grpo_advantages.new_tensor([c.advantage for c in self.credits])

        traces = [sample.trace for sample in self.samples]
        if self.supervision.weight_at(self.state.global_step):
            limits = self.max_completion_length, context_of(self.model)
            batch["references"] = [reference_ids(trace, self.chat, *limits) for trace in traces]
        if self.model.training:
            is_supervised = any(batch.get("references", ()))
            # A tokenwise term skips unlikely tokens, so it cannot teach a model to end in time.
            teaches_to_end = is_supervised and not self.supervision.tokenwise
            has_signal = teaches_to_end or bool((grpo_advantages[:, None] * mask).any())
            self._stall.observe(traces, has_signal, is_supervised or bool(token_advantages.any()))
            trained_tokens = int(token_advantages.count_nonzero())
            self._record_generated(self.samples + discarded, trained_tokens)
        return batch

    def _sample_and_reward(
        self, inputs: list[Example], prefixes: Sequence[Sequence[int]] = ()
    ) -> tuple[Batch, list[Sample]]:
        """Have TRL sample and reward a rollout for each row. A group's rows are neighbours.

        Returns TRL's batch, with GRPO's advantage A for each rollout, and the same rollouts as
        samples, which were never padded. `prefixes` are tokens for the rollouts to begin with.
        """
        examples = [dict(each) for each in inputs]  # A copy: TRL repeats one dict for a group.
        if self._reads_text_alone or self._has_probability_reward:
            checks.check_text_only(examples)
        generation = self._generation
        generation.traces, generation.prefixes = (), prefixes or [()] * len(inputs)
        with (
            internals.recording(self, "_generate", generation.results),
            internals.recording(self, "_calculate_rewards", generation.results),
            self._episodes.of(examples),
            starting_from(prefixes, self),
        ):
            batch = super()._generate_and_score_completions(examples)

        by_function = generation.results["_calculate_rewards"]
        rewards, tied = self._total_rewards(by_function)
        # Equal rewards can differ from their mean by rounding, which TRL would scale up.
        batch["advantages"][tied] = 0
        rows = zip(
            inputs,
            generation.traces or self._build_traces(examples),
            rewards.tolist(),
            self._own_rows(by_function).tolist(),
            batch["advantages"].tolist(),
            loss_mask(batch).any(dim=1).tolist(),
            strict=True,
        )
        return batch, self._judged([as_sample(self, *row) for row in rows])

    def _judged(self, samples: list[Sample]) -> list[Sample]:
        """A subclass may change the verdicts here. All ranks call it together."""
        return samples

    def _build_traces(self, examples: list[Example]) -> list[Trace]:
        """Return the tokens that `_generate` sampled, each with its row's references."""
        prompts, completions, masks, *_ = self._generation.results["_generate"]
        first = self.ranks.index * len(examples)  # A group may go on in the next rank.
        traces = []
        for row, example in enumerate(examples):
            rollout = Rollout(
                as_list(prompts[row]),
                as_list(completions[row]),
                group=(first + row) // self._group_size,
                mask=as_list(masks[row]) if masks else None,
                prefix_length=len(self._generation.prefixes[row]),
                **self.references.read(example),
            )
            traces.append(Trace.read(rollout, self.chat))
        return traces

    def _total_rewards(self, by_function: Tensor) -> tuple[Tensor, Tensor]:
        """Return each of this rank's rollouts' weighted reward, and whether its group ties.

        `by_function` is (rollouts of all ranks, functions). NaN stands for no reward.
        """
        weighted = by_function * self.reward_weights.to(by_function.device)
        totals = weighted.nansum(dim=1).masked_fill(weighted.isnan().all(dim=1), torch.nan)
        sums_first = self.multi_objective_aggregation == "sum_then_normalize"
        tied = _tied(totals[:, None] if sums_first else weighted, self._group_size)
        return self._own_rows(totals), self._own_rows(tied)

    def _own_rows(self, of_all_ranks: Any) -> Any:
        """Return this rank's equal part of a tensor or a list that all ranks hold."""
        size = len(of_all_ranks) // self.accelerator.num_processes
        return of_all_ranks[self.ranks.index * size : (self.ranks.index + 1) * size]

    def _assign_credit(self, samples: list[Sample], discarded: list[Sample]) -> list[Credit]:
        """Share each sample's advantage among its tokens, and let the method learn from them.

        A method that learns must see all outcomes, so for it alone the `discarded` are scored.
        """
        seen = samples if self.credit_state.is_empty else samples + discarded
        scored = self.assigner.assign(
            [sample.trace for sample in seen],
            [sample.advantage for sample in seen],
            self._estimator_tools(),
            excluded=[sample.excluded for sample in seen],
        )
        credits = scored[: len(samples)]
        if self.model.training:
            credits = self.drawing.without_selection_bias(credits, samples)
            order = [sample.trace.rollout.group for sample in seen]
            self._record(self.assigner.learn(scored, self.ranks, order))
        self._record(self.assigner.metrics(credits, self.ranks))
        return credits

    def training_step(
        self, model: Module, inputs: list[Example], num_items_in_batch: Tensor | None = None
    ) -> Tensor:
        if self._is_padded:
            return super().training_step(model, inputs, num_items_in_batch)
        return self.packed_update.training_step(model, inputs)

    def _estimator_tools(self) -> Tools:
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

    def _record(self, metrics: Mapping[str, float]) -> None:
        internals.record_metrics(self, metrics)

    def _record_generated(self, samples: list[Sample], trained_tokens: int) -> None:
        self._record(group_metrics(samples, trained_tokens, self.ranks))

    # TRL's hooks for sampling, which keep control tokens out of text, and limit tools.

    def _generate(self, prompts: list) -> tuple:
        with self._generation.timing("time/generation"), self._episodes.generating():
            return super()._generate(prompts)

    def _tokenize_prompts(self, prompts: list) -> tuple:
        escaped = self._episodes.escape_prompts(prompts)
        return self._episodes.tokenise(super()._tokenize_prompts, escaped)

    def _generate_single_turn(self, *args: object, **kwargs: object) -> tuple:
        return self._episodes.sample_turns(partial(super()._generate_single_turn, *args, **kwargs))

    def _tool_call_loop(
        self, prompts: list, prompt_ids: list, ids: list, completions: list, *more: object
    ) -> tuple:
        self._episodes.limit_tools(completions)
        return super()._tool_call_loop(prompts, prompt_ids, ids, completions, *more)

    def _get_tool_suffix_ids(self, tool_messages: list) -> list[int]:
        escaped = self.chat.control.escape(tool_messages)
        return self._episodes.tokenise(super()._get_tool_suffix_ids, escaped)

    # TRL's hook for rewards.

    def _calculate_rewards(
        self, inputs: list[Example], prompts: list, completions: list, completion_ids_list: list
    ) -> Tensor:
        """Call the reward functions within their time limit, and check what they return."""
        generation = self._generation
        with generation.timing("time/credit"):
            generation.traces = self._build_traces(inputs)
            added = [reply_columns(trace) for trace in generation.traces]
            if self._has_probability_reward:  # Credit will reuse these scores.
                scored = self.assigner.score_for_reward(generation.traces, self._estimator_tools())
                generation.traces = scored
                for columns, trace in zip(added, scored, strict=True):
                    columns["answer_logps"] = final_answer_logps(trace, self.chat)
        examples = [columns | example for columns, example in zip(added, inputs, strict=True)]
        functions = [f if isinstance(f, Module) else checked(f) for f in self.reward_funcs]
        try:
            with (
                generation.timing("time/reward"),
                self.reward_limit.watching(self.reward_funcs),
                patch.object(self, "reward_funcs", functions),
            ):
                return self._episodes.rewards(
                    super()._calculate_rewards, examples, prompts, completions, completion_ids_list
                )
        except RewardError:
            if self.accelerator.num_processes == 1:  # Several ranks could not agree to save now.
                resuming.save_finished_steps(self)
            raise

    # TRL's hooks for the update.

    def _prepare_inputs(self, generation_batch: list[Example]) -> Batch:
        """Trim the advantages to the completions' width, which TRL has cut to the longest."""
        batch = super()._prepare_inputs(generation_batch)
        if batch["advantages"].ndim == 1:
            return batch
        return batch | {"advantages": batch["advantages"][:, : batch["completion_ids"].shape[1]]}

    def _get_per_token_logps_and_entropies(
        self,
        model: Module,
        input_ids: Tensor,
        attention_mask: Tensor,
        logits_to_keep: int,
        batch_size: int | None = None,
        compute_entropy: bool = False,
        *more: Any,
        **options: Any,
    ) -> tuple:
        """Pack TRL's passes for the old and the reference policy, as the update's are."""
        inputs = model, input_ids, attention_mask, logits_to_keep, batch_size or len(input_ids)
        if self._is_padded or compute_entropy or torch.is_grad_enabled():
            return super()._get_per_token_logps_and_entropies(
                *inputs, compute_entropy, *more, **options
            )
        return self.packed_update.logps(*inputs, options.get("sampling_mask")), None, None

    def compute_loss(self, model: Module, inputs: Batch, *more: Any, **options: Any) -> Tensor:
        with padded_update.gspo_token_form(self, model, inputs) as batch:
            loss = super().compute_loss(model, batch, *more, **options)
        return loss + padded_update.supervised_term(self, model, inputs)

    def _get_grad_norm(self, model: Module, grad_norm: Tensor | None = None) -> Tensor | None:
        norm = super()._get_grad_norm(model, grad_norm)
        self._record({"skipped_updates": self._stall.skip_unless_finite(self, model, norm)})
        return norm

    def log(self, logs: dict[str, float], start_time: float | None = None) -> None:
        if self.sampler.dynamic and "loss" in logs:  # The steps do not tell how many there were.
            logs["rollouts"] = self.drawing.state.position * self.num_generations
        super().log(logs, start_time)

    # Saving and resuming.

    def _save_checkpoint(self, model: Module, trial: object) -> None:
        super()._save_checkpoint(model, trial)
        name = f"checkpoint-{self.state.global_step}"
        resuming.save(self, Path(self._get_output_dir(trial), name))

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        if checkpoint:
            resuming.load(self, Path(checkpoint), super()._load_optimizer_and_scheduler)

    def _get_train_sampler(self, dataset: Dataset | None = None) -> RowSampler:
        return resuming.EpochSampler(self, super()._get_train_sampler(dataset))


@dataclass
class _Generation:
    """What the hooks know of the batch that is being sampled. TRL passes them no argument for it.

    Attributes:
        prefixes: The tokens that each rollout of the current call is given to begin with.
        results: What `_generate` and `_calculate_rewards` returned to TRL, by their names.
        traces: The rollouts, once `_calculate_rewards` has read them.
        seconds: The `time/…` metrics.
    """

    prefixes: Sequence[Sequence[int]] = ()
    results: dict[str, Any] = field(default_factory=dict)
    traces: Sequence[Trace] = ()
    seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))

    @contextmanager
    def timing(self, metric: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[metric] += time.perf_counter() - start


def _tied(rewards: Tensor, group_size: int) -> Tensor:
    """Mark the rollouts whose group's rewards are all equal, up to rounding.

    `rewards` is (rollouts, rewards that are normalised apart).
    """
    groups = rewards.view(-1, group_size, rewards.shape[1])
    highest, lowest = groups.nan_to_num(-torch.inf).amax(1), groups.nan_to_num(torch.inf).amin(1)
    rounding = 2 * torch.finfo(rewards.dtype).eps * groups.nan_to_num(0).abs().amax(1)
    return (highest - lowest <= rounding).all(1).repeat_interleave(group_size)


def _padded_advantages(credits: Sequence[Credit], mask: Tensor) -> Tensor:
    """Return each token's advantage as (rows, tokens), with 0 wherever `mask` is."""
    padded = torch.zeros(mask.shape)
    for row, credit in zip(padded, credits, strict=True):
        advantages = torch.as_tensor(credit.per_token())
        row[: len(advantages)] = advantages
    return padded.to(mask.device) * mask
