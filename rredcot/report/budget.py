"""Choosing an even sample of a run that is too long to show whole."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain, zip_longest
from typing import TypeVar

Item = TypeVar("Item")


def spread(items: Sequence[Item]) -> list[Item]:
    """Reorder `items` so that every prefix covers them evenly: 0…8 becomes 0 8 4 2 6 1 5 3 7."""
    last = len(items) - 1
    digits = max(last - 1, 0).bit_length()
    # Counting with the bits reversed visits the half, then the quarters, then the eighths.
    shares = (int(f"{i:0{digits}b}"[::-1], 2) / 2**digits for i in range(1, 2**digits))
    order = dict.fromkeys(chain([0, last], (round(share * last) for share in shares)))
    return [items[i] for i in order] if items else []


def choose(
    steps: Sequence[int | None], sizes: Sequence[int], *, max_size: int, max_count: int
) -> list[int]:
    """Return the indices of the traces to keep: one of every step before a second of any."""
    by_step = defaultdict(list)
    for index, (step, size) in enumerate(zip(steps, sizes, strict=True)):
        if size <= max_size:
            by_step[-1 if step is None else step].append(index)
    turns = zip_longest(*(spread(by_step[step]) for step in spread(sorted(by_step))))
    queue = [index for turn in turns for index in turn if index is not None]

    kept = []
    for index in queue[:max_count]:
        max_size -= sizes[index]
        if max_size < 0:
            break  # To go on with those that still fit would favour short traces.
        kept.append(index)
    return sorted(kept)
