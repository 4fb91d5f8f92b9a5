"""A simulation of steps an hour on 8 GPUs, asynchronous against synchronous.

Both trainers are real, and train a tiny model on what a stand-in server sends. The waiting is
that of Qwen3-4B on H100s, as `task=plan` estimates it: the server takes as long as reading the
weights and the cache would, and a step's credit and update are padded to the plan's time. The
synchronous trainer has all 8 GPUs for each phase in turn, and the asynchronous one has 4 for each.
"""

import argparse
import json
import random
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from statistics import fmean, stdev
from tempfile import TemporaryDirectory
from threading import Event, Thread

import requests
from datasets import Dataset
from peft import LoraConfig
from transformers import PrinterCallback
from trl import GRPOConfig
from trl.trainer import async_grpo_trainer

from rredcot import AsyncRREDCoTConfig, AsyncRREDCoTTrainer, Method, RREDCoTTrainer
from rredcot.credit.estimators.none import NoEstimator
from rredcot.files import read_json, write_json
from rredcot.training.plan import rollout_lengths
from tests import tiny
from tests.async_on_cpu import FORKING, STAND_INS
from tests.stand_in_server import stand_in_server

PLANS = read_json(Path(__file__).parents[1] / "results" / "estimates.json")
ON_8_GPUS = "+experiment=qwen3_4b_numina plan.gpus=8 plan.sharded=true"
PLAN_OF = {1600: ON_8_GPUS, 8000: f"{ON_8_GPUS} plan.mean_tokens=8000"}
PLANNED_STEPS, LIMIT, PROMPT = 500, 25_000, 150
WEIGHT_BYTES, CACHE_BYTES_A_TOKEN, BYTES_A_SECOND = 8.04e9, 147_456, 2.01e12
SENDING_SECONDS = 0.32  # The weights, at 200 Gb/s.
TOKENS_FOR_THE_MEAN = 16  # A real token stands for many, so that the tiny model is quick.
WARM_UP_STEPS = 3


class SlowDecoder:
    """Decodes all requests side by side, as vLLM does. Its clock runs `speed` times as fast."""

    def __init__(self, gpus, mean, speed):
        self.gpus, self.speed, self.per_token = gpus, speed, mean / TOKENS_FOR_THE_MEAN
        self.lengths, self.random = rollout_lengths(mean, LIMIT), random.Random(0)
        self.running = {}  # For each request's event: its length, and its tokens so far.
        Thread(target=self._decode, daemon=True).start()

    def __call__(self, request):
        length, done = self.random.choice(self.lengths), Event()
        self.running[done] = [length, 0]
        done.wait()
        return [*self.random.choices(range(5, 340), k=round(length / self.per_token)), 3]

    def _decode(self):
        last = time.perf_counter()
        while True:
            time.sleep(0.02)
            now, running = time.perf_counter(), dict(self.running)
            cache = sum(PROMPT + so_far for _, so_far in running.values()) * CACHE_BYTES_A_TOKEN
            tokens = (now - last) * self.speed * BYTES_A_SECOND / (WEIGHT_BYTES + cache / self.gpus)
            for done, progress in running.items():
                progress[1] += tokens
                if progress[1] >= progress[0]:
                    del self.running[done]
                    done.set()
            last = now


def measure(is_async, mean, steps):
    gpus, speed = 4 if is_async else 8, mean / 1600
    hours = PLANS[PLAN_OF[mean]]["hours"]
    working = (hours["credit"] + hours["update"]) * 3600 / PLANNED_STEPS * 8 / gpus
    working += SENDING_SECONDS * is_async
    tokenizer, ends, trained = tiny.tokenizer(), [], []
    vars(async_grpo_trainer).update(STAND_INS | FORKING)

    class Padded(AsyncRREDCoTTrainer if is_async else RREDCoTTrainer):
        def _judged(self, samples):  # The step's rollouts are here, and the trainer's work begins.
            self.work_ends = time.perf_counter() + working / speed
            return samples

        def training_step(self, *arguments):
            loss = super().training_step(*arguments)
            time.sleep(max(self.work_ends - time.perf_counter(), 0))
            ends.append(time.perf_counter())
            trained.append(fmean(len(each.trace.rollout.completion_ids) for each in self.samples))
            return loss

    def ask_server(prompts, trainer):
        ids = [tokenizer.encode(prompt) for prompt in prompts]

        def ask(prompt):
            body = {"prompt": prompt, "max_tokens": 400}
            answer = requests.post(f"{server.url}/v1/completions", json=body).json()
            return answer["choices"][0]["token_ids"]

        with ThreadPoolExecutor(len(ids)) as pool:
            return {"prompt_ids": ids, "completion_ids": list(pool.map(ask, ids)), "logprobs": None}

    with (
        TemporaryDirectory() as folder,
        stand_in_server("", SlowDecoder(gpus, mean, speed)) as server,
    ):
        settings = {"num_generations": 4, "per_device_train_batch_size": 32, "logging_steps": 1}
        settings |= {"max_steps": WARM_UP_STEPS + steps, "max_completion_length": 400}
        settings |= {"use_cpu": True, "bf16": False, "gradient_checkpointing": False}
        settings |= {"save_strategy": "no", "disable_tqdm": True}
        if is_async:
            own = {"args": AsyncRREDCoTConfig(folder, vllm_server_base_url=server.url, **settings)}
        else:
            own = {"args": GRPOConfig(folder, **settings), "rollout_func": ask_server}
        trainer = Padded(
            tiny.model(num_hidden_layers=1, initializer_range=0.02),
            lambda completion_ids: [ids[0] % 2 for ids in completion_ids],
            train_dataset=Dataset.from_list([{"prompt": "?"}] * 10_000),
            processing_class=tokenizer,
            peft_config=LoraConfig(r=1),
            method=Method(estimator=NoEstimator()),
            **own,
        )
        trainer.remove_callback(PrinterCallback)
        trainer.train()

    logs = [line for line in trainer.state.log_history if "loss" in line][WARM_UP_STEPS:]
    seconds = [(ends[i] - ends[i - 1]) * speed for i in range(WARM_UP_STEPS, len(ends))]
    dropped = sum(line.get("sample/dropped_stale_count", 0) for line in logs)
    lengths = [line["completions/mean_length"] for line in logs]
    return {
        "steps_an_hour": 3600 / fmean(seconds),
        "relative_standard_error": stdev(seconds) / fmean(seconds) / steps**0.5,
        "idle_share": 1 - working / fmean(seconds),
        "dropped_share": dropped / (dropped + 32 * steps),
        "trained_over_generated_length": fmean(trained[WARM_UP_STEPS:]) / fmean(lengths),
    }


def main():
    parser = argparse.ArgumentParser(
        prog="python -m experiments.bench.overlap", description=__doc__
    )
    parser.add_argument("--steps", type=int, default=40)
    parser.add_argument("--output", type=Path, default=Path("outputs/overlap.json"))
    options = parser.parse_args()
    with ProcessPoolExecutor(4) as pool:  # They mostly wait.
        running = {
            mean: [
                pool.submit(measure, is_async, mean, options.steps) for is_async in (False, True)
            ]
            for mean in PLAN_OF
        }
    results = {}
    for mean, futures in running.items():
        synchronous, asynchronous = (each.result() for each in futures)
        ratio = asynchronous["steps_an_hour"] / synchronous["steps_an_hour"]
        results[mean] = {"synchronous": synchronous, "asynchronous": asynchronous, "ratio": ratio}
    write_json(options.output, {"steps": options.steps, "by_mean_tokens": results})
    print(json.dumps(results, indent=2))


if __name__ == "__main__":
    main()
