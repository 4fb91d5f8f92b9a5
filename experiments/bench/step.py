"""The time of a whole step: two groups of four 512-token rollouts, from one vLLM engine."""

import statistics
from collections import defaultdict
from functools import cache
from typing import Any
from unittest.mock import patch

from trl import GRPOConfig

from experiments.bench.trainers import make_trainer
from rredcot.models.model import Model
from rredcot.training import engine as vllm

REWARDS = {
    "no groups equal": [1, 0, 0, 1, 0, 1, 1, 0],
    "half the groups equal": [1, 0, 0, 1, 1, 1, 1, 1],
}
OPTIONS = {
    "num_generations": 4,
    "per_device_train_batch_size": 8,
    "use_vllm": True,
    "vllm_max_model_length": 640,
    "vllm_importance_sampling_mode": "token_truncate",
}


def _step(arm: str, case: str, spec: Model, tokens: int = 512) -> dict[str, float]:
    options = OPTIONS | {
        "max_completion_length": tokens,
        "generation_kwargs": {"min_tokens": tokens},
    }
    model = spec.load(place=False)
    trainer = make_trainer(arm, model, spec.locate(), 8, lambda **_: REWARDS[case], **options)
    trainer.train()
    line = trainer.state.log_history[0]
    return {name: seconds for name, seconds in line.items() if "time" in name}


def run(path: str, repeats: int) -> dict[str, Any]:
    spec = Model(path=path, dtype="bfloat16")
    # Stock TRL does the same work whatever the rewards are.
    turns = [("stock", "no groups equal")]
    turns += [(arm, case) for case in REWARDS for arm in ("rredcot", "none")]
    times, first, start = defaultdict(list), {}, vllm.start_llm
    engine = cache(lambda: start(**first))
    # All share one engine and take turns, so that a drift in the machine's speed hits all alike.
    # Stock TRL gets our weight sync too, since its own fails on a CPU.
    with (
        patch.object(vllm, "start_llm", lambda **options: first.update(options) or engine()),
        vllm.adapted_vllm(GRPOConfig(use_vllm=True, bf16=False), {}),
    ):
        _step(*turns[0], spec, tokens=8)  # The engine's first call is slow.
        for _ in range(repeats):
            for arm, case in turns:
                times[arm, case].append(_step(arm, case, spec))
                print(arm, case, times[arm, case][-1], flush=True)
    medians = {
        turn: {name: statistics.median(line[name] for line in lines) for name in lines[0]}
        for turn, lines in times.items()
    }
    stock = medians[turns[0]]["step_time"]
    return {"stock": stock} | {
        case: {
            "none": medians["none", case],
            "rredcot": medians["rredcot", case],
            "rredcot / stock": ours / stock,
            "rredcot / none": ours / medians["none", case]["step_time"],
        }
        for case in REWARDS
        for ours in [medians["rredcot", case]["step_time"]]
    }
