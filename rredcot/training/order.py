"""The order of prompts, across a resume."""

from collections.abc import Callable, Iterator

import torch
from torch.utils.data import Sampler
from trl import GRPOTrainer
from trl.trainer.utils import RepeatSampler


def resumable_sampler(trainer: GRPOTrainer, sampler: Sampler) -> Sampler:
    if not getattr(sampler, "shuffle", False):
        return sampler
    return _EpochSampler(sampler, lambda: int(trainer.state.epoch or 0))


class _EpochSampler(Sampler[int]):
    """TRL's sampler counts epochs from the start of the process, so a resume replays the first."""

    def __init__(self, sampler: RepeatSampler, epoch: Callable[[], int]) -> None:
        self.sampler, self.epoch = sampler, epoch

    def __len__(self) -> int:
        return len(self.sampler)

    def __iter__(self) -> Iterator[int]:
        self.sampler.generator.manual_seed(self.sampler.seed)
        for _ in range(self.epoch()):
            torch.randperm(self.sampler.num_samples, generator=self.sampler.generator)
        yield from self.sampler
