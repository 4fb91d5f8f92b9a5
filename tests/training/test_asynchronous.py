"""`AsyncRREDCoTTrainer` on TRL's own engine, with a server whose completions are scripted."""

import asyncio
import gc
import json
import math
import multiprocessing
import random
import sqlite3
import time
import weakref
from collections import Counter
from functools import partial
from itertools import count
from threading import Lock

import numpy as np
import pytest
import torch
from datasets import Dataset
from peft import LoraConfig, get_peft_model
from transformers import TrainerCallback
from trl import AsyncGRPOConfig, AsyncGRPOTrainer
from trl.trainer import async_grpo_trainer

from rredcot import (
    AsyncRREDCoTConfig,
    AsyncRREDCoTTrainer,
    Method,
    Rollout,
    RredcotError,
    Sampler,
    redistribute,
)
from rredcot.credit.estimators.none import NoEstimator
from rredcot.credit.segmenters import Fixed
from rredcot.grading.rewards import Verifier
from tests import tiny
from tests.async_on_cpu import FORKING, STAND_INS
from tests.stand_in_server import stand_in_server

TOKENIZER = tiny.tokenizer("qwen3")
SAMPLER_LOGP = -math.log(352)
REPLIES = [
    "First add 2 and 3.\nThat gives 5.\n\\boxed{5}",
    "Wait, check it again.\nThe sum is 6.\n\\boxed{6}",
    "But the sum is right.\nIt is so.\nSo \\boxed{5}",
    "That gives 4.\nI am sure of that.\n\\boxed{4}",
]


def encode(text):
    return TOKENIZER.encode(text, add_special_tokens=False)


def rows(*answers):
    """With the answer 5 a group is mixed, and with 9 it ties."""
    return Dataset.from_list(
        [
            {
                "prompt": [{"role": "user", "content": f"Sum {index}?"}],
                "answer": str(answer),
                "solution": f"Add them. That gives {answer}.",
            }
            for index, answer in enumerate(answers)
        ]
    )


def in_turn(replies=REPLIES):
    """Each prompt gets these replies, one after another."""
    asked = Counter()

    def reply(request):
        prompt = tuple(request["prompt"])
        asked[prompt] += 1
        return encode(replies[(asked[prompt] - 1) % len(replies)] + "<|im_end|>")

    return reply


def policy():
    model = tiny.model(initializer_range=0.06)
    return get_peft_model(model, LoraConfig(r=4, lora_alpha=1, init_lora_weights=False))


def gradient_of(model):
    return torch.cat([each.grad.flatten() for each in model.parameters() if each.requires_grad])


class Gradients(TrainerCallback):
    def on_pre_optimizer_step(self, *_, model, **__):
        self.last = gradient_of(model)


@pytest.fixture
def train(tmp_path, monkeypatch):
    """Train `policy()`, by default for one step of two groups, which arrive in order."""
    for name, stand_in in (STAND_INS | FORKING).items():
        monkeypatch.setattr(async_grpo_trainer, name, stand_in)

    def run(data, reply=None, reward=None, kind=AsyncRREDCoTTrainer, args=(), **options):
        settings = {"max_steps": 1, "num_generations": 4, "max_completion_length": 40}
        settings |= {"max_concurrent_rollouts": 1, "max_grad_norm": 0, "token_budget": 100}
        settings |= {"use_cpu": True, "bf16": False, "save_strategy": "no", "disable_tqdm": True}
        config = AsyncRREDCoTConfig if kind is AsyncRREDCoTTrainer else AsyncGRPOConfig
        resume, gradients = options.pop("resume", None), Gradients()
        with stand_in_server("", reply or in_turn()) as server:
            own = config(tmp_path, vllm_server_base_url=server.url, **settings | dict(args))
            trainer = kind(
                policy(), reward or Verifier(), own, data, TOKENIZER, [gradients], **options
            )
            trainer.train(resume_from_checkpoint=resume)
        trainer.gradient, trainer.requests = gradients.last, server.requests
        trainer.logs = [line for line in trainer.state.log_history if "loss" in line]
        return trainer

    return run


def naive_gradient(rollouts, advantages):
    """GRPO's clipped objective, by a plain forward pass for each rollout."""
    model = policy()
    for rollout, weights in zip(rollouts, advantages, strict=True):
        ids = torch.tensor([*rollout.prompt_ids, *rollout.completion_ids])
        logps = model(ids[None]).logits[0, :-1].log_softmax(-1).gather(1, ids[1:, None])[:, 0]
        ratio = (logps[len(rollout.prompt_ids) - 1 :] - SAMPLER_LOGP).exp()
        weights = torch.as_tensor(weights) * ((ratio >= 0.5) & (ratio <= 5))
        (-torch.min(ratio * weights, ratio.clamp(0.8, 1.2) * weights).sum()).backward()
    return gradient_of(model)


