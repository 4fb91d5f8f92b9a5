"""pass@k and maj@k of one question, each the exact mean over all ways to pick k of its samples."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import lru_cache
from math import comb


def pass_at_k(samples: int, correct: int, k: int) -> float:
    """Return the chance that k of the samples hold a correct one.

    >>> pass_at_k(samples=4, correct=2, k=3)
    1.0
    """
    return 1 - comb(samples - correct, k) / comb(samples, k)


def majority_at_k(samples: int, camps: Sequence[Sequence[bool]], k: int) -> float:
    """Return the chance that the commonest answer among k of the samples is correct.

    A camp holds the verdicts of the samples that give one answer. Samples in no camp cast no vote.
    Tied camps share the win.

    >>> majority_at_k(samples=5, camps=[[True, True], [False, False]], k=5)
    0.5
    """
    sizes = sorted(map(len, camps))
    right_by_size: dict[int, float] = defaultdict(float)
    for camp in filter(any, camps):
        right_by_size[len(camp)] += sum(camp) / len(camp)
    chance = 0.0
    for size, right in right_by_size.items():
        rivals = list(sizes)
        rivals.remove(size)
        chance += right * _wins(size, tuple(rivals), samples, k)
    return min(chance, 1.0)


@lru_cache(maxsize=4096)
def _wins(size: int, rivals: tuple[int, ...], samples: int, k: int) -> float:
    """Return the chance that a camp of `size` wins the vote among k of the samples."""
    all_ways = comb(samples, k)
    chance = 0.0
    for votes in range(max(1, k - (samples - size)), min(size, k) + 1):
        # (samples picked, camps at the top) -> ways to pick them with no rival ahead
        ways = Counter({(votes, 1): comb(size, votes)})
        left = samples - size
        for rival in rivals:
            if rival < votes:  # It cannot draw level, so its samples are as good as silent.
                continue
            left -= rival
            before, ways = ways, Counter()
            for (picked, top), count in before.items():
                for more in range(max(0, k - picked - left), min(rival, votes, k - picked) + 1):
                    ways[picked + more, top + (more == votes)] += count * comb(rival, more)
        for (picked, top), count in ways.items():
            chance += count * comb(left, k - picked) / (top * all_ways)
    return chance
