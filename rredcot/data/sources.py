"""What `conf/dataset/*.yaml` points at: any local table, or a published set."""

import io
import logging
import random
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any

from rredcot.data.choices import Form
from rredcot.data.columns import CHAT_COLUMNS, Columns, among, find_layout
from rredcot.data.convert import Converter
from rredcot.data.doubts import DOUBTS
from rredcot.data.folders import locate, read_local
from rredcot.data.published import ask_hub, read_hub
from rredcot.data.rows import Row, RowFilter, Rows, collect, draw, fingerprint
from rredcot.data.table import Table
from rredcot.errors import RredcotError
from rredcot.settings import Count, settings

log = logging.getLogger(__name__)

# A smaller set is read whole, so that all its faults are counted.
_LARGE_SET = 10_000
_SAMPLE_ROWS = 200
# What to do where no row is left, by the commonest reason.
_FIXES = {
    "no_answer": "Name the answers with dataset.columns.answer=NAME",
    "answer_not_an_option": "Check dataset.answer_form, or dataset.columns.problem=[NAME]",
    "prompt_too_long": "Raise max_prompt_tokens",
    "in_benchmark": "To evaluate on the training rows, use 'eval.benchmarks.NAME=${dataset}'",
    "broken_text": "Double each backslash of LaTeX",
}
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


Candidates = Iterator[tuple[Row, str | None]]


@dataclass(frozen=True)
class _Split:
    """Tables end to end, and the numbers of the records that are in the split."""

    name: str
    converters: list[Converter]
    numbers: range

    def at(self, numbers: Sequence[int]) -> Candidates:
        """Convert the records with these ascending numbers."""
        start = 0
        for converter in self.converters:
            end = start + converter.table.size
            own = numbers[bisect_left(numbers, start) : bisect_left(numbers, end)]
            yield from converter.rows([number - start for number in own], start)
            start = end

    def shuffled(self, seed: int, need: int) -> Candidates:
        """Convert records in a random order. Each batch takes a pass over the files."""
        order = list(self.numbers)
        random.Random(seed).shuffle(order)
        start, size = 0, 2 * need + 100
        while batch := order[start : start + size]:
            converted = dict(zip(sorted(batch), self.at(sorted(batch)), strict=True))
            yield from (converted[number] for number in batch)
            start, size = start + size, 4 * size

    def about(self) -> dict[str, Any]:
        columns: dict[str, list[str]] = {}
        for converter in self.converters:
            for role, names in converter.layout.taken().items():
                columns[role] = list(dict.fromkeys(columns.get(role, []) + names))
        taken = {name.split(".")[0] for names in columns.values() for name in names}
        extras = dict.fromkeys(name for each in self.converters for name in each.layout.extras)
        return {
            "columns": columns,
            "left_out": [name for name in extras if name not in taken],
            "unclear": sorted({name for each in self.converters for name in each.layout.unclear}),
            "commit": self.converters[0].table.commit,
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
        keep_doubtful: bool = False,
        read_whole: bool = False,
    ) -> Rows:
        """Return usable rows in order, or a random `need` of them, which grows as a prefix.

        `limit` applies first. `reject` sees only the rows that would be returned. Without
        `answers`, a row needs none, and none is dropped for being unfit for the maths grader.
        Of a large set only the rows that are drawn are converted, unless it is to be `read_whole`.
        """
        split = self._open(answers=answers)
        for converter in split.converters:
            converter.require(problem=True)
        if need and len(split.numbers) >= _LARGE_SET and not self.limit and not read_whole:
            rows = collect(_with_unique_ids(split.shuffled(seed, need)), need, reject)
        else:
            candidates = _with_unique_ids(split.at(split.numbers))
            pool = collect(_excused(candidates) if keep_doubtful else candidates, self.limit, None)
            pool.about["fingerprint"] = fingerprint(pool.kept)
            rows = draw(pool, need, seed, reject)
        rows.about.update(split.about())
        _report_dropped(rows, split.name)
        return rows

    def every_row(self) -> list[tuple[Row, str | None]]:
        """Return each input row in order, beside the reason why it is unusable, if any.

        No problem column is needed. Here `limit` counts all rows, usable or not.
        """
        split = self._open(grading=True)
        for converter in split.converters:
            converter.require(problem=False)
        rows = _with_unique_ids(split.at(split.numbers))
        return list(islice(_excused(rows) if isinstance(self, File) else rows, self.limit))

    def _open(self, *, answers: bool = True, grading: bool = False) -> _Split:
        name, tables, part = self._read()
        converters = []
        for table in filter(lambda table: table.size, tables):
            sample = [record for _, record in table.head(_SAMPLE_ROWS)]
            layout = find_layout(table.name, table.columns, sample, self.columns, grading=grading)
            converters.append(self._adapted(Converter(table, layout, answers, self.answer_form)))
        numbers = _sliced(sum(table.size for table in tables), part)
        if not numbers:
            raise RredcotError(f"{name}{part} has no rows. Check that it is the right file.")
        return _Split(name, converters, numbers)

    def _read(self) -> tuple[str, list[Table], str]:
        """Return the set's name, its tables, and the slice of them that is asked for."""
        raise NotImplementedError

    def _read_local(
        self, path: str, split: str | None, encoding: str | None = None, subset: str | None = None
    ) -> tuple[str, list[Table], str]:
        name, bracket, part = (split or "").partition("[")
        tables = read_local(path, self.columns, encoding, name or None, subset)
        return path, tables, bracket + part

    def _adapted(self, converter: Converter) -> Converter:
        raise NotImplementedError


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
        split = self._open()
        has_solutions = "solution" in split.about()["columns"]
        return not has_solutions or any(row.answer for row, _ in split.at(split.numbers))

    def with_chats_as_completions(self) -> "File":
        """Where a chat is all that could be a completion, read its closing turns as that."""
        roles = self._open().converters[0].layout.roles
        chats = among(roles["problem"], CHAT_COLUMNS)
        has_reference = roles["answer"] or roles["solution"] != chats
        if roles["completion"] or not chats or not has_reference:
            return self
        return replace(self, columns=replace(self.columns, problem=chats[0], completion=chats[0]))

    def _read(self) -> tuple[str, list[Table], str]:
        self.check()
        return self._read_local(self.path, self.split, self.encoding)

    def _adapted(self, converter: Converter) -> Converter:
        return replace(converter, decimal_comma=self.decimal_comma)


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
            self._read()

    def _read(self) -> tuple[str, list[Table], str]:
        if self.path is not None:
            return self._read_local(self.path, self.split, subset=self.subset)
        return self.repo, [read_hub(self.repo, self.split, self.subset, self.revision)], ""

    def _adapted(self, converter: Converter) -> Converter:
        layout = converter.layout
        # Numina repeats each row as `messages`, which would double what a run holds.
        layout.extras = [name for name in layout.extras if name != "messages"]
        # In a published set `answer` is the answer, whatever stands beside it.
        for role in "id", "problem", "answer", "solution", "completion":
            del layout.roles[role][1:]
        layout.unclear = []
        return replace(
            converter,
            decimal_comma=False,
            solution_chars=self.solution_chars,
            reviews=self.repo not in _BENCHMARKS,
        )