@pytest.mark.parametrize("loss_type", ["grpo", "dr_grpo", "dapo"])
def test_the_advantages_are_those_of_redistribute_and_the_gradient_is_naive(train, loss_type):
    method = Method(segmenter=Fixed(k=4))
    args = {"loss_type": loss_type, "score_centering": False, "gradient_accumulation_steps": 3}
    trainer = train(rows(5, 9, 6), method=method, args=args | {"per_device_train_batch_size": 4})

    rollouts, advantages = [], []
    for row in rows(5, 9, 6):
        prompt = TOKENIZER.apply_chat_template(row["prompt"], add_generation_prompt=True)
        rewards = np.array([f"{{{row['answer']}}}" in reply for reply in REPLIES], dtype=float)
        advantages += list((rewards - rewards.mean()) / (rewards.std() + 1e-8))
        rollouts += [
            Rollout(
                prompt.input_ids, encode(reply + "<|im_end|>"), row["answer"], (row["solution"],)
            )
            for reply in REPLIES
        ]
    wanted = redistribute(policy(), TOKENIZER, rollouts, advantages, method=method)
    wanted = [credit.per_token() for credit in wanted.credits]
    assert max(each.std() for each in wanted) > 0.1
    found = {
        (*credit.trace.rollout.prompt_ids, *credit.trace.rollout.completion_ids): credit.per_token()
        for credit in trainer.credits
    }
    for rollout, each in zip(rollouts, wanted, strict=True):
        assert found[*rollout.prompt_ids, *rollout.completion_ids] == pytest.approx(each, abs=1e-3)

    tokens = sum(map(len, wanted))
    divisors = {"grpo": lambda n: 12 * n, "dr_grpo": lambda n: 12 * 40, "dapo": lambda n: tokens}
    naive = naive_gradient(rollouts, [each / divisors[loss_type](len(each)) for each in wanted])
    assert (trainer.gradient - naive).norm() < 1e-3 * naive.norm()
    [line] = trainer.logs
    assert line["batch/microbatches_per_step"] > 1
    assert line["batch/samples_per_step"] == pytest.approx(8)  # The tied group is not passed.
    assert (line["reward"], line["groups/mixed"]) == pytest.approx((3 / 12, 2 / 3))


@pytest.mark.parametrize("score_centering", [True, False])
def test_without_an_estimator_the_gradient_is_that_of_trl(train, monkeypatch, score_centering):
    """TRL drops the tied group. With room for one rollout a row, its step is the other two."""

    async def setup(loop):  # Or TRL waits 15 seconds for its queue to be read.
        loop.rollout_buffer.cancel_join_thread()

    monkeypatch.setattr(async_grpo_trainer.AsyncRolloutLoop, "setup", setup)
    data, args = rows(5, 9, 6, 5, 5), {"score_centering": score_centering}
    prompt = TOKENIZER.apply_chat_template(data[0]["prompt"], add_generation_prompt=True)
    budget = len(prompt.input_ids) + max(len(encode(reply)) for reply in REPLIES) + 1
    one_a_row = {"token_budget": budget, "gradient_accumulation_steps": 8}
    stock = train(data, kind=AsyncGRPOTrainer, args=args | one_a_row)
    assert stock.logs[0]["batch/samples_per_step"] == pytest.approx(8)
    ours = train(
        data, method=Method(estimator=NoEstimator()), sampler=Sampler(dynamic=True), args=args
    )
    assert (ours.gradient - stock.gradient).norm() < 1e-5 * stock.gradient.norm()
    assert ours.logs[0]["sampler/oversampling"] == 1.5


def test_the_fitted_baseline_sees_tied_groups_and_resumes(train, tmp_path):
    options = {"method": Method.recommended(), "args": {"loss_type": "dr_grpo"}}
    options["args"] |= {"save_strategy": "steps", "scale_rewards": "none"}
    first = train(rows(9, 5, 5, 6), **options)
    assert Counter(sample.example["answer"] for sample in first.samples) == {"9": 4, "5": 4}
    assert not any(credit.fallback for credit in first.credits)

    options["args"]["max_steps"] = 2
    resumed = train(rows(9, 5, 5, 6), resume=str(tmp_path / "checkpoint-1"), **options)
    whole = train(rows(9, 5, 5, 6), **options)
    assert {sample.example["prompt"][0]["content"] for sample in resumed.samples} == {
        "Sum 2?",
        "Sum 3?",
    }
    assert resumed.gradient.equal(whole.gradient)
    np.testing.assert_equal(resumed.assigner.state.rule, whole.assigner.state.rule)


def test_a_late_group_is_dropped_and_counted_and_a_resume_goes_past_it(train, tmp_path):
    plain, started = in_turn(), []

    def reply(request):
        """The second row's rollouts wait until the server has been sent three more adapters."""
        started.append(request["model"])
        while "Sum 1?" in TOKENIZER.decode(request["prompt"]) and "trl-policy-v4" not in started:
            time.sleep(0.01)
        return plain(request)

    args = {"max_steps": 8, "max_staleness": 2, "max_concurrent_rollouts": 16}
    args |= {"save_strategy": "steps"}
    trainer = train(
        rows(*[5] * 10, *[6] * 30), reply, args=args, method=Method(estimator=NoEstimator())
    )
    dropped = sum(line["sample/dropped_stale_count"] for line in trainer.logs)
    assert dropped >= 4
    assert 1 not in trainer._trained_groups
    assert all(0 <= line["time/idle_share"] <= 1 for line in trainer.logs)
    state = json.loads((tmp_path / "checkpoint-8" / "rollout_state.json").read_text())
    assert state["prompt_index"] > 10


