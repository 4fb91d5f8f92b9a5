"""Stock TRL, our trainer as plain GRPO, and RREDCoT, set up alike."""

from typing import Any

from datasets import Dataset
from transformers import AutoTokenizer, PrinterCallback
from trl import GRPOConfig, GRPOTrainer

from experiments.bench.common import DEVICE
from rredcot import Method, RREDCoTTrainer
from rredcot.credit.estimators.none import NoEstimator
from rredcot.credit.estimators.reference import Reference
from rredcot.credit.segmenters import Entropy

SOLUTION = "Add the two numbers, and then halve their sum. " * 40


def make_trainer(
    arm: str, model: Any, path: str, segments: int, reward: Any, **options: Any
) -> Any:
    """`options` are fields of GRPOConfig, and perhaps a `rollout_func`."""
    extra = {"rollout_func": options.pop("rollout_func", None)}
    args = GRPOConfig(
        "outputs/bench",
        use_cpu=DEVICE == "cpu",
        bf16=True,
        max_steps=1,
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
        trainer = GRPOTrainer(model, reward, args, dataset, **extra)
    else:
        # This segmenter always pays for entropies, and always gives the full number of segments.
        estimator = NoEstimator() if arm == "none" else Reference(max_solution_tokens=128)
        method = Method(segmenter=Entropy(max_segments=segments), estimator=estimator)
        trainer = RREDCoTTrainer(model, reward, args, dataset, method=method, **extra)
    trainer.remove_callback(PrinterCallback)
    return trainer
