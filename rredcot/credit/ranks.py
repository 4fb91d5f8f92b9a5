"""What credit needs to know of other processes."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Ranks:
    """How credit reaches the other processes. The default is a single process.

    Attributes:
        gather: Takes this rank's list, and returns those of all ranks joined in order, as
            accelerate's `gather_object` does.
        index: This process's rank.
        sharded: Whether the model's weights are sharded, as by FSDP or ZeRO-3. All ranks then
            make the same number of forward calls.
    """

    gather: Callable[[list], list] = list
    index: int = 0
    sharded: bool = False

    def any(self, flag: bool) -> bool:
        return any(self.gather([flag]))
