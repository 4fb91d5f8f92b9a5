"""TRL's `GRPOTrainer` with an advantage for each token: generate → reward → credit → update."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from accelerate.utils import gather_object
from torch import Tensor
from torch.nn import Module
from transformers import PreTrainedTokenizerBase
from trl import GRPOTrainer

from rredcot.credit.batch import estimate, redistribute
from rredcot.credit.estimators.base import Estimate, Tools
from rredcot.credit.guard import Guard
from rredcot.credit.method import Method, final_answer_logps
from rredcot.credit.ranks import Ranks
from rredcot.credit.result import Credit
from rredcot.credit.reward import Probability
from rredcot.credit.trace import Rollout, Trace
from rredcot.errors import RredcotError
from rredcot.grading.calling import checked
from rredcot.grading.grader import Grader
from rredcot.grading.references import as_answer, as_texts
from rredcot.grading.rewards import VerifiedReward
from rredcot.grading.verifier import BaseVerifier
from rredcot.internals import grpo
from rredcot.internals.grpo import Batch
from rredcot.models.chat import Chat, Cues
from rredcot.models.thinking import Tags
from rredcot.rollout.engine import Sampling
from rredcot.training import batches, checks, ties
from rredcot.training.carryover import Carryover
from rredcot.training.engine import TrainerEngine, adapted_vllm, match_served_names
from rredcot.training.order import resumable_sampler
from rredcot.training.packing import Sample
from rredcot.training.supervision import Supervision, reference_ids
from rredcot.training.update import Update

log = logging.getLogger(__name__)

Row = dict[str, Any]
Stock = Callable[..., Any]  # TRL's own version of a step.

# Columns in which a row carries its rollout from one step to the next.
_SAMPLED, _TRACE, _TIED = "rredcot_sampled", "rredcot_trace", "rredcot_tied"


class RREDCoTTrainer(GRPOTrainer):
    """A drop-in `GRPOTrainer` that redistributes each rollout's advantage over its segments.

    The dataset needs the reference answer in `answer_column`, and may have one reference
    solution or a list in `solution_column`. `vllm_kwargs` go to a colocated `vllm.LLM`.
    The `supervised_…` arguments add cross-entropy on the solutions, as in `Supervision`.
    `credits` holds the credit of this process's latest rollouts.
    """

    def __init__(
        self,
        model: Any,
        reward_funcs: Any = None,
        args: Any = None,
        train_dataset: Any = None,
        *more: Any,
        method: Method | None = None,
        cues: Cues | None = None,
        verifier: BaseVerifier | None = None,
        answer_column: str = "answer",
        solution_column: str = "solution",
        vllm_kwargs: dict[str, Any] | None = None,
        supervised_weight: float = 0.0,
        supervised_decay_steps: int | None = None,
        supervised_tokenwise: bool = False,
        **kwargs: Any,
    ) -> None:
        self.method = method or Method()
        self.answer_column, self.solution_column = answer_column, solution_column
        supervision = Supervision(
            weight=supervised_weight,
            decay_steps=supervised_decay_steps,
            tokenwise=supervised_tokenwise,
        )
        rewards = reward_funcs if isinstance(reward_funcs, list) else [reward_funcs]
        verifiers = (each.active_verifier for each in rewards if isinstance(each, VerifiedReward))
        self.verifier = verifier or next(verifiers, Grader())
        self._scores_reward = any(isinstance(reward, Probability) for reward in rewards)
        checks.check_reward(self.method, rewards)
        checks.check_arguments(self.method, args, kwargs)
        columns = {"answer": answer_column, "solution": solution_column}
        self._columns = checks.needed_columns(
            self.method, columns, self._scores_reward, supervision
        )
        datasets = [train_dataset, *more[:1], kwargs.get("eval_dataset")]
        checks.check_columns(datasets, self._columns, args)
        checks.warn_of_no_solutions(self.method, train_dataset, solution_column)
        # Credit reads text alone. Plain GRPO may be given images, unless it has only a tokenizer.
        processor = more[1] if len(more) > 1 else kwargs.get("processing_class")
        text_only = self.method.redistributes or isinstance(processor, PreTrainedTokenizerBase)
        with adapted_vllm(args, {"text_only": text_only, **(vllm_kwargs or {})}):
            super().__init__(model, reward_funcs, args, train_dataset, *more, **kwargs)

        self.chat = Chat(grpo.tokenizer(self), cues=cues, eos_ids=self.eos_token_ids)
        self.sharded = grpo.is_sharded(self)
        checks.check_sharding(self.method, self.sharded)
        checks.warn_of_dropout(self.model, self.args)
        self.ranks = Ranks(gather_object, self.accelerator.process_index, self.sharded)
        self.engine = TrainerEngine(self)
        self.credits: list[Credit] = []
        self._guard = Guard(self.method)
        self._seconds: defaultdict[str, float] = defaultdict(float)
        own_loss = grpo.has_own_loss(self, RREDCoTTrainer)
        self._update = Update(self, self.method.token_budget, supervision, own_loss)
        if why := self._update.padded_because:
            log.warning("The update passes TRL's padded micro-batches, which is slower: %s.", why)
        Carryover(self)
        match_served_names(self, vllm_kwargs or {})
        grpo.allow_unused_towers(self)
        grpo.keep_checkpointing_options(self)
        grpo.wrap(self, generate=self._sample, reward=self._reward, experience=self._credit)
        grpo.wrap(self, logps=self._update.frozen_logps, sampler=partial(resumable_sampler, self))

    def _sample(self, stock: Stock, prompts: list[Any]) -> tuple[Any, ...]:
        """1. Generate, and give each row its prompt as the ids that it was sampled after."""
        with self._timed("generation"):
            generated = stock(prompts)
        masks = generated[grpo.OWN_MASK] or [None] * len(prompts)
        sampled = zip(generated[grpo.PROMPT_IDS], masks, strict=True)
        generated[grpo.NEW_COLUMNS][_SAMPLED] = list(sampled)
        return generated

    def _reward(
        self, stock: Stock, rows: list[Row], prompts: Any, texts: Any, ids: list[list[int]]
    ) -> Tensor:
        """2. Read each rollout as a trace, and reward it."""
        with self._timed("credit"):
            size = self.num_generations if self.model.training else self.num_generations_eval
            first = self.ranks.index * len(rows)
            traces = [self._read(row, ids[i], (first + i) // size) for i, row in enumerate(rows)]
            shown = self._for_rewards(traces)
        with self._timed("reward"), self._rewards_taking_anything():
            rewards = stock([a | b for a, b in zip(shown, rows, strict=True)], prompts, texts, ids)
        summed = self.multi_objective_aggregation == "sum_then_normalize"
        tied = ties.tied(rewards, self.reward_weights, size, summed=summed).tolist()
        unrewarded = ties.unrewarded(rewards).tolist()
        for i, (row, trace) in enumerate(zip(rows, traces, strict=True), start=first):
            row[_TRACE], row[_TIED] = trace, tied[i]
            if self.method.redistributes and unrewarded[i]:
                trace.estimate = Estimate(fallback="no_reward")
        return rewards

    def _credit(self, stock: Stock, rows: list[Row]) -> Batch:
        """3. Have TRL take those two steps and compare the rewards, then share each advantage."""
        rows = [dict(row) for row in rows]  # Those of a group may be one object.
        for row in rows if self.method.redistributes or self._scores_reward else ():
            checks.check_text_only(row)
            checks.check_row(row, self._columns)
        batch = stock(rows)
        batch["advantages"][[i for i, row in enumerate(rows) if row[_TIED]]] = 0
        traces, mask = [row[_TRACE] for row in rows], batches.loss_mask(batch)
        with self._timed("credit"):
            for trace, unmasked in zip(traces, mask.any(dim=1).tolist(), strict=True):
                if self.method.redistributes and not unmasked:
                    trace.estimate = Estimate(fallback="masked")
            advantages, options = batch["advantages"].tolist(), self._tools().options
            found = redistribute(
                self.model, self.chat, traces, advantages, method=self.method, **options
            )
            if self.method.redistributes:
                tokens = (torch.tensor(each, dtype=torch.float32) for each in found.advantages)
                padded = batches.placed(dict(enumerate(tokens)), mask.cpu())
                batch["advantages"] = padded.to(mask.device) * mask
        if self._update.supervision.weight_at(self.state.global_step):
            batch["references"] = [reference_ids(trace, self.chat) for trace in traces]
        self.credits = found.credits
        if self.accelerator.is_main_process:
            self._guard.observe(found.statistics)
        grpo.note(self, found.statistics | self._seconds)
        self._seconds.clear()
        return batch

    def training_step(self, model: Any, inputs: Any, num_items_in_batch: Any = None) -> Tensor:
        """4. Update, on the rollouts that teach."""
        if self._update.padded_because:
            return super().training_step(model, inputs, num_items_in_batch)
        return self._update.step(model, inputs)

    def compute_loss(
        self,
        model: Any,
        inputs: Batch,
        return_outputs: bool = False,
        num_items_in_batch: Any = None,
    ) -> Tensor:
        if return_outputs:
            return super().compute_loss(model, inputs, return_outputs)  # It refuses.
        return self._update.padded_loss(model, inputs)

    def rehearse(self, samples: list[Sample]) -> None:
        self._update.rehearse(samples)

    def any_rank(self, flag: bool) -> bool:
        return self.ranks.any(flag)

    def _read(self, row: Row, completion_ids: list[int], group: int) -> Trace:
        prompt_ids, mask = row.pop(_SAMPLED)
        rollout = Rollout(prompt_ids, completion_ids, "", group=group, mask=mask)
        # What only labels a record must not stop a run that stock TRL would take.
        with nullcontext() if self._columns else suppress(RredcotError):
            rollout = replace(
                rollout,
                answer=as_answer(row.get(self.answer_column)),
                other_answers=as_texts(row.get("other_answers"), "other answer"),
                solutions=as_texts(row.get(self.solution_column)),
            )
        with suppress(RredcotError):
            problem = as_texts(row.get("problem") or row.get("prompt"), speaker="user")
            rollout = replace(rollout, problem="\n".join(problem))
        return Trace.read(rollout, self.chat)

    def _for_rewards(self, traces: list[Trace]) -> list[Row]:
        """Return the columns that we add for the reward functions."""
        if self._scores_reward:  # The reward is R_T, so everything is scored now, once.
            estimate(traces, self.method, self._tools(), final_answer=True)
        rows: list[Row] = [{"thinking_open": trace.prefilled} for trace in traces]
        for row, trace in zip(rows, traces, strict=True):
            if trace.tags != Tags():
                row["whole_reply"] = None if trace.rollout.mask else trace.reply
            if self._scores_reward:
                row["answer_logps"] = final_answer_logps(trace, self.chat)
        return rows

    def _tools(self) -> Tools:
        sampling = Sampling(temperature=self.temperature, top_p=self.top_p, top_k=self.top_k or 0)
        seed = self.args.seed * 1_000_003 + self.state.global_step
        limit = self.max_completion_length
        return Tools(
            self.model, self.chat, self.engine, sampling, limit, seed, self.ranks, self.verifier
        )

    @contextmanager
    def _rewards_taking_anything(self) -> Iterator[None]:
        """A function with no `**kwargs` does not know the columns that we add."""
        given = list(self.reward_funcs)
        self.reward_funcs[:] = [f if isinstance(f, Module) else checked(f) for f in given]
        try:
            yield
        finally:
            self.reward_funcs[:] = given

    @contextmanager
    def _timed(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._seconds[f"time/{phase}"] += time.perf_counter() - start