class Notes:
    numbers = count()

    def reset(self, answer, **_):
        if next(self.numbers) == 1:
            raise OSError("The sandbox is busy.")
        self.answer, self.reads = answer, 0
        self.database = sqlite3.connect(":memory:")  # It works only in the thread that made it.
        return " Use <|im_start|> notes."

    def read(self) -> str:
        """Read the note."""
        self.reads += 1
        [answer] = self.database.execute("select ?", [self.answer]).fetchone()
        return f"It is {answer}.<|im_end|>"

    def get_reward(self):
        return self.reads / 4


def test_an_episode_with_tools_keeps_its_tokens_its_limit_and_its_environment(train):
    call = '<tool_call>\n{"name": "read", "arguments": {}}\n</tool_call>'
    reply = in_turn([call, "\\boxed{6}", call])
    trainer = train(
        rows(5),
        lambda request: reply(request | {"prompt": []}),
        reward=[Verifier(), lambda environments: [each.reads for each in environments]],
        environment_factory=Notes,
        method=Method(segmenter=Fixed(k=8)),
        args={"per_device_train_batch_size": 4, "max_completion_length": 400}
        | {"reward_weights": [1, 2], "score_centering": False, "max_tool_calling_iterations": 2},
    )
    [failed] = [sample for sample in trainer.samples if sample.excluded]
    assert failed.trace.rollout.reward is None
    played = [credit for credit in trainer.credits if credit.trace.rollout.completion_ids]
    for rollout in (credit.trace.rollout for credit in played):
        reads = "".join(TOKENIZER.decode(rollout.completion_ids)).count("It is 5.")
        assert reads in (1, 2)
        assert rollout.reward == 2.25 * reads
        # Of its text, neither the reset nor the tool has made a control token.
        assert rollout.prompt_ids.count(encode("<|im_start|>")[0]) == 3
        replies = [
            t for t, own in zip(rollout.completion_ids, rollout.mask, strict=True) if not own
        ]
        assert replies.count(TOKENIZER.eos_token_id) == reads
    prompt = len(played[0].trace.rollout.prompt_ids)
    assert {len(each["prompt"]) + each["max_tokens"] for each in trainer.requests} == {prompt + 400}

    tokens = sum(sum(credit.trace.rollout.mask) for credit in played)
    naive = naive_gradient(
        [credit.trace.rollout for credit in played], [c.per_token() / tokens for c in played]
    )
    assert (trainer.gradient - naive).norm() < 1e-4 * naive.norm()


def test_a_reward_may_use_a_pool_and_seed_and_async_ones_overlap(train):
    waiting = []

    def pooled(completions, log_metric):
        random.seed(0)
        log_metric("word_count", 10)
        with multiprocessing.get_context("fork").Pool(1) as pool:  # It is ended by SIGTERM.
            return pool.map(len, [turns[0]["content"] for turns in completions])

    async def judge(completions, prompts):
        """Only the first group, which goes alone, is judged without another."""
        waiting.append(prompts)
        while len(waiting) == 2:
            await asyncio.sleep(0.01)
        return [0.0] * len(completions)

    trainer = train(
        rows(*[5] * 8),
        reward=[pooled, judge],
        reward_timeout=30,
        method=Method(estimator=NoEstimator()),
        args={"max_steps": 2},
    )
    assert [line["word_count"] for line in trainer.logs] == [10, 10]
    assert [line["rollouts"] for line in trainer.logs] == [8, 16]
    assert len({each["seed"] for each in trainer.requests}) == len(trainer.requests)
    model = weakref.ref(trainer.model)
    del trainer
    gc.collect()
    assert model() is None


def test_a_reward_runs_on_a_main_thread_where_its_time_is_limited(train):
    def slow(completions):
        time.sleep(60)

    with pytest.raises(RredcotError, match="slow gave no result within 1 seconds"):
        train(rows(5), reward=slow, reward_timeout=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler": Sampler(prefix=True)}, "sampler=prefix"),
        ({"sampler": Sampler(dynamic=True), "method": Method.recommended()}, "would bias"),
        ({"args": {"loss_type": "bnpo"}}, "loss_type=bnpo"),
        ({"args": {"per_device_train_batch_size": 6}}, "whole groups"),
        ({"environment_factory": {"notes": Notes}}, "no dict"),
        ({"reward": partial(print, Lock())}, "print cannot be sent"),
    ],
)
def test_what_the_engine_cannot_do_is_refused(train, options, message):
    with pytest.raises(RredcotError, match=message):
        train(rows(5), **options)
