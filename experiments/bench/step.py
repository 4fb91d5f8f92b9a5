"""Whole steps on GSM8K: 8 × 4 rollouts from vLLM, the verifier, LoRA and its optimiser.

All arms get the same rollouts. Generating is the same code for all, so each round times it once,
in stock TRL's step, and adds that time to the others.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from copy import deepcopy
from functools import cache, partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from scipy.stats import sem
from transformers import TrainerCallback
from trl import GRPOConfig

from experiments.bench.common import DEVICE
from experiments.bench.trainers import METHODS, one_step
from rredcot.data.rows import Row
from rredcot.data.sources import Preset
from rredcot.grading.rewards import Verifier
from rredcot.models.model import Lora, Model
from rredcot.training import engine, update
from rredcot.training.dataset import as_dataset

GROUPS, NOISE = 8, 0.05
CASES = "as they come", "no ties"
TRLS_HEAD = "none, with TRL's head"
ARGS = {
    "bf16": True,
    "gradient_checkpointing": False,
    "max_completion_length": 384,
    "use_vllm": True,
    "vllm_max_model_length": 640,
    "vllm_importance_sampling_mode": "token_truncate",
}

Times = dict[str, float]


def _not_short(row: Row) -> str | None:
    return "long" if len(row.problem) > 230 or row.solutions[0].count("\n") > 2 else None


def _reward(case: str, **columns: Any) -> list[float]:
    """With no ties, the first rollout of a group that ties gets the other verdict."""
    groups = np.reshape(Verifier()(**columns), (GROUPS, -1))
    if case == "no ties":
        ties = np.ptp(groups, axis=1) == 0
        groups[ties, 0] = 1 - groups[ties, 0]
    return groups.ravel().tolist()


def _now() -> float:
    if DEVICE == "cuda":
        torch.cuda.synchronize()
    return time.perf_counter()


class _Clock(TrainerCallback):
    def __init__(self) -> None:
        self.seconds: Times = defaultdict(float)

    def around(self, phase: str, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        self.seconds[phase] -= _now()
        result = function(*args, **kwargs)
        self.seconds[phase] += _now()
        return result

    def on_step_begin(self, *args: Any, **kwargs: Any) -> None:
        self.seconds["step"] -= _now()

    def on_step_end(self, *args: Any, **kwargs: Any) -> None:
        self.seconds["step"] += _now()


class _Workload:
    def __init__(self, model: str, data: str | None) -> None:
        self.spec = Model(path=model, dtype="bfloat16", lora=Lora(rank=16))
        self.chat = self.spec.chat()
        gsm8k = Preset(repo="openai/gsm8k", subset="main", split="train", path=data)
        self.rows = gsm8k.load(need=GROUPS, reject=_not_short).kept
        self.rollouts: Any = None
        self.generation = 0.0

    def step(self, arm: str, case: str, micro_batch: int, generate: bool = False) -> Times:
        trainer = one_step(
            *("none" if arm == TRLS_HEAD else arm, 4 * GROUPS, micro_batch, ARGS),
            model=self.spec.load(place=False),
            reward_funcs=partial(_reward, case),
            train_dataset=as_dataset(self.rows, self.chat),
            processing_class=self.chat.tokenizer,
            peft_config=self.spec.lora.peft_config(),
        )
        clock, sample, tokens = _Clock(), trainer._generate_single_turn, list[int]()

        def replay(*args: Any) -> Any:
            if generate:
                fresh = clock.around("generation", sample, *args)
                self.rollouts, self.generation = self.rollouts or fresh, clock.seconds["generation"]
            return deepcopy(self.rollouts)

        trainer._generate_single_turn = replay
        experience = trainer._generate_and_score_completions
        trainer._generate_and_score_completions = partial(clock.around, "experience", experience)
        trainer.add_callback(clock)
        trainer.model.get_input_embeddings().register_forward_pre_hook(
            lambda _, inputs: tokens.append(inputs[0].numel() * torch.is_grad_enabled())
        )
        stock_head = patch.object(update, "frozen_head_on_cpu", nullcontext)
        with stock_head if arm == TRLS_HEAD else nullcontext():
            trainer.train()
        seconds, logged = clock.seconds, trainer.state.log_history[0]
        times = {
            "step": seconds["step"] - seconds["generation"] + self.generation,
            "generation": self.generation,
            "reward and credit": seconds["experience"] - seconds["generation"],
            "update": seconds["step"] - seconds["experience"],
            "update tokens": sum(tokens),
            "real tokens": logged["num_tokens"],
            "groups that tie": logged["frac_reward_zero_std"],
        }
        print(arm, case, micro_batch, times, flush=True)
        return times


def _summary(rounds: list[dict[str, Times]]) -> dict[str, Any]:
    """A ratio is to stock TRL in the same round. Its noise is the relative standard error."""
    summary: dict[str, Any] = {}
    for turn, first in rounds[0].items():
        has_it = [each for each in rounds if turn in each]
        summary[turn] = {name: np.mean([each[turn][name] for each in has_it]) for name in first}
        for name in ("step", "update") if turn != "stock" else ():
            ratios = [each[turn][name] / each["stock"][name] for each in has_it]
            summary[turn][f"{name} / stock"] = ratios
            if name == "step" and len(ratios) > 1:
                summary[turn]["noise"] = sem(ratios) / np.mean(ratios)
    return summary


def run(options: Any) -> Iterator[dict[str, Any]]:
    """Yield the results after each round, until no ratio's noise is above `NOISE`."""
    work, first, start = _Workload(options.model, options.gsm8k), {}, engine.start_llm

    @cache
    def llm() -> Any:
        started = start(**first)
        started.generate("Its first call is slow.", use_tqdm=False)
        return started

    # All share one engine. Stock TRL gets our weight sync too, since its own fails on a CPU.
    with (
        patch.object(engine, "start_llm", lambda **given: first.update(given) or llm()),
        engine.adapted_vllm(GRPOConfig(use_vllm=True, bf16=False), {}),
    ):
        # Stock TRL does the same work whatever the rewards are.
        tried = {
            size: work.step("stock", CASES[0], size, generate=not work.rollouts)
            for size in options.micro_batches
        }
        best = min(tried, key=lambda size: tried[size]["update"])
        about = {"stock's update by micro-batch": {k: v["update"] for k, v in tried.items()}}
        about["threads"] = torch.get_num_threads()
        rounds = [{"stock": tried[best], TRLS_HEAD: work.step(TRLS_HEAD, CASES[1], best)}]
        while True:
            for arm in METHODS:
                rounds[-1] |= {f"{arm}, {case}": work.step(arm, case, best) for case in CASES}
            summary = _summary(rounds)
            yield about | {"rounds": len(rounds)} | summary
            noise = max(each.get("noise", 0) for each in summary.values())
            if len(rounds) >= options.repeats and noise < NOISE:
                return
            rounds.append({"stock": work.step("stock", CASES[0], best, generate=True)})
