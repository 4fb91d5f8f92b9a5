"""What every reader yields: records under the file's own column names."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from rredcot.errors import RredcotError

# About a million tokens; a 32k-token trace has some 100,000 characters.
MAX_ROW_CHARS = 4_000_000

Record = dict[str, Any]


class Cell(str):
    """A value as it was typed. An answer keeps the text (`1.50`); an extra column is parsed."""


@dataclass(frozen=True)
class Table:
    """`lines` has each record's line in a text file. `fingerprint` changes with the content."""

    name: str
    columns: Sequence[str]
    records: "Sequence[Record] | ArrowRecords"
    lines: Sequence[int] | None = None
    fingerprint: str | None = None
    delimiter: str | None = None

    def place(self, index: int) -> str:
        where = f"line {self.lines[index]}" if self.lines else f"row {index + 1}"
        return f"{self.name}, {where}"


class ArrowRecords:
    """The rows of an Arrow table, turned into Python objects only when looked at."""

    def __init__(self, table: Any) -> None:
        self._table = table

    def __len__(self) -> int:
        return len(self._table)

    def __getitem__(self, index: int) -> Record:
        return self._table.slice(index, 1).to_pylist()[0]

    def __iter__(self) -> Iterator[Record]:
        for batch in self._table.to_batches(max_chunksize=1000):
            yield from batch.to_pylist()


def too_large(place: str) -> RredcotError:
    return RredcotError(
        f"{place}: the row is longer than the limit of {MAX_ROW_CHARS:,} characters. "
        "Shorten or remove it, or look there for a missing line break or closing quote."
    )
