"""A whole training step: stock TRL, our trainer as plain GRPO, and RREDCoT.

Each runs in a process of its own, so that its peak memory is its own.
"""

import multiprocessing
import os
import resource
import statistics
import tempfile
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch
from datasets import Dataset
from transformers import AutoModelForCausalLM, AutoTokenizer, PrinterCallback, Qwen3Config
from trl import GRPOConfig, GRPOTrainer

from experiments.bench.common import DEVICE, random_ids
from rredcot import Method, RREDCoTTrainer
from rredcot.credit.estimators.none import NoEstimator
from rredcot.credit.estimators.reference import Reference
from rredcot.credit.segmenters import Entropy
from rredcot.models.model import Model
from rredcot.training.vllm import adapted_vllm

ARMS = ("stock", "none", "rredcot")
SOLUTION = "Add the two numbers, and then halve their sum. " * 40


def _trainer(arm: str, model: Any, path: str, segments: int, reward: Any, **options: Any) -> Any:
    """`options` are fields of GRPOConfig, and perhaps a `rollout_func`."""
    extra = {"rollout_func": options.pop("rollout_func", None)}
    args = GRPOConfig(
        tempfile.mkdtemp(),
        use_cpu=DEVICE == "cpu",
        bf16=True,
        loss_type="grpo",
        logging_steps=1,
        save_strategy="no",
        disable_tqdm=True,
        **options,
    )
    topics = [f"Write a very long story about lighthouse number {i}." for i in range(64)]
    rows = [{"prompt": [{"role": "user", "content": topic}]} for topic in topics]
    dataset = Dataset.from_list([row | {"answer": "42", "solution": SOLUTION} for row in rows])
    extra["processing_class"] = AutoTokenizer.from_pretrained(path, padding_side="left")
    if arm == "stock":
        with adapted_vllm(args, {}):  # TRL's own weight sync fails on a CPU.
            trainer = GRPOTrainer(model, reward, args, dataset, **extra)
    else:
        # This segmenter always pays for entropies, and always gives the full number of segments.
        estimator = NoEstimator() if arm == "none" else Reference(max_solution_tokens=128)
        method = Method(segmenter=Entropy(max_segments=segments), estimator=estimator)
        trainer = RREDCoTTrainer(model, reward, args, dataset, method=method, **extra)
    trainer.remove_callback(PrinterCallback)
    return trainer


def _peak_megabytes() -> float:
    if DEVICE == "cuda":
        return torch.cuda.max_memory_allocated() / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10


def _steps(arm: str, path: str, repeats: int) -> dict[str, Any]:
    """Two groups of four 512-token rollouts. In every other step, one group's rewards are equal."""

    def reward(trainer_state: Any, **_: Any) -> list[float]:
        return [1, 0, 0, 1] + ([1, 1, 1, 1] if trainer_state.global_step % 2 else [0, 1, 1, 0])

    spec = Model(path=path, dtype="bfloat16")
    trainer = _trainer(
        *(arm, spec.load(place=False), spec.locate(), 8, reward),
        # Stock TRL does the same work whatever the rewards are.
        max_steps=repeats if arm == "stock" else 2 * repeats,
        num_generations=4,
        per_device_train_batch_size=8,
        max_completion_length=512,
        generation_kwargs={"min_tokens": 512},
        use_vllm=True,
        vllm_max_model_length=640,
        vllm_importance_sampling_mode="token_truncate",
    )
    trainer.train()
    steps = [line for line in trainer.state.log_history if "step_time" in line]
    cases = {"no groups equal": steps[::2], "half the groups equal": steps[1::2]}
    result: dict[str, Any] = {"peak megabytes": _peak_megabytes()}
    for name, lines in cases.items():
        lines = steps if arm == "stock" else lines
        result[name] = statistics.median(line["step_time"] for line in lines)
    return result


def _long_trace(arm: str, path: str, repeats: int) -> dict[str, Any]:
    """One step on a 25,000-token trace and a short sibling, with Qwen3's vocabulary."""
    os.environ["TRL_EXPERIMENTAL_SILENCE"] = "1"

    def replay(prompts: list[Any], trainer: Any) -> dict[str, Any]:
        completions = [random_ids(25_000, 0), random_ids(64, 1)]
        prompt_ids = [random_ids(32, 2)] * 2
        return {"prompt_ids": prompt_ids, "completion_ids": completions, "logprobs": None}

    config = Qwen3Config(
        vocab_size=151_936,
        hidden_size=64,
        intermediate_size=192,
        num_hidden_layers=4,
        num_attention_heads=2,
        num_key_value_heads=1,
        head_dim=32,
    )
    model = AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16)
    trainer = _trainer(
        *(arm, model, Model(path=path).locate(), 40, lambda **_: [1, 0]),
        max_steps=1,
        num_generations=2,
        per_device_train_batch_size=1,
        gradient_accumulation_steps=2,
        max_completion_length=25_000,
        rollout_func=replay,
    )
    trainer.train()
    line = trainer.state.log_history[0]
    assert arm != "rredcot" or line["credit/segments"] == 40
    return {"peak megabytes": _peak_megabytes(), "seconds": line["step_time"]}


def _compare(function: Any, arms: tuple[str, ...], path: str, repeats: int) -> dict[str, Any]:
    results = {}
    for arm in arms:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            results[arm] = process.submit(function, arm, path, repeats).result()
    ours = results["rredcot"]
    ratios = {f"rredcot / {a}": {k: ours[k] / results[a][k] for k in ours} for a in arms[:-1]}
    return results | ratios


def run(path: str, repeats: int) -> dict[str, Any]:
    return _compare(_steps, ARMS, path, repeats)


def run_long(path: str, repeats: int) -> dict[str, Any]:
    return _compare(_long_trace, ("stock", "rredcot"), path, repeats)
