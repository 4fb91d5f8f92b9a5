"""Completions that come as a list of `steps`, perhaps with the `first_error` among them."""

from collections.abc import Sequence
from itertools import accumulate

from rredcot.data.rows import Row
from rredcot.errors import RredcotError

SEPARATOR = "\n\n"


def steps_of(row: Row) -> list[str] | None:
    """Return None where the column is missing or holds something else, such as a count."""
    steps = row.extra.get("steps")
    texts = isinstance(steps, list) and steps and all(isinstance(step, str) for step in steps)
    return steps if texts else None


def first_error_of(row: Row) -> int | None:
    """Return the index of the first wrong step, −1 if all are sound, and None with no label."""
    label, steps = row.extra.get("first_error"), steps_of(row)
    if label is None or steps is None or label != label:  # A table's empty cell may be NaN.
        return None
    if isinstance(label, bool) or label not in range(-1, len(steps)):
        raise RredcotError(
            f"Row {row.id} has first_error={label!r:.40} and {len(steps)} steps. "
            "Count steps from 0, and give -1 where all are sound."
        )
    return int(label)


def offsets(steps: Sequence[str]) -> list[int]:
    """Return where each step begins in their joined text."""
    return [0, *accumulate(len(step) + len(SEPARATOR) for step in steps[:-1])]
