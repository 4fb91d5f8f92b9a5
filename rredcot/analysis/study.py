"""The interface of a study."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import field
from typing import Any, ClassVar

from rredcot.analysis.drawing import Panel
from rredcot.analysis.segments import StudyData
from rredcot.credit.method import Method
from rredcot.data.rows import Row
from rredcot.settings import Count, settings

# The rows of results.csv.
Results = list[dict[str, Any]]


@settings
class Study(ABC):
    """Measures something about estimators or methods on a set of traces.

    Attributes:
        continuations: How many samples from each boundary make a Monte Carlo value.
        values_column: Where every row has this column, its values are used in place of sampling.
        store: The folder in which samples are saved, for all studies to share.
        panels: The panels of figure.png, which are drawn from the results.
        by_steps: Whether a row's steps are its segments, and all of them thinking.
        as_in_training: Whether it takes every rollout, with the run's tools and reward, and any
            method.
    """

    continuations: Count = 20
    values_column: str | None = "mc_values"
    store: str = "outputs/continuations"

    panels: ClassVar[Sequence[Panel]]
    by_steps: ClassVar[bool] = False
    as_in_training: ClassVar[bool] = False

    @property
    def samples(self) -> int:
        """Completions to sample for each row, where the rows have none."""
        return 1

    def check(self) -> None:  # noqa: B027 (optional)
        """Raise for what is missing, before any model loads."""

    def check_rows(self, rows: Sequence[Row]) -> None:  # noqa: B027 (optional)
        """Raise for what the rows lack, before any model loads."""

    @abstractmethod
    def measure(self, data: StudyData) -> Results:
        """Return the results. An estimate and its 95% interval are `value`, `low` and `high`."""

    def terminal_rows(self, results: Results) -> Results:
        """Return the table to print. A long one is left to results.csv."""
        return results if len(results) <= 40 else []

    def conclusions(self, results: Results) -> list[str]:
        """Return what the results say, in plain sentences."""
        return []


@settings
class MethodComparison(Study):
    """A study that measures `others` beside the run's own method, and all against `controls`."""

    others: dict[str, Method] = field(default_factory=dict)

    controls: ClassVar[Sequence[str]]

    def __post_init__(self) -> None:
        for name in self.controls:
            if name in self.others:
                raise ValueError(f"'{name}' is the name of a control; rename it in `others`")

    def check(self) -> None:
        for method in self.others.values():
            method.estimator.check()

    def methods(self, data: StudyData) -> dict[str, Method]:
        """Return the methods by name, with the run's own first."""
        name = data.method_name
        if name in self.others:
            name += " (this run's)"
        return {name: data.method, **self.others}
