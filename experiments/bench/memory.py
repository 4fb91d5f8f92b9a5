"""The peak of tensor memory in a step on given rollouts, beyond the weights."""

import os
from collections.abc import Iterator, Sequence
from typing import Any
from unittest.mock import patch

from datasets import Dataset
from transformers import AutoModelForCausalLM, Qwen3Config

from experiments.bench.common import peak_megabytes, random_ids
from experiments.bench.trainers import one_step
from rredcot.models.model import Model

UNEVEN = [384, 96, 160, 224, 128, 320, 64, 192]
# So narrow that its memory is that of its activations.
NARROW = Qwen3Config(
    vocab_size=1024,
    hidden_size=64,
    intermediate_size=192,
    num_hidden_layers=2,
    num_attention_heads=1,
    num_key_value_heads=1,
    head_dim=16,
)


def _peak(arm: str, spec: Model, model: Any, lengths: Sequence[int], micro_batch: int) -> float:
    vocabulary, groups = min(model.config.vocab_size, 40_000), len(lengths) // 4
    rollouts = {
        "prompt_ids": [random_ids(40, i // 4, vocabulary) for i in range(len(lengths))],
        "completion_ids": [random_ids(n, i, vocabulary) for i, n in enumerate(lengths)],
        "logprobs": None,
    }
    args = {"bf16": model.config is not NARROW, "max_completion_length": max(lengths)}
    trainer = one_step(
        *(arm, len(lengths), micro_batch, args),
        model=model,
        reward_funcs=lambda **_: [1, 0] * (len(lengths) // 2),
        train_dataset=Dataset.from_list([{"prompt": "?", "answer": "42"}] * groups),
        processing_class=spec.chat().tokenizer,
        rollout_func=lambda *_: rollouts,
    )
    return peak_megabytes(trainer.train)


def run(options: Any) -> Iterator[dict[str, Any]]:
    """One run each: unlike time, this does not drift."""
    os.environ["TRL_EXPERIMENTAL_SILENCE"] = "1"
    spec = Model(path=options.small_model, dtype="bfloat16")

    def narrow(arm: str, long: int, micro_batch: int) -> float:
        lengths = [25_000] * long + [8] * (4 - long)
        # The head's buffer is as wide as this, whatever the vocabulary, and would hide the rest.
        with patch("trl.trainer.utils._CHUNKED_LOGPROB_CHUNK_SIZE", NARROW.vocab_size):
            return _peak(arm, spec, AutoModelForCausalLM.from_config(NARROW), lengths, micro_batch)

    yield {
        "SmolLM2, 8 uneven rollouts in a micro-batch": {
            arm: _peak(arm, spec, spec.load(place=False), UNEVEN, 8)
            for arm in ("stock", "none", "subgoals")
        },
        "narrow Qwen3, rollouts of 25,000 tokens": {
            "stock, four, one a micro-batch": narrow("stock", 4, 1),
            "none, four in a micro-batch": narrow("none", 4, 4),
            "none, one": narrow("none", 1, 4),
        },
    }
