"""TRL's `GRPOTrainer`, with an advantage for each token."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

import torch
from accelerate.utils import gather_object
from trl.trainer.utils import pad

from rredcot.credit.batch import estimate, redistribute
from rredcot.credit.estimators.base import Estimate, Tools
from rredcot.credit.guard import Guard
from rredcot.credit.method import Method, final_answer_query
from rredcot.credit.ranks import Ranks
from rredcot.credit.result import Credit
from rredcot.credit.reward import Probability
from rredcot.credit.trace import Rollout, Trace, as_solutions
from rredcot.models.chat import Chat, Cues
from rredcot.rollout.engine import Sampling
from rredcot.training import checks
from rredcot.training.engine import TrainerEngine
from rredcot.training.loss import TokenAdvantageLoss
from rredcot.training.order import EpochOrder
from rredcot.training.supervision import cross_entropy, decayed, reference_ids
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
        supervised_weight: float = 0.0,
        supervised_decay_steps: int | None = None,
        supervised_tokenwise: bool = False,
        **kwargs: Any,
    ) -> None:
        self.method = method or Method()
        self.answer_column, self.solution_column = answer_column, solution_column
        self.supervised_weight, self.supervised_tokenwise = supervised_weight, supervised_tokenwise
        self.supervised_decay_steps = supervised_decay_steps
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
        self._guard = Guard(self.method)
        self._seconds: defaultdict[str, float] = defaultdict(float)

    def _generate_and_score_completions(self, inputs: list[dict[str, Any]]) -> dict[str, Any]:
        self._seconds = defaultdict(float)
        batch = super()._generate_and_score_completions(inputs)
        with self._timed("credit"):
            for trace, mask in zip(self._traces, batch["completion_mask"], strict=True):
                if self.method.redistributes and not mask.any():
                    trace.estimate = Estimate(fallback="masked")
            found = redistribute(
                *(self.model, self.chat, self._traces, batch["advantages"].tolist()),
                method=self.method,
                **self._tools().options,
            )
            self.credits = found.credits
            if self.method.redistributes:
                batch["advantages"] = _padded(self.credits, batch["completion_mask"])
        if self.supervised_weight:
            batch["references"] = [reference_ids(trace, self.chat) for trace in self._traces]
        if self.accelerator.is_main_process:
            self._guard.observe(found.statistics)
        self._note(found.statistics)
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
                estimate(self._traces, self.method, self._tools(), final_answer=True)
                for extra, trace in zip(extras, self._traces, strict=True):
                    extra["answer_logps"] = trace.logps[final_answer_query(trace, self.chat)]
        rows = [extra | row for extra, row in zip(extras, inputs, strict=True)]
        with self._timed("reward"):
            return super()._calculate_rewards(rows, prompts, completions, completion_ids_list)

    def _read(self, rows: list[dict[str, Any]], completions: list[list[int]]) -> list[Trace]:
        traces = []
        size = self.num_generations if self.model.training else self.num_generations_eval
        places = count(self.accelerator.process_index * len(rows))
        for row, prompt_ids, ids in zip(rows, self._prompt_ids, completions, strict=True):
            answer = str(row.get(self.answer_column, ""))
            solutions, group = as_solutions(row.get(self.solution_column)), next(places) // size
            rollout = Rollout(prompt_ids, ids, answer, solutions, _problem(row), group=group)
            traces.append(Trace.read(rollout, self.chat))
        return traces

    def _tools(self) -> Tools:
        sampling = Sampling(temperature=self.temperature, top_p=self.top_p, top_k=self.top_k or 0)
        seed = self.args.seed * 1_000_003 + self.state.global_step
        ranks = Ranks(gather_object, self.accelerator.process_index, self.sharded)
        limit = self.max_completion_length
        return Tools(self.model, self.chat, self.engine, sampling, limit, seed, ranks)

    def _compute_loss(self, model: Any, inputs: dict[str, Any]) -> torch.Tensor:
        loss = super()._compute_loss(model, inputs)
        step, last = self.state.global_step, self.supervised_decay_steps
        if not (weight := decayed(self.supervised_weight, step, last)):
            return loss
        targets = [torch.tensor(ids or [-1]) for ids in inputs["references"]]
        ids = pad(targets, padding_value=-1).to(loss.device)
        mask = (ids >= 0).long()
        logps = self._get_per_token_logps_and_entropies(
            model,
            torch.cat([inputs["prompt_ids"], ids.clamp(min=0)], dim=1),
            torch.cat([inputs["prompt_mask"], mask], dim=1),
            ids.shape[1],
        )[0]
        supervised = cross_entropy(logps, mask, self.supervised_tokenwise).mean()
        self._note({"supervised_loss": supervised.item(), "supervised_weight": weight})
        steps = self.current_gradient_accumulation_steps if self.model.training else 1
        return loss + weight * supervised / steps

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
