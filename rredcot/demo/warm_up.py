"""Supervised warm-up of a small transformer and its tokenizer, from scratch."""

import logging
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import torch
from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers, trainers
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from tqdm import trange
from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast

from rredcot.demo.generated import EOS, Example

log = logging.getLogger(__name__)

BATCH = 32


def byte_tokenizer(examples: Iterable[Example] = (), units: str = "$") -> Any:
    """Return a byte-level BPE, whose merges are learnt between the matches of `units`."""
    bpe = Tokenizer(models.BPE())
    split = pre_tokenizers.Split(Regex(units), behavior="isolated")
    as_bytes = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    bpe.pre_tokenizer = pre_tokenizers.Sequence([split, as_bytes])
    bpe.decoder = decoders.ByteLevel()
    trainer = trainers.BpeTrainer(
        special_tokens=["<pad>", EOS], initial_alphabet=as_bytes.alphabet(), show_progress=False
    )
    texts = ("".join(text for text, _ in example).removesuffix(EOS) for example in examples)
    bpe.train_from_iterator(texts, trainer)
    return PreTrainedTokenizerFast(tokenizer_object=bpe, pad_token="<pad>", eos_token=EOS)


def warm_up(folder: Path, examples: Iterator[Example], tokenizer: Any, updates: int) -> None:
    """Train a model from scratch, and save it with its tokenizer in `folder`."""
    config = LlamaConfig(
        vocab_size=len(tokenizer),
        hidden_size=64,
        intermediate_size=192,
        num_hidden_layers=3,
        num_attention_heads=4,
        max_position_embeddings=512,
        initializer_range=0.06,
        bos_token_id=None,
        pad_token_id=tokenizer.pad_token_id,
        eos_token_id=tokenizer.eos_token_id,
    )
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model = LlamaForCausalLM(config)
    # Muon finds the look-ups in a fraction of the updates that Adam needs. It takes the matrices.
    momenta = {p: torch.zeros_like(p) for p in model.model.layers.parameters() if p.ndim == 2}
    adam = torch.optim.AdamW(p for p in model.parameters() if p not in momenta)
    log.info("Warming up the demo model, which takes a minute or two and is done once.")
    for update in trange(updates, desc="Warming up", leave=False, disable=None):
        model(**_batch(islice(examples, BATCH), tokenizer), use_cache=False).loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        # The rates rise for 20 updates, and fall to 0 over the second half.
        schedule = min((update + 1) / 20, 1, 2 - 2 * update / updates)
        for matrix, momentum in momenta.items():
            muon_step(matrix.data, matrix.grad, momentum, rate=0.01 * schedule)
        adam.param_groups[0]["lr"] = 0.005 * schedule
        adam.step()
        model.zero_grad()
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)


def _batch(examples: Iterable[Example], tokenizer: Any) -> dict[str, Tensor]:
    ids, labels = [], []
    for example in examples:
        parts = [(tokenizer.backend_tokenizer.encode(text).ids, taught) for text, taught in example]
        ids.append(torch.tensor([token for part, _ in parts for token in part]))
        labels.append(torch.tensor([t if taught else -100 for part, taught in parts for t in part]))
    return {
        "input_ids": pad_sequence(ids, batch_first=True, padding_value=tokenizer.pad_token_id),
        "labels": pad_sequence(labels, batch_first=True, padding_value=-100),
    }


def muon_step(weight: Tensor, gradient: Any, momentum: Tensor, rate: float) -> None:
    """Take the step of `torch.optim.Muon` (Jordan et al., 2024), with its defaults, in float32.

    torch's own computes in bfloat16. On a CPU that emulates it, the warm-up takes twice as long.
    """
    momentum.lerp_(gradient, 0.05)
    step = gradient.lerp(momentum, 0.95)
    # Newton-Schulz iteration brings the step's singular values near 1. It works in place, on the
    # view that has the smaller Gram matrix.
    rows, columns = weight.shape
    wide = step.T if rows > columns else step
    wide /= wide.norm().clamp(min=1e-7)
    for _ in range(5):
        gram = wide @ wide.T
        wide.copy_(3.4445 * wide + (-4.7750 * gram + 2.0315 * gram @ gram) @ wide)
    weight.mul_(1 - 0.1 * rate).sub_(step, alpha=rate * max(1, rows / columns) ** 0.5)
