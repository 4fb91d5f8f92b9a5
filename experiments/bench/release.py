"""Steps of this checkout and of another commit in turn, on a model small enough to show the rest.

Each runs in a process of its own, which is this file with only the stable API.
"""

import json
import os
import statistics
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

ROOT = Path(__file__).parents[2]
# The method, the rollouts of a step, and the most tokens in one.
CASES = [
    *((method, 32, 1000) for method in ("none", "subgoals", "paper")),
    *(("subgoals", rollouts, 200) for rollouts in (200, 512, 1024, 2048)),
]


def run(options: Any) -> Iterator[dict[str, Any]]:
    with TemporaryDirectory() as folder, ExitStack() as stack:
        archive = subprocess.check_output(["git", "archive", options.against], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        workers = {
            name: stack.enter_context(_start(Path(tree), options.small_model))
            for name, tree in {"ours": ROOT, "theirs": folder}.items()
        }
        results: dict[str, Any] = {"against": options.against}
        for case in CASES:
            rounds = defaultdict(list)
            for turn in range(options.repeats):
                for name in sorted(workers, reverse=bool(turn % 2)):
                    rounds[name].append(_ask(workers[name], *case, False))
            found = {name: _medians(each) for name, each in rounds.items()}
            for name, worker in workers.items() if case[1] <= 200 else ():
                found[name] |= _ask(worker, *case, True)
            ratios = {key: value / found["theirs"][key] for key, value in found["ours"].items()}
            results["{}, {} rollouts of up to {}".format(*case)] = found | {"ratio": ratios}
            yield results


def _start(tree: Path, tokenizer: str) -> subprocess.Popen[str]:
    env = os.environ | {"PYTHONPATH": str(tree), "TRL_EXPERIMENTAL_SILENCE": "1"}
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-P", __file__, tokenizer], env=env, **pipes)


def _ask(worker: subprocess.Popen[str], *question: object) -> dict[str, float]:
    print(json.dumps(question), file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


def _medians(rounds: list[dict[str, float]]) -> dict[str, float]:
    return {key: statistics.median(each[key] for each in rounds) for key in rounds[0]}


def _trainer(tokenizer: Any, method: str, rollouts: int, longest: int) -> Any:
    import numpy as np
    from datasets import Dataset
    from transformers import AutoModelForCausalLM, PrinterCallback, Qwen3Config, set_seed
    from trl import GRPOConfig

    from rredcot import Method, RREDCoTTrainer
    from rredcot.credit.estimators.none import NoEstimator
    from rredcot.credit.estimators.reference import Reference
    from rredcot.credit.estimators.subgoals import Subgoals
    from rredcot.credit.sigma import Bounded, L1Conserving

    methods = {
        "none": Method(estimator=NoEstimator()),
        "subgoals": Method(estimator=Subgoals(), sigma=Bounded()),
        "paper": Method(estimator=Reference(opening="So.\n"), sigma=L1Conserving()),
    }
    set_seed(0)
    rng = np.random.default_rng(0)
    words = tokenizer("So x = 1 + 2 and y = 3 * 4 , then 5 .\n")["input_ids"]
    prompts = rng.integers(20, 1024, (rollouts // 4, 40)).repeat(4, axis=0).tolist()
    lengths = rng.integers(longest // 8, longest, rollouts)
    completions = [rng.choice(words, length).tolist() for length in lengths]
    sampled = {"prompt_ids": prompts, "completion_ids": completions, "logprobs": None}
    sizes = {"hidden_size": 64, "intermediate_size": 192, "num_hidden_layers": 2, "head_dim": 16}
    heads = {"num_attention_heads": 4, "num_key_value_heads": 2}
    config = Qwen3Config(vocab_size=len(tokenizer), **sizes, **heads)
    model = AutoModelForCausalLM.from_config(config)
    args = GRPOConfig(
        "outputs/bench",
        use_cpu=True,
        bf16=False,
        max_steps=1,
        num_generations=4,
        per_device_train_batch_size=8,
        gradient_accumulation_steps=rollouts // 8,
        max_completion_length=longest,
        save_strategy="no",
        disable_tqdm=True,
    )
    row = {"prompt": "?", "answer": "5", "solution": "1 + 2 = 3, and 3 + 2 = 5."}
    trainer = RREDCoTTrainer(
        model,
        lambda **_: [1, 0] * (rollouts // 2),
        args,
        Dataset.from_list([row] * (rollouts // 4)),
        processing_class=tokenizer,
        rollout_func=lambda *_: sampled,
        method=methods[method],
    )
    trainer.remove_callback(PrinterCallback)
    return trainer


def _seconds(trainer: Any) -> dict[str, float]:
    """Time a step, and what of it is neither the model's forward nor a backward pass."""
    import torch

    in_model = []

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            start = time.perf_counter()
            result = function(*args, **kwargs)
            in_model.append(time.perf_counter() - start)
            return result

        return call

    kind = type(trainer.model)
    with (
        patch.object(kind, "__call__", timed(kind.__call__)),
        patch.object(torch.Tensor, "backward", timed(torch.Tensor.backward)),
    ):
        start = time.perf_counter()
        trainer.train()
        step = time.perf_counter() - start
    return {"step": step, "outside the model": step - sum(in_model)}


def _serve(path: str) -> None:
    from transformers import AutoTokenizer

    from experiments.bench.common import peak_megabytes

    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # A library that prints must not be taken for a reply.
    # A real vocabulary's LM head would take nearly all the time.
    text = ["So x = 1 + 2 and y = 3 * 4 , then 5 .\nFinal answer:\n\\boxed{5}"]
    tokenizer = AutoTokenizer.from_pretrained(path).train_new_from_iterator(text, 1024)
    tokenizer.add_tokens([f"<unused{i}>" for i in range(1024 - len(tokenizer))])
    _seconds(_trainer(tokenizer, "paper", 8, 64))  # The first step loads code.
    for line in sys.stdin:
        *case, wants_memory = json.loads(line)
        trainer = _trainer(tokenizer, *case)
        found = {"peak MB": peak_megabytes(trainer.train)} if wants_memory else _seconds(trainer)
        print(json.dumps(found), file=replies, flush=True)


if __name__ == "__main__":
    _serve(sys.argv[1])
