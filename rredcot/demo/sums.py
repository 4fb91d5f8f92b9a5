"""Running sums modulo 10: problems in which one slip spoils every later step of its chain.

With two chains of two steps, a problem and a trace without slips read:

    a=3 b=1 c=a+4 d=b+4 d?          a = 3
                                    b = 1
                                    c = 7
                                    d = 5

Only the last chain is asked for, and the reference solution holds only its lines: b and d.
"""

import zlib
from collections.abc import Iterator
from random import Random
from string import ascii_lowercase as NAMES
from typing import get_args

from rredcot.data.rows import Row
from rredcot.demo.generated import EOS, Example, Generated, Split
from rredcot.models.chat import Cues
from rredcot.settings import Count, settings

CUES = Cues(answer="\\boxed{", solution="Restated:\n", close_thinking="</think>")
CHAT_TEMPLATE = r"{{ messages[-1].content }}{{ '\n<think>\n' }}"
# Where the tokenizer splits, so that each term and each line is two tokens: a name and a digit.
TOKEN_UNITS = r"\n<think>\n|</think>|\\boxed\{|Restated:\n|\d\n(?!<think>)|\d|\}"

# With all ten digits, neither summand alone says anything of the sum, and learning stalls.
_OPERANDS = 1, 2, 3, 4


@settings
class Sums(Generated):
    """Problems of `chains` interleaved sums, with `steps` lines for each."""

    chains: Count = 1
    steps: Count = 10

    def __post_init__(self) -> None:
        if not 4 <= self.chains * self.steps <= len(NAMES):
            raise ValueError("chains × steps must be from 4 to 26, a letter for each line")

    def _rows(self) -> Iterator[Row]:
        for index, operands in enumerate(self._operands()):
            problem, lines = self._worked(operands, slips={})
            yield Row(f"{self.split}-{index}", problem, _value(lines), (self._solution(lines),))

    def examples(self, slip_rate: float, easy: int) -> Iterator[Example]:
        """Yield whole traces, and cut-off ones with an early exit or a restated solution.

        Their slips leave something for RL to remove. The first `easy` have few, since many would
        drown what is to be learnt. The cut-off ones teach the model to read its own trace when it
        is probed; without them δ says nothing.
        """
        rng = Random(0)
        for index, operands in enumerate(self._operands()):
            rate = min(slip_rate, 0.15) if index < easy else slip_rate
            slips = {i: rng.randint(1, 9) for i in range(len(operands)) if rng.random() < rate}
            problem, lines = self._worked(operands, slips)
            (kind,) = rng.choices(["whole", "exit", "restate"], weights=[2, 1, 7])
            cut = None if kind == "whole" else rng.randint(0, len(lines))
            example = [(f"{problem}\n<think>\n", False), ("".join(lines[:cut]), True)]
            if kind == "restate":
                example += [(CUES.solution, False), (self._solution(lines), True)]
            answer = CUES.answer + _value(lines) + CUES.answer_end + EOS
            # The cue of an early exit is not taught, or the policy would exit early by itself.
            yield [*example, (CUES.close_thinking, kind != "exit"), (answer, True)]

    def _operands(self) -> Iterator[list[int]]:
        """Yield each problem's operands, without end. A hash of them keeps the splits apart."""
        rng, splits = Random(self.split), get_args(Split)
        while True:
            operands = rng.choices(_OPERANDS, k=self.chains * self.steps)
            if splits[zlib.crc32(bytes(operands)) % len(splits)] == self.split:
                yield operands

    def _worked(self, operands: list[int], slips: dict[int, int]) -> tuple[str, list[str]]:
        """Return a problem and its trace's lines, with `slips[i]` wrongly added in line i."""
        terms, lines, totals = [], [], [0] * self.chains
        for i, operand in enumerate(operands):
            before = f"{NAMES[i - self.chains]}+" if i >= self.chains else ""
            terms.append(f"{NAMES[i]}={before}{operand}")
            totals[i % self.chains] += operand + slips.get(i, 0)
            lines.append(f"{NAMES[i]} = {totals[i % self.chains] % 10}\n")
        return f"{' '.join(terms)} {NAMES[len(operands) - 1]}?", lines

    def _solution(self, lines: list[str]) -> str:
        """Return the lines of the last chain, which is the one that is asked for."""
        return "".join(lines[self.chains - 1 :: self.chains])


def _value(lines: list[str]) -> str:
    """Return the value that a trace ends with."""
    return lines[-1].split()[-1]
