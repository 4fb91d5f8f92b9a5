"""Generated problems as the rows of a source."""

import hashlib
import random
from collections import Counter
from typing import Literal

from rredcot.data.rows import Row, RowFilter, Rows

Split = Literal["warm_up", "train", "tune", "test"]


def draw(
    pool: list[Row], split: Split, need: int | None, seed: int, reject: RowFilter | None
) -> Rows:
    """Return the rows of `pool` in order, or a seeded random `need` of them."""
    problems = [row.problem for row in pool]
    about = {
        "fingerprint": hashlib.sha256(repr((split, problems)).encode()).hexdigest(),
        "repeats": len(problems) - len(set(problems)),
    }
    rows = Rows([], Counter(), about)
    order = list(pool)
    if need is not None:
        random.Random(seed).shuffle(order)
    for row in order:
        if len(rows.kept) == need:
            break
        reason = reject(row) if reject else None
        if reason:
            rows.dropped[reason] += 1
        else:
            rows.kept.append(row)
    return rows
