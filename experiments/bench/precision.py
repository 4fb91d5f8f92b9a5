"""δ's rounding error and its cost in a trainer with `bf16=True`, on the starts of real traces."""

import time
from collections.abc import Iterator
from contextlib import nullcontext
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from datasets import Dataset
from trl import GRPOConfig

from rredcot import Credit, RREDCoTTrainer
from rredcot.credit.scoring import scorer
from rredcot.files import read_jsonl
from rredcot.models.model import Model

TRACES, TOKENS = 3, 256
# The weights' dtype, and that of the scorer's products if it is not the device's own.
CASES = {
    "default": ("float32", None),
    "float16 products": ("float32", torch.float16),
    "bfloat16 products": ("float32", torch.bfloat16),
    "bfloat16 weights, default": ("bfloat16", None),
}


class CreditOnly(RREDCoTTrainer):
    def training_step(self, model: Any, inputs: Any, *_: object) -> torch.Tensor:
        start = time.process_time()
        self._generate_and_score_completions(inputs)
        self.cpu_seconds = time.process_time() - start
        return torch.zeros((), device=self.args.device)


def credit_in_trainer(spec: Model, rows: list[dict], bf16: bool) -> tuple[list[Credit], float]:
    """Each trace is in a group with an empty rollout, which costs nothing to score."""
    chat = spec.chat()

    def replay(prompts: list[str], trainer: RREDCoTTrainer) -> dict[str, Any]:
        groups = [[chat.encode(row["completion"])[:TOKENS], chat.eos_ids[:1]] for row in rows]
        return {
            "prompt_ids": [chat.prompt_ids(prompt) for prompt in prompts],
            "completion_ids": [list(ids) for group in groups for ids in group],
            "logprobs": None,
        }

    def length(completion_ids: list[list[int]], **_: object) -> list[float]:
        return [float(len(ids)) for ids in completion_ids]

    columns = [
        {"prompt": r["problem"], "answer": r["answer"], "solution": r["solution"]} for r in rows
    ]
    with TemporaryDirectory() as folder:
        args = GRPOConfig(
            folder,
            use_cpu=not torch.cuda.is_available(),
            bf16=bf16,
            max_steps=1,
            num_generations=2,
            per_device_train_batch_size=2 * len(rows),
            shuffle_dataset=False,
            save_strategy="no",
            report_to="none",
            disable_tqdm=True,
        )
        trainer = CreditOnly(
            spec.load(place=False),
            length,
            args,
            Dataset.from_list(columns),
            processing_class=chat.tokenizer,
            rollout_func=replay,
        )
        trainer.train()
    return trainer.credits[::2], trainer.cpu_seconds


def compared(credits: list[Credit], exact: list[Credit]) -> dict[str, float]:
    found, wanted = (np.concatenate([c.delta for c in each]) for each in (credits, exact))
    return {
        "L1 error": float(np.abs(found - wanted).sum() / np.abs(wanted).sum()),
        "segments": len(found),
        "blank": sum(not text.strip() for credit in credits for text in credit.segments),
    }


def run(options: Any) -> Iterator[dict[str, Any]]:
    """The traces are those with the shortest solutions, one for a problem."""
    if not options.traces:
        return
    by_problem = {row["problem"]: row for row in read_jsonl(options.traces)}
    rows = sorted(by_problem.values(), key=lambda row: len(row["solution"]))[:TRACES]
    exact, seconds = credit_in_trainer(Model(path=options.small_model), rows, bf16=False)
    results = {"bf16=False": {"CPU seconds": seconds}}
    for name, (weights, products) in CASES.items():
        forced = patch.object(scorer, "product_dtype", return_value=products)
        with forced if products else nullcontext():
            spec = Model(path=options.small_model, dtype=weights)
            credits, seconds = credit_in_trainer(spec, rows, bf16=True)
        results[name] = compared(credits, exact) | {"CPU seconds": seconds}
        yield results
