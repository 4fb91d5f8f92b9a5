"""Generated problems as the rows of a source."""

import hashlib
from typing import Literal

from rredcot.data.rows import Row, RowFilter, Rows, draw

Split = Literal["warm_up", "train", "tune", "test"]


def draw_generated(
    pool: list[Row], split: Split, need: int | None, seed: int, reject: RowFilter | None
) -> Rows:
    """Return the rows of `pool` in order, or a seeded random `need` of them."""
    problems = [row.problem for row in pool]
    fingerprint = hashlib.sha256(repr((split, problems)).encode()).hexdigest()
    return draw(Rows(pool, about={"fingerprint": fingerprint}), need, seed, reject)
