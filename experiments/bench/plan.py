"""`task=plan` against the allocator's own peak, in real runs of two steps at full length."""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

from experiments.bench.common import peak_megabytes
from rredcot import RREDCoTTrainer
from rredcot.files import read_json, write_jsonl
from rredcot.run import main

ROWS = [
    {"problem": f"Count from {i} to 900.", "answer": "900", "solution": "Add 1."} for i in (1, 2)
]
LORA = ["model.lora.rank=16", "model.dtype=bfloat16"]
# Whether it takes the larger model, the tokens of a rollout, checkpointing, and more overrides.
CASES = {
    "SmolLM2, all weights": (False, 24, False, []),
    "SmolLM2, LoRA": (False, 128, False, LORA),
    "Qwen 0.5B, LoRA": (True, 48, True, LORA),
}


def measured_gb(command: Callable[[], object]) -> float:
    """Return the peak of a command's training, with the weights, which are there before it."""
    peaks, stock = [], RREDCoTTrainer.train

    def train(trainer: Any, **options: Any) -> None:
        weights = sum(weight.nbytes for weight in trainer.model.parameters())
        peaks.append(weights / 2**30 + peak_megabytes(lambda: stock(trainer, **options)) / 2**10)

    with patch.object(RREDCoTTrainer, "train", train):
        command()
    return peaks[0]


def _run(*overrides: str) -> None:
    with patch.object(sys, "argv", ["rredcot", *overrides]):
        main()


def _case(
    options: Any, folder: Path, larger: bool, tokens: int, checkpointing: bool, more: list[str]
) -> dict[str, float]:
    write_jsonl(folder / "rows.jsonl", ROWS)
    command = ["model=hf", f"model.path={options.model if larger else options.small_model}", *more]
    command += ["dataset=file", f"dataset.path={folder / 'rows.jsonl'}", "reward=probability"]
    command += ["logger=none", "trainer.max_steps=2", "trainer.per_device_train_batch_size=4"]
    command += ["trainer.save_strategy='no'", f"trainer.gradient_checkpointing={checkpointing}"]
    command += [
        f"trainer.max_completion_length={tokens}",
        f"trainer.generation_kwargs.min_new_tokens={tokens}",
    ]
    _run(*command, "task=plan", f"output_dir={folder / 'plan'}")
    planned = read_json(folder / "plan" / "summary.json")["peak_gb"]
    measured = measured_gb(lambda: _run(*command, f"output_dir={folder / 'run'}"))
    return {"planned": planned, "measured": measured, "planned / measured": planned / measured}


def run(options: Any) -> Iterator[dict[str, Any]]:
    results = {}
    for name, case in CASES.items():
        with TemporaryDirectory() as folder:
            results[name] = _case(options, Path(folder), *case)
        yield results
