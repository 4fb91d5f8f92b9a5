"""TRL's `GRPOTrainer`, with an advantage for each token."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from accelerate.utils import gather_object

from rredcot.credit.estimators.base import Estimate, Tools
from rredcot.credit.method import Method, final_answer_query
from rredcot.credit.result import Credit
from rredcot.credit.reward import Probability
from rredcot.credit.scoring.scorer import Scorer
from rredcot.credit.trace import Rollout, Trace, as_solutions
from rredcot.grading.grader import shared_grader
from rredcot.models.chat import Chat, Cues
from rredcot.rollout.engine import Sampling
from rredcot.training import checks, statistics
from rredcot.training.engine import TrainerEngine
from rredcot.training.loss import TokenAdvantageLoss
from rredcot.training.order import EpochOrder
from rredcot.training.vllm import adapted_vllm


class RREDCoTTrainer(TokenAdvantageLoss, EpochOrder):
    """A drop-in `GRPOTrainer` that redistributes each rollout's advantage over its segments.

    The dataset needs the reference answer in `answer_column`, and may have one reference
    solution or a list in `solution_column`. `vllm_kwargs` go to a colocated `vllm.LLM`.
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
        **kwargs: Any,
    ) -> None:
        self.method = method or Method()
        self.answer_column, self.solution_column = answer_column, solution_column
        rewards = reward_funcs if isinstance(reward_funcs, list) else [reward_funcs]
        self._scores_reward = any(isinstance(reward, Probability) for reward in rewards)
        checks.check_reward(self.method, rewards)
        checks.check_arguments(self.method, args, kwargs)
        if self._scores_reward or (self.method.redistributes and self.method.estimator.signed):
            checks.check_column(train_dataset, answer_column)
        with adapted_vllm(args, vllm_kwargs or {}):
            super().__init__(model, reward_funcs, args, train_dataset, *more, **kwargs)

        self.chat = Chat(self._tokenizer, cues=cues, eos_ids=self.eos_token_ids)
        self.sharded = self._dist.is_fsdp or self._dist.is_zero3
        checks.check_sharding(self.method, self.sharded)
        self.engine = TrainerEngine(self)
        self.credits: list[Credit] = []
        self._scorer: Scorer | None = None
        self._seconds: defaultdict[str, float] = defaultdict(float)

    def _generate_and_score_completions(self, inputs: list[dict[str, Any]]) -> dict[str, Any]:
        self._seconds = defaultdict(float)
        self._estimates: dict[int, Estimate] = {}
        batch = super()._generate_and_score_completions(inputs)
        with self._timed("credit"):
            self.credits = self._assign(batch)
            if self.method.redistributes:
                batch["advantages"] = _padded(self.credits, batch["completion_mask"])
        summaries = gather_object([statistics.summarise(credit) for credit in self.credits])
        self._note(statistics.metrics(summaries) if self.method.redistributes else {})
        self._note({f"time/{phase}": seconds for phase, seconds in self._seconds.items()})
        return batch

    def _generate(self, prompts: list[Any]) -> tuple[Any, ...]:
        with self._timed("generation"):
            generated = super()._generate(prompts)
        self._prompt_ids = generated[0]
        return generated

    def _calculate_rewards(
        self, inputs: list[Any], prompts: Any, completions: Any, completion_ids_list: Any
    ) -> torch.Tensor:
        with self._timed("credit"):
            self._traces = self._read(inputs, completion_ids_list)
            extras: list[dict[str, Any]] = [{"thinking_open": t.prefilled} for t in self._traces]
            if self._scores_reward:  # The reward is R_T, so everything is scored now, once.
                self._estimate(list(range(len(inputs))), final_answer=True)
                for extra, trace in zip(extras, self._traces, strict=True):
                    extra["answer_logps"] = trace.logps[final_answer_query(trace, self.chat)]
        rows = [extra | row for extra, row in zip(extras, inputs, strict=True)]
        with self._timed("reward"):
            return super()._calculate_rewards(rows, prompts, completions, completion_ids_list)

    def _read(self, rows: list[dict[str, Any]], completions: list[list[int]]) -> list[Trace]:
        traces = []
        for row, prompt_ids, ids in zip(rows, self._prompt_ids, completions, strict=True):
            answer = str(row.get(self.answer_column, ""))
            solutions = as_solutions(row.get(self.solution_column))
            rollout = Rollout(prompt_ids, ids, answer, solutions, _problem(row))
            traces.append(Trace.read(rollout, self.chat))
        if self.method.estimator.wants_peers:
            self._add_peers(traces)
        return traces

    def _add_peers(self, traces: list[Trace]) -> None:
        """Give each rollout the thinking of its group's other correct ones, from all ranks."""
        thinking = gather_object([_thinking_if_correct(trace) for trace in traces])
        size = self.num_generations if self.model.training else self.num_generations_eval
        for i, trace in enumerate(traces, start=self.accelerator.process_index * len(traces)):
            group = range(i - i % size, i - i % size + size)
            peers = tuple(thinking[j] for j in group if j != i and thinking[j])
            trace.rollout = replace(trace.rollout, peers=peers)

    def _assign(self, batch: dict[str, Any]) -> list[Credit]:
        advantages = batch["advantages"].tolist()
        unmasked = batch["completion_mask"].any(dim=1).tolist()
        usable = [i for i, a in enumerate(advantages) if unmasked[i] and self.method.can_use(a)]
        if self.method.redistributes and not self._scores_reward:
            self._estimate(usable)
        credits = []
        for i, trace in enumerate(self._traces):
            if i in usable:
                estimate = self._estimates[i]
            elif not self.method.redistributes:
                estimate = Estimate(fallback="no_estimator")
            else:
                estimate = Estimate(fallback="zero_advantage" if unmasked[i] else "masked")
            credits.append(self.method.assign(trace, estimate, advantages[i]))
        return credits

    def _estimate(self, rows: list[int], final_answer: bool = False) -> None:
        if self._scorer is None or self._scorer.model is not self.model:
            any_rank = self.any_rank if self.sharded else bool
            self._scorer = Scorer(self.model, self.method.token_budget, any_rank)
        sampling = Sampling(temperature=self.temperature, top_p=self.top_p, top_k=self.top_k or 0)
        seed = self.args.seed * 1_000_003 + self.state.global_step
        tools = Tools(
            self.model, self.chat, self.engine, sampling, self.max_completion_length, seed
        )
        traces = [self._traces[i] for i in rows]
        found = self.method.estimate(traces, self._scorer, tools, final_answer=final_answer)
        self._estimates = dict(zip(rows, found, strict=True))

    @contextmanager
    def _timed(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self._seconds[phase] += time.perf_counter() - start


def _padded(credits: list[Credit], mask: torch.Tensor) -> torch.Tensor:
    advantages = torch.zeros(mask.shape)
    for row, credit in zip(advantages, credits, strict=True):
        values = credit.per_token()
        row[: len(values)] = torch.from_numpy(values)
    return advantages.to(mask.device) * mask


def _problem(row: dict[str, Any]) -> str:
    prompt = row.get("problem") or row["prompt"]
    return prompt if isinstance(prompt, str) else str(prompt[-1]["content"])


def _thinking_if_correct(trace: Trace) -> tuple[int, ...]:
    text, rollout = "".join(trace.pieces), trace.rollout
    verdict = shared_grader().grade(text, rollout.answer, thinking_open=trace.prefilled)
    return tuple(rollout.completion_ids[: trace.thinking]) if verdict.correct else ()
