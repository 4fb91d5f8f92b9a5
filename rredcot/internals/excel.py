"""What openpyxl keeps private."""

from typing import Any


def stored_cells(sheet: Any) -> dict[tuple[int, int], Any]:
    """Return the cells that the file holds, by row and column.

    `iter_rows` would make up every other cell too, as far as the last one that has a style.
    """
    return sheet._cells
