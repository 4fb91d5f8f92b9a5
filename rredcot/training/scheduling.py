"""Which samples share a forward pass, and on which rank."""

import heapq
from bisect import bisect_left, insort
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

# With several ranks, groups are cut into parts that are small enough to balance.
_PARTS_PER_RANK = 4

# Indices of samples: one pass, or a part of a group that will stay together.
Indices = list[int]


class Size(NamedTuple):
    """What scheduling needs of a sample, in tokens. Samples of one `group` share their prefix.

    Those with and without a support of tokens cannot share a pass.
    """

    group: Hashable
    prefix: int
    completion: int
    has_support: bool = False


def tokens(sizes: Sequence[Size]) -> int:
    """Count the tokens of one pass over these samples."""
    prefixes = {size.group: size.prefix for size in sizes}
    return sum(prefixes.values()) + sum(size.completion for size in sizes)


def schedule(sizes: Sequence[Size], budget: int, ranks: int = 1) -> list[list[Indices]]:
    """Return each rank's passes: equally many, of about equal work, and each within `budget`.

    A sample beyond the budget has a pass to itself. A rank with fewer passes gets empty ones.

    >>> schedule([Size("a", 5, 20), Size("b", 5, 30), Size("a", 5, 10)], budget=40)
    [[[0, 2], [1]]]
    """

    def cost(part: Indices) -> int:
        return tokens([sizes[i] for i in part])

    groups = defaultdict(list)
    for index, size in enumerate(sizes):
        groups[size.group, size.has_support].append(index)
    largest_part = budget if ranks == 1 else min(budget, tokens(sizes) // (_PARTS_PER_RANK * ranks))
    parts: list[Indices] = []
    for group in groups.values():
        room = largest_part - sizes[group[0]].prefix
        parts += _best_fit([[i] for i in group], [sizes[i].completion for i in group], room)

    parts_by_rank: list[list[Indices]] = [[] for _ in range(ranks)]
    loads = [(0, rank) for rank in range(ranks)]
    for part in sorted(parts, key=cost, reverse=True):
        load, rank = loads[0]
        parts_by_rank[rank].append(part)
        heapq.heapreplace(loads, (load + cost(part), rank))

    passes: list[list[Indices]] = [[] for _ in range(ranks)]
    for rank, own_parts in enumerate(parts_by_rank):
        for has_support in False, True:
            alike = [part for part in own_parts if sizes[part[0]].has_support == has_support]
            passes[rank] += _best_fit(alike, list(map(cost, alike)), budget)
    count = max(1, *map(len, passes))
    return [own + [[] for _ in range(count - len(own))] for own in passes]


def _best_fit(parts: Sequence[Indices], costs: Sequence[int], capacity: int) -> list[Indices]:
    """Put each part, largest first, into the fullest bin that has room for it."""
    bins: list[Indices] = []
    by_room: list[tuple[int, int]] = []  # The room that is left in a bin, and its index.
    for part, cost in sorted(zip(parts, costs, strict=True), key=lambda pair: -pair[1]):
        position = bisect_left(by_room, (cost, 0))
        if position < len(by_room):
            room, index = by_room.pop(position)
        else:
            room, index = capacity, len(bins)
            bins.append([])
        bins[index] += part
        insort(by_room, (room - cost, index))
    return bins
