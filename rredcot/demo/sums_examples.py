"""What the model for running sums is warmed up on: worked problems that contain slips.

The slips leave something for RL to remove. The early exits and restated solutions teach the
model to read its own trace when it is probed; without them δ says nothing.
"""

import random
from collections.abc import Iterator
from typing import Any

from tokenizers import Regex, Tokenizer, decoders, models, pre_tokenizers, trainers
from transformers import PreTrainedTokenizerFast

from rredcot.demo.sums import CUES, Problem, lines, problems
from rredcot.demo.warm_up import EOS, PAD, WarmUpExample

START = "\n<think>\n"


def examples(chains: int, steps: int, slip_rate: float, easy: int) -> Iterator[WarmUpExample]:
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


def tokenizer_for(corpus: list[str]) -> Any:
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
