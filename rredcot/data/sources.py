"""What `conf/dataset/*.yaml` points at: any local table, or a published set."""

import io
from dataclasses import field, replace
from itertools import islice
from pathlib import Path

from rredcot.data.choices import Form
from rredcot.data.columns import CHAT_COLUMNS, Columns, among
from rredcot.data.history import first_preparer, read_folder_as_first
from rredcot.data.layout import find_layout
from rredcot.data.prepare import Preparer
from rredcot.data.published import ask_hub, read_hub
from rredcot.data.readers import locate, read_local
from rredcot.data.rows import Row, RowFilter, Rows
from rredcot.data.select import select, unique_ids
from rredcot.data.table import Table
from rredcot.errors import RredcotError
from rredcot.migrate import CURRENT_READING, FIRST_READING, SECOND_READING
from rredcot.settings import Count, settings

# A score on these is compared with published ones, so they keep every row and just their own golds.
_BENCHMARKS = {
    "HuggingFaceH4/MATH-500",
    "HuggingFaceH4/aime_2024",
    "knoveleng/AMC-23",
    "knoveleng/Minerva-Math",
    "knoveleng/OlympiadBench",
    "math-ai/aime26",
    "openai/gsm8k",
    "yentinglin/aime_2025",
}


@settings
class _Tabular:
    limit: Count | None = None
    columns: Columns = field(default_factory=Columns)
    answer_form: Form | None = None

    def load(
        self,
        *,
        need: int | None = None,
        seed: int = 0,
        reject: RowFilter | None = None,
        answers: bool = True,
        reading: int = CURRENT_READING,
    ) -> Rows:
        """Return usable rows in order, or a random `need` of them, which grows as a prefix.

        `limit` applies first. `reject` sees only the rows that would be returned. Without
        `answers`, a row needs none, and none is dropped for being unfit for the maths grader.
        `reading` is a version of the rules, as `rredcot.data.history` lists them.
        """
        return select(self._open(reading, answers=answers), self.limit, need, seed, reject)

    def every_row(self) -> list[tuple[Row, str | None]]:
        """Return each input row in order, beside the reason why `load` would drop it, if any.

        No problem column is needed. Here `limit` counts all rows, usable or not.
        """
        preparer = self._open(CURRENT_READING, grading=True)
        preparer.require(problem=False)
        rows = list(islice(preparer, self.limit))
        ids = unique_ids([row.id for row, _ in rows], preparer.table.name)
        return [
            (replace(row, id=name), why if preparer.drops(why) else None)
            for name, (row, why) in zip(ids, rows, strict=True)
        ]

    def _open(self, reading: int, *, answers: bool = True, grading: bool = False) -> Preparer:
        raise NotImplementedError

    def _local_table(
        self,
        name: str,
        reading: int,
        encoding: str | None,
        split: str | None,
        subset: str | None = None,
    ) -> Table:
        path = locate(name)
        if reading == FIRST_READING and path.is_dir():
            return read_folder_as_first(path, split, subset)
        return read_local(path, self.columns, encoding, split, subset)

    def _preparer(self, table: Table, reading: int, *, answers: bool, grading: bool) -> Preparer:
        if reading == FIRST_READING:
            return first_preparer(table, self.columns)
        layout = find_layout(table, self.columns, answers=answers, grading=grading)
        preparer = Preparer(table, layout, answers, self.answer_form)
        if reading == SECOND_READING:
            return preparer
        return replace(preparer, checks_sheets=True, reviews_golds=True, keeps_turns=True)


@settings
class File(_Tabular):
    """A JSONL, JSON, CSV, TSV, Parquet, Arrow or Excel file, or a folder of them."""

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

    def has_answers(self) -> bool:
        """False if the rows have solutions but none an answer, as for code."""
        preparer = self._open(CURRENT_READING)
        return not preparer.layout.roles["solution"] or any(row.answer for row, _ in preparer)

    def with_chats_as_completions(self) -> "File":
        """Where a chat is all that could be a completion, read its closing turns as that."""
        roles = self._open(CURRENT_READING).layout.roles
        chats = among(roles["problem"], CHAT_COLUMNS)
        has_reference = roles["answer"] or roles["solution"] != chats
        if roles["completion"] or not chats or not has_reference:
            return self
        return replace(self, columns=replace(self.columns, problem=chats[0], completion=chats[0]))

    def _open(self, reading: int, *, answers: bool = True, grading: bool = False) -> Preparer:
        self.check()
        table = self._local_table(self.path, reading, self.encoding, self.split)
        preparer = self._preparer(table, reading, answers=answers, grading=grading)
        return replace(preparer, decimal_comma=self.decimal_comma)


@settings
class Preset(_Tabular):
    """A set on the Hugging Face Hub, or its local copy at `path`.

    With `solution_chars`, a row needs a solution whose length is within those bounds.
    """

    repo: str
    split: str
    subset: str | None = None
    revision: str | None = None
    path: str | None = None
    solution_chars: tuple[Count, Count] | None = None

    def check(self) -> None:
        """Raise if the set is neither at `path`, nor on the Hub, nor in the Hub's cache."""
        if self.solution_chars and self.solution_chars[0] > self.solution_chars[1]:
            raise RredcotError("solution_chars is [shortest, longest]. Swap the two.")
        if self.path is not None:
            locate(self.path)
        elif ask_hub(self.repo, self.revision)[1]:
            read_hub(self.repo, self.split, self.subset, self.revision)

    def _open(self, reading: int, *, answers: bool = True, grading: bool = False) -> Preparer:
        if self.path is None:
            table = read_hub(self.repo, self.split, self.subset, self.revision)
        else:
            table = self._local_table(self.path, reading, None, self.split, self.subset)
        preparer = self._preparer(table, reading, answers=answers, grading=grading)
        layout = preparer.layout
        # Numina repeats each row as `messages`, which would double what a run holds.
        layout.extras = [name for name in layout.extras if name != "messages"]
        # In a published set `answer` is the answer, whatever stands beside it.
        for role in "id", "problem", "answer", "solution", "completion":
            layout.roles[role] = layout.roles[role][:1]
        reviews = preparer.reviews_golds and self.repo not in _BENCHMARKS
        return replace(
            preparer,
            decimal_comma=False,
            solution_chars=self.solution_chars,
            reviews_golds=reviews,
            drops_doubtful=reviews,
        )


def is_same_set(one: object, other: object) -> bool:
    """Say whether two sources read the same rows, whatever their limits."""
    return _origin(one) == _origin(other)


def _origin(source: object) -> object:
    if isinstance(source, File | Preset) and source.path:
        return Path(source.path).expanduser().resolve(), source.split or "train"
    if isinstance(source, Preset):
        return source.repo, source.subset, source.split
    return type(source), getattr(source, "__dict__", {}) | {"limit": None}
