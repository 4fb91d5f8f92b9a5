"""Sums and differences of three to five digits, for a small pretrained model.

A problem and its solution read:

    4 - 9 + 7          4 - 9 = -5
                       -5 + 7 = 2
"""

import zlib
from collections.abc import Iterator
from itertools import count
from random import Random
from typing import get_args

from rredcot.data.rows import Row
from rredcot.demo.generated import Generated, Split
from rredcot.settings import settings


@settings
class Arithmetic(Generated):
    """A hash of the problem decides its split. Examples in a prompt come from `warm_up`."""

    def _rows(self) -> Iterator[Row]:
        rng, splits = Random(self.split), get_args(Split)
        for index in count():
            total, *digits = rng.choices(range(10), k=rng.randint(3, 5))
            problem, solution = str(total), ""
            for digit in digits:
                sign = rng.choice("+-")
                result = total + digit if sign == "+" else total - digit
                problem += f" {sign} {digit}"
                solution += f"{total} {sign} {digit} = {result}\n"
                total = result
            if splits[zlib.crc32(problem.encode()) % len(splits)] == self.split:
                yield Row(f"{self.split}-{index}", problem, str(total), (solution,))
