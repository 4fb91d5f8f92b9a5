"""The order of prompts, across a resume."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from trl import GRPOTrainer
from trl.trainer.utils import RepeatSampler


class EpochOrder(GRPOTrainer):
    def _get_train_sampler(self, dataset: Any = None) -> Any:
        stock = super()._get_train_sampler(dataset)
        return _EpochSampler(stock, lambda: int(self.state.epoch or 0)) if stock.shuffle else stock


class _EpochSampler(torch.utils.data.Sampler[int]):
    """TRL's sampler counts epochs from the start of the process, so a resume replays the first."""

    def __init__(self, stock: RepeatSampler, epoch: Callable[[], int]) -> None:
        self.stock, self.epoch = stock, epoch

    def __len__(self) -> int:
        return len(self.stock)

    def __iter__(self) -> Iterator[int]:
        self.stock.generator.manual_seed(self.stock.seed)
        for _ in range(self.epoch()):
            torch.randperm(self.stock.num_samples, generator=self.stock.generator)
        yield from self.stock
