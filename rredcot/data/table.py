"""What every reader yields: records under the file's own column names."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, chain
from typing import Any, Protocol, Self

from rredcot.errors import RredcotError

# About a million tokens; a 32k-token trace has some 100,000 characters.
MAX_ROW_CHARS = 4_000_000

Record = dict[str, Any]


class Cell(str):
    """A value as it was typed. An answer keeps the text (`1.50`); an extra column is parsed."""


class Spoiled(Cell):
    """A cell that a spreadsheet made something else of. As an answer, it drops its row."""

    reason: str

    def __new__(cls, text: str, reason: str) -> Self:
        cell = super().__new__(cls, text)
        cell.reason = reason
        return cell


class Records(Protocol):
    def __len__(self) -> int: ...
    def __getitem__(self, index: int, /) -> Record: ...
    def __iter__(self) -> Iterator[Record]: ...


@dataclass(frozen=True)
class Table:
    """`lines` has each record's line in its file. `stamp` changes when the files do."""

    name: str
    columns: Sequence[str]
    records: Records
    lines: Sequence[int] | None = None
    stamp: str | None = None
    delimiter: str | None = None
    commit: str | None = None
    is_workbook: bool = False

    def place(self, index: int) -> str:
        if isinstance(self.records, _Shards):
            shard, index = self.records.find(index)
            return shard.place(index)
        where = f"line {self.lines[index]}" if self.lines else f"row {index + 1}"
        return f"{self.name}, {where}"


class _Shards:
    def __init__(self, tables: Sequence[Table]) -> None:
        self._tables = tables
        self._starts = [0, *accumulate(len(table.records) for table in tables)]

    def find(self, index: int) -> tuple[Table, int]:
        number = bisect_right(self._starts, index) - 1
        return self._tables[number], index - self._starts[number]

    def __len__(self) -> int:
        return self._starts[-1]

    def __getitem__(self, index: int) -> Record:
        shard, index = self.find(index)
        return shard.records[index]

    def __iter__(self) -> Iterator[Record]:
        return chain.from_iterable(table.records for table in self._tables)


def joined(name: str, tables: Sequence[Table]) -> Table:
    """Return the tables end to end. Each row keeps its own file and line."""
    columns = list(dict.fromkeys(column for table in tables for column in table.columns))
    stamps = [table.stamp or "" for table in tables]
    delimiters = [table.delimiter for table in tables]
    return Table(
        name,
        columns,
        _Shards(tables),
        stamp=" ".join(stamps) if all(stamps) else None,
        delimiter=";" if ";" in delimiters else next(filter(None, delimiters), None),
        is_workbook=any(table.is_workbook for table in tables),
    )


def too_large(place: str) -> RredcotError:
    return RredcotError(
        f"{place}: the row is longer than the limit of {MAX_ROW_CHARS:,} characters. "
        "Shorten or remove it, or look there for a missing line break or closing quote."
    )
