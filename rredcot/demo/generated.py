"""What the two generated tasks share: their rows as a source, and the form of their examples."""

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Literal, Self

from rredcot.data.rows import Row, RowFilter, Rows, draw
from rredcot.settings import Count, settings

Split = Literal["warm_up", "train", "tune", "test"]
# What a model is warmed up on: pieces of text, and whether it is taught to write each.
Example = list[tuple[str, bool]]

EOS = "<eos>"


@settings
class Generated:
    """The first `limit` problems of a split, as a source."""

    split: Split = "train"
    limit: Count = 4096

    def held_out(self) -> Self:
        """Return problems that neither the warm-up nor training has seen."""
        return replace(self, split="test", limit=256)

    def load(
        self, *, need: int | None = None, seed: int = 0, reject: RowFilter | None = None
    ) -> Rows:
        pool = list(islice(self._rows(), self.limit))
        problems = self.split, [row.problem for row in pool]
        fingerprint = hashlib.sha256(repr(problems).encode()).hexdigest()
        return draw(Rows(pool, about={"fingerprint": fingerprint}), need, seed, reject)

    def _rows(self) -> Iterator[Row]:
        """Yield the split's rows without end."""
        raise NotImplementedError
