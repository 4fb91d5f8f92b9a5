"""The interface of a study."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

from rredcot.settings import Count, settings

if TYPE_CHECKING:
    from rredcot.analysis.lab import Lab

Table = list[dict[str, Any]]


@settings
class Study(ABC):
    """Monte Carlo values take `continuations` samples a boundary, which are saved in `store`.

    Where every row has `values_column`, those values are used in their place.
    """

    continuations: Count = 20
    values_column: str | None = "mc_values"
    store: str = "outputs/continuations"

    def check(self) -> None:  # noqa: B027 (optional)
        """Raise for what is missing, before any model loads."""

    @abstractmethod
    def measure(self, lab: "Lab") -> Table: ...

    @abstractmethod
    def draw(self, table: Table, figure: Any) -> None:
        """Draw the table on a matplotlib figure."""
