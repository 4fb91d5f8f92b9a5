"""The order of prompts, across a resume."""

from collections.abc import Callable, Iterator
from typing import Any

import torch


def resumable_sampler(trainer: Any, stock: Callable[..., Any], *args: Any) -> Any:
    sampler = stock(*args)
    if not getattr(sampler, "shuffle", False):
        return sampler
    return _EpochSampler(sampler, lambda: int(trainer.state.epoch or 0))


class _EpochSampler(torch.utils.data.Sampler[int]):
    """TRL's sampler counts epochs from the start of the process, so a resume replays the first."""

    def __init__(self, stock: Any, epoch: Callable[[], int]) -> None:
        self.stock, self.epoch = stock, epoch

    def __len__(self) -> int:
        return len(self.stock)

    def __iter__(self) -> Iterator[int]:
        self.stock.generator.manual_seed(self.stock.seed)
        for _ in range(self.epoch()):
            torch.randperm(self.stock.num_samples, generator=self.stock.generator)
        yield from self.stock
