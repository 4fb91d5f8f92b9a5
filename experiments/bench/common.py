"""What the benchmarks share."""

import gc
import statistics
import time
from collections.abc import Callable, Mapping
from itertools import accumulate

import torch

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def median_seconds(work: Mapping[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """Time the contenders in turn, so that a drift in the machine's speed hits all alike."""
    seconds: dict[str, list[float]] = {name: [] for name in work}
    for _ in range(repeats):
        for name, function in work.items():
            start = time.perf_counter()
            function()
            if DEVICE == "cuda":
                torch.cuda.synchronize()
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(each) for name, each in seconds.items()}


def peak_megabytes(work: Callable[[], object]) -> float:
    """Return the most that torch's allocator held during `work`, beyond what it held before."""
    gc.collect()  # Earlier work must not be freed meanwhile.
    if DEVICE == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        work()
        return (torch.cuda.max_memory_allocated() - before) / 2**20
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        work()
    events = [event for event in profile.kineto_results.events() if event.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    return max(accumulate(event.nbytes() for event in events)) / 2**20


def random_ids(count: int, seed: int, vocabulary: int = 40_000) -> list[int]:
    generator = torch.Generator().manual_seed(seed)
    return torch.randint(vocabulary // 40, vocabulary, (count,), generator=generator).tolist()
