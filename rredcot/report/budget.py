"""Choosing an even sample of a run that is too long to show whole."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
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
    steps: Sequence[int | None], size_of: Callable[[int], int], *, max_size: int, max_count: int
) -> list[int]:
    """Return the indices of the traces to keep: one of every step before a second of any."""
    by_step = defaultdict(list)
    for index, step in enumerate(steps):
        by_step[-1 if step is None else step].append(index)
    fitting = (
        (index for index in spread(by_step[step]) if size_of(index) <= max_size)
        for step in spread(sorted(by_step))
    )
    kept, left = [], max_size
    for index in islice(_in_turns(fitting), max_count):
        left -= size_of(index)
        if left < 0:
            break  # To go on with those that still fit would favour short traces.
        kept.append(index)
    return sorted(kept)


def _in_turns(queues: Iterable[Iterator[int]]) -> Iterator[int]:
    waiting = deque(queues)
    while waiting:
        queue = waiting.popleft()
        if (index := next(queue, None)) is not None:
            yield index
            waiting.append(queue)
