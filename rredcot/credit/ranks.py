"""What credit needs to know of other processes."""

from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Ranks:
    """`gather` takes this rank's list, and returns those of all ranks joined in order.

    The ranks of a `sharded` model must make the same number of forward calls.
    """

    gather: Callable[[list], list] = list
    index: int = 0
    sharded: bool = False

    def any(self, flag: bool) -> bool:
        return any(self.gather([flag]))
