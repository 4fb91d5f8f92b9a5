"""Running sums modulo 10: problems in which one slip spoils every later step of its chain.

With two chains of two steps, a problem and a trace without slips read:

    a=3 b=1 c=a+4 d=b+4 d?          a = 3
                                    b = 1
                                    c = 7
                                    d = 5

Only the last chain is asked for, and the reference solution holds only its lines: b and d.
"""

import random
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from string import ascii_lowercase as NAMES
from typing import get_args

from rredcot.data.rows import Row, RowFilter, Rows
from rredcot.demo.generated import Split, draw_generated
from rredcot.models.chat import Cues
from rredcot.settings import Count, settings

# With all ten digits, neither summand alone says anything of the sum, and learning stalls.
OPERANDS = range(1, 5)
CUES = Cues(answer="\\boxed{", solution="Restated:\n", close_thinking="</think>")


@dataclass(frozen=True)
class Problem:
    operands: tuple[int, ...]
    chains: int

    @property
    def text(self) -> str:
        terms = [
            f"{NAMES[i]}={NAMES[i - self.chains]}+{x}" if i >= self.chains else f"{NAMES[i]}={x}"
            for i, x in enumerate(self.operands)
        ]
        return f"{' '.join(terms)} {NAMES[self.relevant[-1]]}?"

    @property
    def relevant(self) -> range:
        return range(self.chains - 1, len(self.operands), self.chains)

    def values(self, slips: dict[int, int] | None = None) -> list[int]:
        """Return each line's value, with `slips[i]` wrongly added in line i."""
        values: list[int] = []
        for i, operand in enumerate(self.operands):
            before = values[i - self.chains] if i >= self.chains else 0
            values.append((before + operand + (slips or {}).get(i, 0)) % 10)
        return values


def lines(values: list[int], which: range) -> str:
    return "".join(f"{NAMES[i]} = {values[i]}\n" for i in which)


def problems(chains: int, steps: int, split: Split) -> Iterator[Problem]:
    """Yield problems without end. A hash of the operands keeps the splits apart."""
    rng, splits = random.Random(split), get_args(Split)
    while True:
        operands = tuple(rng.choices(OPERANDS, k=chains * steps))
        if splits[zlib.crc32(bytes(operands)) % len(splits)] == split:
            yield Problem(operands, chains)


def check_size(chains: int, steps: int) -> None:
    if not 4 <= chains * steps <= len(NAMES):
        raise ValueError(f"chains × steps must be from 4 to {len(NAMES)}, a letter for each line")


@settings
class Sums:
    """The generated problems as a dataset."""

    chains: Count = 1
    steps: Count = 10
    split: Split = "train"
    limit: Count = 4096

    def __post_init__(self) -> None:
        check_size(self.chains, self.steps)

    def check(self) -> None:
        pass

    def held_out(self) -> "Sums":
        """Return problems that neither the warm-up nor training has seen."""
        return replace(self, split="test", limit=256)

    def load(
        self, *, need: int | None = None, seed: int = 0, reject: RowFilter | None = None
    ) -> Rows:
        pool = []
        generated = islice(problems(self.chains, self.steps, self.split), self.limit)
        for index, problem in enumerate(generated):
            values = problem.values()
            answer, solution = str(values[problem.relevant[-1]]), lines(values, problem.relevant)
            pool.append(Row(f"{self.split}-{index}", problem.text, answer, (solution,)))
        return draw_generated(pool, self.split, need, seed, reject)
