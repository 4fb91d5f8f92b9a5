"""Trainers whose rollouts follow a script, for the samplers' tests. It also runs as two ranks."""

import re
import sys
from pathlib import Path

import torch
from datasets import Dataset
from trl import GRPOTrainer

from rredcot import Method, RREDCoTTrainer, Sampler
from rredcot.grading.rewards import Verifier
from tests import tiny
from tests.training.rigs import END, TOKENIZER, config, encode, watched

STEPS = ["Add 2 and 1.\n", "That gives 3.\n", "Add 2 more.\n", "So it is 5."]
# For each row, which rollouts of its group are right.
OUTCOMES = ["0000", "1000", "1111", "0000", "0110", "1101", "0000", "0001", "1111", "0101"]


def rows(outcomes=OUTCOMES):
    return [
        {"prompt": f"q{i} {each}?", "answer": "5", "solution": "".join(STEPS)}
        for i, each in enumerate(outcomes)
    ]


def reply(prompt, member):
    """After a prefix, the first two of a group are right too."""
    number, outcomes, prefix = re.search(r"q(\d+) ([01]+)\?(.*)", prompt, re.S).groups()
    is_right = outcomes[member] == "1" or ("Add" in prefix and member < 2)
    lines = "Wait.\n" * ((int(number) + member) % 3)
    return f"Try {member}.\n{lines}So {4 + is_right}.\n\\boxed{{{4 + is_right}}}{END}"


class Script(GRPOTrainer):
    """It stands where TRL samples, so all of our own hooks run."""

    reply = staticmethod(reply)

    def _generate_single_turn(self, prompt_ids, *args, **kwargs):
        prompts = TOKENIZER.batch_decode(prompt_ids)
        self.calls = [*getattr(self, "calls", []), prompts]
        first, size = self.accelerator.process_index * len(prompts), self.num_generations
        replies = [self.reply(prompt, i % size) for i, prompt in enumerate(prompts, first)]
        return list(map(encode, replies)), None, None


class Scripted(RREDCoTTrainer, Script):
    pass


def build(folder, sampler, data=None, args=(), cls=Scripted, reward=None, model=None, **kwargs):
    defaults = {
        "per_device_train_batch_size": 12,
        "num_generations": 4,
        "max_steps": 1,
        "max_completion_length": 90,
        "shuffle_dataset": False,
    }
    data = rows() if data is None else data
    trainer = cls(
        model or tiny.model(),
        reward or Verifier(),
        config(folder, **defaults | dict(args)),
        Dataset.from_list(data) if isinstance(data, list) else data,
        processing_class=TOKENIZER,
        **kwargs | ({"sampler": sampler} if sampler else {}),
    )
    return watched(trainer)


def trained(*args, **kwargs):
    trainer = build(*args, **kwargs)
    trainer.train()
    return trainer


CASES = {
    "dynamic": (Sampler(dynamic=True), Method(), {"loss_type": "dapo", "scale_rewards": "batch"}),
    "prefix": (Sampler(prefix=True, target_accuracy=0.9), Method(), {"loss_type": "grpo"}),
    "both": (
        Sampler(dynamic=True, prefix=True, target_accuracy=0.9),
        Method.recommended(),
        {"loss_type": "dr_grpo"},
    ),
}


def case(folder, name, ranks):
    """Three steps of three groups. On two ranks, one of those is split."""
    sampler, method, args = CASES[name]
    args = args | {"per_device_train_batch_size": 12 // ranks, "max_steps": 3}
    trainer = trained(folder, sampler, args=args, method=method)
    return trainer.gradients, trainer.state.log_history[:3], trainer.credit_state.rule


if __name__ == "__main__":
    results = {name: case(sys.argv[1], name, ranks=2) for name in CASES}
    if torch.distributed.get_rank() == 0:
        torch.save(results, Path(sys.argv[1], "results.pt"))
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()
