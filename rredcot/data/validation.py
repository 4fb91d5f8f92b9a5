"""The rows that `dataset.validation` holds out of training."""

import math
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

from rredcot.data.mixture import Mixture, Part
from rredcot.data.rows import Row, Rows, Source, identity
from rredcot.errors import RredcotError
from rredcot.settings import settings

# A share stops at this many rows, which give an accuracy to within 3 points.
MOST_ROWS = 1000
# Not the run's seed, so that all arms and seeds are evaluated on the same rows.
_SEED = 20_250_101


@settings
class Validation(Part):
    """The held-out rows of a part, as a benchmark: a fixed random draw of distinct questions."""

    def __post_init__(self) -> None:
        size = self.validation
        if not ((type(size) is int and size >= 0) or (type(size) is float and 0 <= size < 1)):
            raise RredcotError(
                "dataset.validation must be a share below 1, such as 0.05, or a number of rows."
            )

    def load(self, *, answers: bool = True, **options: Any) -> Rows:
        if answers not in self._drawn:
            self._drawn[answers] = self._draw(answers)
        return self._drawn[answers]

    @cached_property
    def _drawn(self) -> dict[bool, Rows]:
        """Evaluation and each draw of training rows ask for the same rows."""
        return {}

    def _draw(self, answers: bool) -> Rows:
        size = self.validation
        is_share, count = 0 < size < 1, int(size)
        # One more row shows whether any is left to train on.
        rows = self._distinct(1 + (MOST_ROWS if is_share else count), answers)
        if is_share:
            count = min(round(size * self._total(rows, answers)), MOST_ROWS)
        if count >= len(rows.kept):
            raise RredcotError(
                f"A validation set of {count} rows leaves none of the {len(rows.kept)} distinct "
                f"rows of {self.name or 'the dataset'} to train on. Lower dataset.validation. A "
                "mixture's part can have a `validation` of its own."
            )
        return replace(rows, kept=rows.kept[:count])

    def _total(self, drawn: Rows, answers: bool) -> int:
        """Return how many distinct rows there are, or else enough to reach `MOST_ROWS`."""
        if len(drawn.kept) <= MOST_ROWS:  # The source has run out.
            return len(drawn.kept)
        # Its own count includes copies, and some sets, such as DAPO's, repeat every row.
        if drawn.total and drawn.dropped["copy"] <= MOST_ROWS / 10:
            return drawn.total
        return len(self._distinct(math.ceil(MOST_ROWS / self.validation), answers).kept)

    def _distinct(self, need: int, answers: bool) -> Rows:
        seen: set[Hashable] = set()

        def reject(row: Row) -> str | None:
            if identity(row) in seen:
                return "copy"
            seen.add(identity(row))
            return None

        # Training reads the same records, and it reports those that are dropped.
        return super().load(need=need, seed=_SEED, reject=reject, answers=answers, warn=False)


def validation_sets(dataset: Source | Mixture, size: Any) -> dict[str, Validation]:
    """Return the benchmark `validation`, or `validation_NAME` for each part that holds rows out.

    A number of rows is divided evenly among the parts. If it went by their weights, runs with
    different weights could not be compared.
    """
    if not isinstance(dataset, Mixture):
        return {} if size is None else {"validation": Validation(source=dataset, validation=size)}
    sizes = {part.name: part.validation for part in dataset.parts}
    sharing = [name for name in sizes if sizes[name] is None]
    for index, name in enumerate(reversed(sharing)):  # The first parts get the remainder.
        sizes[name] = (size + index) // len(sharing) if type(size) is int else size
    return {
        f"validation_{part.name}": Validation(**vars(part) | {"validation": sizes[part.name]})
        for part in dataset.parts
        if sizes[part.name] is not None
    }
