"""A TRL GRPO script, turned into RREDCoT: `python experiments/from_trl.py MODEL ROWS.jsonl`.

Each row has a `problem`, an `answer` and a worked `solution`. Two lines differ from plain TRL.
"""

import sys

from datasets import load_dataset
from trl import GRPOConfig

from rredcot import RREDCoTTrainer  # was: from trl import GRPOTrainer
from rredcot.grading.rewards import Verifier

model, rows = sys.argv[1:]
dataset = load_dataset("json", data_files=rows, split="train")
dataset = dataset.map(lambda row: {"prompt": [{"role": "user", "content": row["problem"]}]})

args = GRPOConfig(
    output_dir="outputs/from_trl",
    max_steps=4,
    num_generations=4,
    max_completion_length=64,
    bf16=False,
)
trainer = RREDCoTTrainer(  # was: GRPOTrainer
    model=model,
    reward_funcs=Verifier(),  # Your own reward functions work as they are.
    args=args,
    train_dataset=dataset,
)
trainer.train()
