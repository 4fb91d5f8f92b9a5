"""The order in which training takes its rows."""

import random
from collections.abc import Callable

from rredcot.data.rows import Row, Rows


class Stream:
    """Rows without end: each once, as `draw` gives them, and then again in shuffled passes.

    The order does not depend on how the rows are taken. So a longer run begins with the rows of a
    shorter one, and setting `position` resumes it.

    Attributes:
        position: How many rows have been taken.
        drawn: The distinct rows that have been drawn so far, and the counts of those dropped.
    """

    def __init__(self, draw: Callable[[int], Rows], seed: int | None) -> None:
        """`draw(n)` returns the first n rows, or all. Without a `seed`, passes are not shuffled."""
        self._draw, self._seed = draw, seed
        self._asked = 0
        self.position = 0
        self.drawn = Rows([])

    def take(self, count: int) -> list[Row]:
        """Return the next `count` rows."""
        start, end = self.position, self.position + count
        may_have_more = len(self.drawn.kept) == self._asked
        if may_have_more and end > self._asked:
            self._asked = max(end, 2 * self._asked)  # Each draw starts anew, so draw ahead.
            self.drawn = self._draw(self._asked)
        rows = self.drawn.kept
        order, generator = list(rows), random.Random(self._seed)
        while rows and len(order) < end:
            order += rows if self._seed is None else generator.sample(rows, len(rows))
        self.position = end
        return order[start:end]
