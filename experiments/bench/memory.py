"""The peak memory of a step on given rollouts, with each trainer in a process of its own."""

import multiprocessing
import os
import resource
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest.mock import patch

import torch
from transformers import AutoModelForCausalLM, Qwen3Config

from experiments.bench.common import DEVICE, random_ids
from experiments.bench.trainers import make_trainer
from rredcot.models.model import Model

# The tokens of each rollout, the segments, and the rollouts in a forward pass.
CASES = {
    "SmolLM2, 8 × 512 tokens": ([512] * 8, 8, 8),
    "narrow Qwen3, 25,000 tokens": ([25_000, 64], 40, 1),
}
NARROW = Qwen3Config(
    vocab_size=151_936,
    hidden_size=64,
    intermediate_size=192,
    num_hidden_layers=4,
    num_attention_heads=2,
    num_key_value_heads=1,
    head_dim=32,
)
# Have glibc give freed tensors back at once, so that resident memory is memory in use.
ENVIRONMENT = {"MALLOC_MMAP_THRESHOLD_": str(2**20), "TRL_EXPERIMENTAL_SILENCE": "1"}


def _peak_megabytes(arm: str, case: str, path: str) -> float:
    lengths, segments, batch = CASES[case]
    rollouts = {
        "prompt_ids": [random_ids(40, 0)] * len(lengths),
        "completion_ids": [random_ids(length, i) for i, length in enumerate(lengths)],
        "logprobs": None,
    }
    spec = Model(path=path, dtype="bfloat16")
    if "Qwen3" in case:
        model = AutoModelForCausalLM.from_config(NARROW, dtype=torch.bfloat16)
    else:
        model = spec.load(place=False)
    trainer = make_trainer(
        *(arm, model, spec.locate(), segments, lambda **_: [1, 0] * (len(lengths) // 2)),
        num_generations=2,
        per_device_train_batch_size=batch,
        gradient_accumulation_steps=len(lengths) // batch,
        max_completion_length=max(lengths),
        rollout_func=lambda *_: rollouts,
    )
    trainer.train()
    assert arm == "stock" or trainer.state.log_history[0]["credit/segments"] == segments
    if DEVICE == "cuda":
        return torch.cuda.max_memory_allocated() / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def run(path: str, repeats: int) -> dict[str, Any]:
    """One run each: unlike time, this does not drift."""
    results: dict[str, Any] = {case: {} for case in CASES}
    for case, peaks in results.items():
        for arm in "stock", "rredcot":
            spawn = multiprocessing.get_context("spawn")
            with patch.dict(os.environ, ENVIRONMENT), ProcessPoolExecutor(1, spawn) as process:
                peaks[arm] = process.submit(_peak_megabytes, arm, case, path).result()
        peaks["rredcot / stock"] = peaks["rredcot"] / peaks["stock"]
    return results
