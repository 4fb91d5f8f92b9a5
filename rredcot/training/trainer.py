"""TRL's `GRPOTrainer` with an advantage for each token: generate → reward → credit → update."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from accelerate.utils import gather_object
from torch import Tensor
from trl import GRPOTrainer

from rredcot.credit.batch import estimate, redistribute
from rredcot.credit.estimators.base import Estimate, Tools
from rredcot.credit.guard import Guard
from rredcot.credit.method import Method, final_answer_query
from rredcot.credit.ranks import Ranks
from rredcot.credit.result import Credit
from rredcot.credit.reward import Probability
from rredcot.credit.trace import Rollout, Trace, as_solutions
from rredcot.internals import grpo
from rredcot.internals.grpo import Batch
from rredcot.models.chat import Chat, Cues
from rredcot.rollout.engine import Sampling
from rredcot.training import batches, checks
from rredcot.training.engine import TrainerEngine, adapted_vllm
from rredcot.training.order import resumable_sampler
from rredcot.training.supervision import Supervision, reference_ids
from rredcot.training.update import Update

log = logging.getLogger(__name__)

Row = dict[str, Any]
Stock = Callable[..., Any]  # TRL's own version of a step.

# Columns in which a row carries its rollout from one step to the next.
_PROMPT_IDS, _TRACE = "rredcot_prompt_ids", "rredcot_trace"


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
        self._scores_reward = any(isinstance(reward, Probability) for reward in rewards)
        checks.check_reward(self.method, rewards)
        checks.check_arguments(self.method, args, kwargs)
        signed = self.method.redistributes and self.method.estimator.signed
        if signed or self._scores_reward or supervised_weight:
            checks.check_column(train_dataset, answer_column, "answer")
        if supervised_weight:
            checks.check_column(train_dataset, solution_column, "solution")
        with adapted_vllm(args, vllm_kwargs or {}):
            super().__init__(model, reward_funcs, args, train_dataset, *more, **kwargs)

        self.chat = Chat(grpo.tokenizer(self), cues=cues, eos_ids=self.eos_token_ids)
        self.sharded = grpo.is_sharded(self)
        checks.check_sharding(self.method, self.sharded)
        self.ranks = Ranks(gather_object, self.accelerator.process_index, self.sharded)
        self.engine = TrainerEngine(self)
        self.credits: list[Credit] = []
        self._guard = Guard(self.method)
        self._seconds: defaultdict[str, float] = defaultdict(float)
        own_loss = grpo.has_own_loss(self, RREDCoTTrainer)
        self._update = Update(self, self.method.token_budget, supervision, own_loss)
        if why := self._update.padded_because:
            log.warning("The update passes TRL's padded micro-batches, which is slower: %s.", why)
        grpo.wrap(self, generate=self._sample, reward=self._reward, experience=self._credit)
        grpo.wrap(self, logps=self._update.frozen_logps, sampler=partial(resumable_sampler, self))

    def _sample(self, stock: Stock, prompts: list[Any]) -> tuple[Any, ...]:
        """1. Generate, and give each row its prompt as the ids that it was sampled after."""
        with self._timed("generation"):
            generated = stock(prompts)
        generated[grpo.NEW_COLUMNS][_PROMPT_IDS] = list(generated[grpo.PROMPT_IDS])
        return generated

    def _reward(
        self, stock: Stock, rows: list[Row], prompts: Any, texts: Any, ids: list[list[int]]
    ) -> Tensor:
        """2. Read each rollout as a trace, and reward it."""
        with self._timed("credit"):
            size = self.num_generations if self.model.training else self.num_generations_eval
            first = self.ranks.index * len(rows)
            traces = [self._read(row, ids[i], (first + i) // size) for i, row in enumerate(rows)]
            shown: list[Row] = [{"thinking_open": t.prefilled} for t in traces]
            if self._scores_reward:  # The reward is R_T, so everything is scored now, once.
                estimate(traces, self.method, self._tools(), final_answer=True)
                for row, trace in zip(shown, traces, strict=True):
                    row["answer_logps"] = trace.logps[final_answer_query(trace, self.chat)]
        with self._timed("reward"):
            rewards = stock([a | b for a, b in zip(shown, rows, strict=True)], prompts, texts, ids)
        for row, trace in zip(rows, traces, strict=True):
            row[_TRACE] = trace
        return rewards

    def _credit(self, stock: Stock, rows: list[Row]) -> Batch:
        """3. Have TRL take those two steps and compare the rewards, then share each advantage."""
        rows = [dict(row) for row in rows]  # Those of a group may be one object.
        batch = stock(rows)
        traces, mask = [row[_TRACE] for row in rows], batch["completion_mask"]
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

    def any_rank(self, flag: bool) -> bool:
        return self.ranks.any(flag)

    def _read(self, row: Row, completion_ids: list[int], group: int) -> Trace:
        answer = str(row.get(self.answer_column, ""))
        solutions = as_solutions(row.get(self.solution_column))
        prompt = row.get("problem") or row["prompt"]
        problem = prompt if isinstance(prompt, str) else str(prompt[-1]["content"])
        prompt_ids = row.pop(_PROMPT_IDS)
        rollout = Rollout(prompt_ids, completion_ids, answer, solutions, problem, group=group)
        return Trace.read(rollout, self.chat)

    def _tools(self) -> Tools:
        sampling = Sampling(temperature=self.temperature, top_p=self.top_p, top_k=self.top_k or 0)
        seed = self.args.seed * 1_000_003 + self.state.global_step
        limit = self.max_completion_length
        return Tools(self.model, self.chat, self.engine, sampling, limit, seed, self.ranks)

    @contextmanager
    def _timed(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._seconds[f"time/{phase}"] += time.perf_counter() - start