def _sliced(size: int, part: str) -> range:
    """`[:95%]` and `[100:200]` mean what they do to `datasets`."""
    if not part:
        return range(size)
    from datasets import ReadInstruction

    try:
        (bounds,) = ReadInstruction.from_spec(f"rows{part}").to_absolute({"rows": size})
    except ValueError:
        raise RredcotError(f"The split's slice {part} is unclear. Write [:95%] or [10:].") from None
    return range(size)[bounds.from_ : bounds.to]


def _with_unique_ids(candidates: Iterable[tuple[Row, str | None]]) -> Candidates:
    """Number the repeats: `a, a, a` becomes `a, a#2, a#3`."""
    seen: Counter[str] = Counter()
    for row, reason in candidates:
        name = row.id
        while name in seen:
            seen[row.id] += 1
            name = f"{row.id}#{seen[row.id]}"
        seen[name] = 1
        yield replace(row, id=name), reason


def _excused(candidates: Candidates) -> Candidates:
    return ((row, None if reason in DOUBTS else reason) for row, reason in candidates)


def _report_dropped(rows: Rows, name: str) -> None:
    counts = rows.dropped.most_common()
    causes = "; ".join(f"{n} {why} (first: {rows.first_dropped[why]})" for why, n in counts)
    if not rows.kept:
        fix = _FIXES.get(counts[0][0], "Check these rows")
        raise RredcotError(f"{name} has no usable row. Dropped: {causes}. {fix}.")
    if counts:
        log.warning("Dropped rows: %s.", causes)


def is_same_set(one: object, other: object) -> bool:
    """Say whether two sources read the same rows, whatever their limits."""
    return _origin(one) == _origin(other)


def _origin(source: object) -> object:
    if isinstance(source, File | Preset) and source.path:
        return Path(source.path).expanduser().resolve(), source.split or "train"
    if isinstance(source, Preset):
        return source.repo, source.subset, source.split
    return type(source), getattr(source, "__dict__", {}) | {"limit": None}
