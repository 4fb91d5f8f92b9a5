"""The interface of a study."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from rredcot.data.rows import Row
from rredcot.settings import Count, settings

if TYPE_CHECKING:
    from rredcot.analysis.corpus import Corpus

Results = list[dict[str, Any]]


@settings
class Study(ABC):
    """Monte Carlo values take `continuations` samples a boundary, which are saved in `store`.

    Where every row has `values_column`, those values are used in their place.
    """

    continuations: Count = 20
    values_column: str | None = "mc_values"
    store: str = "outputs/continuations"

    # Whether a row's steps are its segments, and all of them thinking.
    by_steps: ClassVar[bool] = False
    # Whether it takes every rollout, with the run's tools and reward, and any method.
    as_in_training: ClassVar[bool] = False

    @property
    def samples(self) -> int:
        """Completions to sample for each row, where the rows have none."""
        return 1

    def check(self) -> None:  # noqa: B027 (optional)
        """Raise for what is missing, before any model loads."""

    def check_rows(self, rows: Sequence[Row]) -> None:  # noqa: B027 (optional)
        """Likewise, for what the rows lack."""

    def shown(self, table: Results) -> Results:
        """Return what the terminal shows of the table."""
        return table if len(table) <= 40 else []

    def conclusions(self, table: Results) -> list[str]:
        """Return what the table says, in plain sentences."""
        return []

    @abstractmethod
    def measure(self, corpus: "Corpus") -> Results: ...

    @abstractmethod
    def draw(self, table: Results, figure: Any) -> None:
        """Draw the table on a matplotlib figure."""
