"""Supervised warm-up of a small transformer on worked problems that contain slips.

The slips leave something for RL to remove. The early exits and restated solutions teach the
model to read its own trace when it is probed; without them δ says nothing.
"""

import random
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import torch
from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers, trainers
from tqdm import trange
from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast

from rredcot.demo.sums import CUES, Problem, lines, problems

PAD, EOS, START = "<pad>", "<eos>", "\n<think>\n"
BATCH = 32

# Text, and whether the model is taught to write it.
WarmUpExample = list[tuple[str, bool]]


def warm_up(folder: Path, *, chains: int, steps: int, slip_rate: float, updates: int) -> None:
    """Train a model from scratch, and save it with its tokenizer in `folder`."""
    examples = _examples(chains, steps, slip_rate, easy=updates * BATCH * 3 // 5)
    tokenizer = _tokenizer(["".join(text for text, _ in e) for e in islice(examples, 500)])
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model = LlamaForCausalLM(_config(tokenizer))
    matrices = [p for p in model.model.layers.parameters() if p.ndim == 2]
    others = [p for p in model.parameters() if all(p is not m for m in matrices)]
    # Muon finds the look-ups in a fraction of the updates that Adam needs.
    optimizers = [torch.optim.Muon(matrices, lr=0.01), torch.optim.AdamW(others, lr=0.005)]
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(o, lambda i: min((i + 1) / 20, 1, 2 - 2 * i / updates))
        for o in optimizers
    ]
    bar = trange(updates, desc="Warming up the demo model (once)")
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


def _examples(chains: int, steps: int, slip_rate: float, easy: int) -> Iterator[WarmUpExample]:
    """The first `easy` have few slips, since many would drown what is to be learnt."""
    rng = random.Random(0)
    for i, problem in enumerate(problems(chains, steps, "warm_up")):
        yield _example(problem, min(slip_rate, 0.15) if i < easy else slip_rate, rng)


def _example(problem: Problem, slip_rate: float, rng: random.Random) -> WarmUpExample:
    """Return a whole trace, or a cut-off one with an early exit or a restated solution."""
    count = len(problem.operands)
    slips = {i: rng.randint(1, 9) for i in range(count) if rng.random() < slip_rate}
    values = problem.values(slips)
    kind = rng.choices(["whole", "exit", "restate"], weights=[2, 1, 7])[0]
    cut = count if kind == "whole" else rng.randint(0, count)
    example = [(problem.text + START, False), (lines(values, range(cut)), True)]
    if kind == "restate":
        example += [(CUES.solution, False), (lines(values, problem.relevant), True)]
    answer = f"{values[problem.relevant[-1]]}{CUES.answer_end}{EOS}"
    # Cues are not taught, or the policy would exit early by itself.
    return [*example, (CUES.close_thinking, kind != "exit"), (CUES.answer + answer, True)]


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


def _tokenizer(corpus: list[str]) -> Any:
    """Byte-level BPE in which each term and each line becomes two tokens: a name and a digit."""
    bpe = Tokenizer(models.BPE())
    units = Regex(r"\n<think>\n|</think>|\\boxed\{|Restated:\n|\d\n(?!<think>)|\d|\}")
    bpe.pre_tokenizer = pre_tokenizers.Sequence(
        [
            pre_tokenizers.Split(units, behavior="isolated"),
            pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False),
        ]
    )
    bpe.decoder = decoders.ByteLevel()
    alphabet = pre_tokenizers.ByteLevel.alphabet()
    trainer = trainers.BpeTrainer(
        special_tokens=[PAD, EOS], initial_alphabet=alphabet, show_progress=False
    )
    bpe.train_from_iterator([text.removesuffix(EOS) for text in corpus], trainer)
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=bpe, pad_token=PAD, eos_token=EOS)
    tokenizer.chat_template = "{{ messages[-1].content }}{{ " + repr(START) + " }}"
    return tokenizer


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
