"""What `conf/dataset/*.yaml` points at: any local table, or a published set."""

import io
from dataclasses import field, replace
from itertools import islice

from rredcot.data.columns import Columns
from rredcot.data.prepare import Preparer
from rredcot.data.readers import hub_trouble, locate, read_hub, read_local
from rredcot.data.rows import Row, RowFilter, Rows
from rredcot.data.select import select, unique_ids
from rredcot.errors import RredcotError
from rredcot.settings import Count, settings


@settings
class _Tabular:
    limit: Count | None = None
    columns: Columns = field(default_factory=Columns)

    def load(
        self, *, need: int | None = None, seed: int = 0, reject: RowFilter | None = None
    ) -> Rows:
        """Return usable rows in order, or a random `need` of them, which grows as a prefix.

        `limit` applies first. `reject` sees only the rows that would be returned.
        """
        return select(self._open(), self.limit, need, seed, reject)

    def every_row(self) -> list[tuple[Row, str | None]]:
        """Return each input row in order, beside the reason why `load` would drop it, if any.

        No problem column is needed. Here `limit` counts all rows, usable or not.
        """
        preparer = self._open()
        preparer.require(problem=False)
        rows = list(islice(preparer, self.limit))
        ids = unique_ids([row.id for row, _ in rows], preparer.table.name)
        return [(replace(row, id=name), why) for name, (row, why) in zip(ids, rows, strict=True)]

    def _open(self) -> Preparer:
        raise NotImplementedError


@settings
class File(_Tabular):
    """A JSONL, JSON, CSV, TSV or Parquet file, or a `datasets` folder."""

    path: str
    split: str | None = None
    encoding: str | None = None
    decimal_comma: bool | None = None

    def check(self) -> None:
        """Raise for a missing file or an unknown encoding, without reading rows."""
        locate(self.path)
        try:
            io.TextIOWrapper(io.BytesIO(), self.encoding or "utf-8")
        except LookupError:
            raise RredcotError(
                f"'{self.encoding}' is not a text encoding. Use a name such as utf-8 or cp1252."
            ) from None

    def _open(self) -> Preparer:
        self.check()
        table = read_local(locate(self.path), self.columns, self.encoding, self.split)
        roles = self.columns.resolve(table.columns, table.name)
        return Preparer(table, roles, decimal_comma=self.decimal_comma)


@settings
class Preset(_Tabular):
    """A set on the Hugging Face Hub, or its local copy at `path`.

    With `solution_chars`, a row needs a solution whose length is within those bounds.
    """

    repo: str
    split: str
    subset: str | None = None
    path: str | None = None
    solution_chars: tuple[Count, Count] | None = None

    def check(self) -> None:
        """Raise if the set is neither at `path`, nor on the Hub, nor in the Hub's cache."""
        if self.solution_chars and self.solution_chars[0] > self.solution_chars[1]:
            raise RredcotError("solution_chars is [shortest, longest]. Swap the two.")
        if self.path is not None:
            locate(self.path)
        elif hub_trouble(self.repo):
            read_hub(self.repo, self.split, self.subset)

    def _open(self) -> Preparer:
        if self.path is None:
            table = read_hub(self.repo, self.split, self.subset)
        else:
            table = read_local(locate(self.path), self.columns, None, self.split, self.subset)
        # Numina repeats each row as `messages`, which would double what a run holds.
        roles = self.columns.resolve(table.columns, table.name)
        table = replace(table, columns=[name for name in table.columns if name != "messages"])
        # In a published set `answer` is the answer, whatever stands beside it.
        roles = {role: names[:1] for role, names in roles.items()}
        return Preparer(table, roles, decimal_comma=False, solution_chars=self.solution_chars)
