"""What `conf/dataset/*.yaml` points at: any local table, or a published set."""

import io
import logging
import random
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any

from rredcot.data.choices import Form
from rredcot.data.columns import Columns, find_layout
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
        columns, extras, unclear = {}, set(), set()
        for layout in (converter.layout for converter in self.converters):
            roles = layout.roles | {"problem": layout.parts}
            columns.update({role: names for role, names in roles.items() if names})
            extras.update(layout.extras)
            unclear.update(layout.unclear)
        taken = {name.split(".")[0] for names in columns.values() for name in names}
        return {
            "columns": columns,
            "left_out": sorted(extras - taken),
            "unclear": sorted(unclear),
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
        split = self._open(answers=answers, grading=False)
        if need and len(split.numbers) >= _LARGE_SET and not self.limit and not read_whole:
            rows = collect(self._judged(split.shuffled(seed, need), keep_doubtful), need, reject)
            rows.kept[:] = _with_unique_ids(rows.kept)
        else:
            pool = collect(self._judged(split.at(split.numbers), keep_doubtful), self.limit, None)
            pool.about["fingerprint"] = fingerprint(pool.kept)
            pool.kept[:] = _with_unique_ids(pool.kept)
            rows = draw(pool, need, seed, reject)
        rows.about.update(split.about())
        counts = rows.dropped.most_common()
        causes = "; ".join(f"{n} {why} (first: {rows.first_dropped[why]})" for why, n in counts)
        if not rows.kept:
            fix = _FIXES.get(counts[0][0], "Check these rows")
            raise RredcotError(f"The data has no usable row. Dropped: {causes}. {fix}.")
        if counts:
            log.warning("Dropped rows: %s.", causes)
        return rows

    def every_row(self) -> list[tuple[Row, str | None]]:
        """Return each input row in order, beside the reason why it is unusable, if any.

        No problem column is needed. Here `limit` counts all rows, usable or not.
        """
        split = self._open(answers=True, grading=True)
        judged = self._judged(split.at(split.numbers), keep_doubtful=isinstance(self, File))
        rows, reasons = zip(*islice(judged, self.limit), strict=True)
        return list(zip(_with_unique_ids(rows), reasons, strict=True))

    def _open(self, *, answers: bool, grading: bool) -> _Split:
        tables, part = self._read()
        numbers = _sliced(sum(table.size for table in tables), part)
        if not numbers:
            raise RredcotError(f"{tables[0].name}{part} has no rows. Is it the right file?")
        converters = []
        for table in filter(lambda table: table.size, tables):
            layout = find_layout(table, self.columns, answers=answers, grading=grading)
            converters.append(self._adapted(Converter(table, layout, answers, self.answer_form)))
        return _Split(converters, numbers)

    def _judged(self, candidates: Candidates, keep_doubtful: bool) -> Candidates:
        """Yield each row with the reason why this source drops it, if it does."""
        for row, reason in candidates:
            yield row, None if keep_doubtful and reason in DOUBTS else reason

    def _read(self) -> tuple[list[Table], str]:
        """Return the tables, and the slice of them that is asked for, such as `[:95%]`."""
        raise NotImplementedError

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

    def _read(self) -> tuple[list[Table], str]:
        self.check()
        return read_local(self.path, self.columns, self.encoding, self.split, None)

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

    def _read(self) -> tuple[list[Table], str]:
        if self.path is not None:
            return read_local(self.path, self.columns, None, self.split, self.subset)
        return [read_hub(self.repo, self.split, self.subset, self.revision)], ""

    def _adapted(self, converter: Converter) -> Converter:
        layout = converter.layout
        # Numina repeats each row as `messages`, which would double what a run reads and holds.
        if "messages" in layout.extras:
            layout.extras.remove("messages")
            converter.table.columns.remove("messages")
        # In a published set `answer` is the answer, whatever stands beside it.
        for role in "id", "problem", "answer", "solution", "completion":
            del layout.roles[role][1:]
        layout.unclear = []
        return replace(converter, decimal_comma=False, reviews=self.repo not in _BENCHMARKS)

    def _judged(self, candidates: Candidates, keep_doubtful: bool) -> Candidates:
        for row, reason in super()._judged(candidates, keep_doubtful):
            if not self.solution_chars or reason not in (None, *DOUBTS):
                yield row, reason
                continue
            shortest, longest = self.solution_chars
            worked = [text for text in row.solutions if len(text) >= shortest]
            fitting = tuple(text for text in worked if len(text) <= longest)
            unfit = "solution_too_long" if worked else "no_worked_solution"
            yield replace(row, solutions=fitting), reason if fitting else unfit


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


def _with_unique_ids(rows: Sequence[Row]) -> Iterator[Row]:
    """Number the repeats: `a, a, a` becomes `a, a#2, a#3`."""
    seen: Counter[str] = Counter()
    for row in rows:
        name = row.id
        while name in seen:
            seen[row.id] += 1
            name = f"{row.id}#{seen[row.id]}"
        seen[name] = 1
        yield row if name == row.id else replace(row, id=name)


def is_same_set(one: object, other: object) -> bool:
    """Say whether two sources read the same rows, whatever their limits."""
    return _origin(one) == _origin(other)


def _origin(source: object) -> object:
    if isinstance(source, File | Preset) and source.path:
        return Path(source.path).expanduser().resolve(), source.split or "train"
    if isinstance(source, Preset):
        return source.repo, source.subset, source.split
    return type(source), getattr(source, "__dict__", {}) | {"limit": None}
