"""Real trainers on fixed rollouts, so that gradients can be compared."""

import os

import torch
from datasets import Dataset
from transformers import PrinterCallback, TrainerCallback
from trl import GRPOConfig

from rredcot import Method, RREDCoTConfig, RREDCoTTrainer
from rredcot.credit.estimators.subgoals import Subgoals
from rredcot.credit.sigma import Bounded
from tests import tiny

os.environ["TRL_EXPERIMENTAL_SILENCE"] = "1"

TOKENIZER = tiny.tokenizer()
END = "<|im_end|>"
SUBGOALS = Method(estimator=Subgoals(), sigma=Bounded())
# Three groups. Those of the last all get the same reward.
ROLLOUTS = {
    "2+3?": [
        ("First add.\nThat gives 5.\nWait.\n\\boxed{5}" + END, 1.0),
        ("Add 2.\nAnd 4, which is a longer line.\n\\boxed{6}" + END, 0.0),
        ("It never\nends, and is cut", 0.0),
        (END, 0.25),
    ],
    "What is the sum of 3 and 2?": [
        ("a\nb\nc\nd\ne\n\\boxed{5}" + END, 1.0),
        ("7", 0.0),
        ("But the sum is right.\nIt is.\n</think>\n\\boxed{5}" + END, 1.0),
        ("Check it\nagain.\n\\boxed{4}" + END, 0.0),
    ],
    "1+4?": [(f"Line {i}.\nSo.\n\\boxed{{5}}" + END, 1.0) for i in range(4)],
}


def encode(text):
    return TOKENIZER.encode(text, add_special_tokens=False)


def build(
    folder,
    cls=RREDCoTTrainer,
    rollouts=ROLLOUTS,
    model=None,
    reward=None,
    args=(),
    dataset=None,
    env_mask=None,
    logprobs=None,
    **kwargs,
):
    """Return a trainer whose one step is on `rollouts`, and which keeps its gradients."""
    flat = [(prompt, *rollout) for prompt, group in rollouts.items() for rollout in group]

    def mine(trainer, count):
        return flat[trainer.accelerator.process_index * count :][:count]

    def replay(prompts, trainer):
        rows = mine(trainer, len(prompts))
        assert prompts == [row[0] for row in rows]
        return {
            "prompt_ids": [encode(prompt) for prompt in prompts],
            "completion_ids": [encode(row[1]) for row in rows],
            "logprobs": logprobs and [logprobs(row[0], row[1]) for row in rows],
            "given": [row[2] for row in rows],
        } | ({"env_mask": [env_mask(row[1]) for row in rows]} if env_mask else {})

    defaults = {
        "per_device_train_batch_size": len(flat),
        "num_generations": 4,
        "max_steps": 1,
        "max_completion_length": 40,
        "loss_type": "grpo",
        "shuffle_dataset": False,
    }
    count = len(rollouts)
    rows = {"prompt": list(rollouts), "answer": ["5"] * count, "solution": ["It is 5."] * count}
    trainer = cls(
        model or tiny.model(),
        reward or (lambda given, **_: given),
        config(folder, **defaults | dict(args)),
        dataset or Dataset.from_dict(rows),
        processing_class=TOKENIZER,
        rollout_func=replay,
        **kwargs,
    )
    return watched(trainer)


def config(folder, **args):
    defaults = {
        "use_cpu": True,
        "bf16": False,
        "optim": "sgd",
        "lr_scheduler_type": "constant",
        "max_grad_norm": 0.0,
        "gradient_checkpointing": False,
        "save_strategy": "no",
        "logging_steps": 1,
        "disable_tqdm": True,
    }
    kind = RREDCoTConfig if "vllm_importance_sampling_mode" in args else GRPOConfig
    return kind(str(folder), **defaults | args)


def watched(trainer):
    trainer.gradients = []

    class Keep(TrainerCallback):
        def on_pre_optimizer_step(self, *args, model, **kwargs):
            if all(p.grad is not None for p in model.parameters() if p.requires_grad):
                trainer.gradients.append(flat_gradient(model))

    trainer.add_callback(Keep())
    trainer.remove_callback(PrinterCallback)
    return trainer


def flat_gradient(model):
    return torch.cat([p.grad.flatten() for p in model.parameters() if p.requires_grad])


def trained(*args, **kwargs):
    trainer = build(*args, **kwargs)
    trainer.train()
    return trainer


def assert_same(found, wanted):
    assert wanted.norm() > 1e-3
    assert (found - wanted).norm() < 1e-4 * wanted.norm()
