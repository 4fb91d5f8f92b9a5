"""Supervised warm-up of a small transformer, from scratch."""

import logging
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import torch
from tqdm import trange
from transformers import LlamaConfig, LlamaForCausalLM

from rredcot.demo.muon import Muon

log = logging.getLogger(__name__)

PAD, EOS = "<pad>", "<eos>"
BATCH = 32

# Text, and whether the model is taught to write it.
WarmUpExample = list[tuple[str, bool]]


def warm_up(folder: Path, examples: Iterator[WarmUpExample], tokenizer: Any, updates: int) -> None:
    """Train a model from scratch, and save it with its tokenizer in `folder`."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model = LlamaForCausalLM(_config(tokenizer))
    matrices = [p for p in model.model.layers.parameters() if p.ndim == 2]
    others = [p for p in model.parameters() if all(p is not m for m in matrices)]
    # Muon finds the look-ups in a fraction of the updates that Adam needs.
    optimizers = [Muon(matrices, lr=0.01), torch.optim.AdamW(others, lr=0.005)]
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(o, lambda i: min((i + 1) / 20, 1, 2 - 2 * i / updates))
        for o in optimizers
    ]
    log.info("Warming up the demo model, which takes a minute or two and is done once.")
    bar = trange(updates, desc="Warming up", leave=False, disable=None)
    for _ in bar:
        loss = model(**_batch(list(islice(examples, BATCH)), tokenizer), use_cache=False).loss
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        for optimizer, schedule in zip(optimizers, schedules, strict=True):
            optimizer.step()
            schedule.step()
        model.zero_grad()
        bar.set_postfix(loss=f"{loss.item():.3f}", refresh=False)
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)


def _batch(examples: list[WarmUpExample], tokenizer: Any) -> dict[str, torch.Tensor]:
    ids, labels = [], []
    for example in examples:
        parts = [(tokenizer.backend_tokenizer.encode(text).ids, taught) for text, taught in example]
        ids.append(torch.tensor([token for part, _ in parts for token in part]))
        labels.append(torch.tensor([t if taught else -100 for part, taught in parts for t in part]))
    pad = torch.nn.utils.rnn.pad_sequence
    return {
        "input_ids": pad(ids, batch_first=True, padding_value=tokenizer.pad_token_id),
        "labels": pad(labels, batch_first=True, padding_value=-100),
    }


def _config(tokenizer: Any) -> LlamaConfig:
    return LlamaConfig(
        vocab_size=len(tokenizer),
        hidden_size=64,
        intermediate_size=192,
        num_hidden_layers=3,
        num_attention_heads=4,
        num_key_value_heads=4,
        max_position_embeddings=512,
        initializer_range=0.06,
        bos_token_id=None,
        pad_token_id=tokenizer.pad_token_id,
        eos_token_id=tokenizer.eos_token_id,
    )
