"""What `conf/dataset/*.yaml` points at: any local table, or a published set."""

import logging
import random
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from rredcot.data.choices import Form
from rredcot.data.columns import Columns, Layout
from rredcot.data.convert import Converter
from rredcot.data.filters import DOUBTS
from rredcot.data.folders import Split, locate, read_split
from rredcot.data.rows import Candidate, Row, RowFilter, Rows, collect, draw, fingerprint
from rredcot.data.tables import Reader, arrow_table, spread
from rredcot.errors import RredcotError
from rredcot.models.locate import HubError, resolve_commit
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
    "in_validation": "Lower dataset.validation",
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
_LOCAL_COPY = "Give a local copy: dataset.path=FILE, or eval.benchmarks.NAME.path=FILE."


@settings
class _Tabular:
    """A source whose records are those of some tables, end to end, numbered from 0."""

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
        warn: bool = True,
    ) -> Rows:
        """Return usable rows in order, or a random `need` of them, which grows as a prefix.

        `limit` applies first. `reject` sees only the rows that would be returned. Without
        `answers`, a row needs none, and none is dropped for being unfit for the maths grader.
        Of a large set only the rows that are drawn are converted, unless it is to be `read_whole`.
        """
        converters, numbers = self._open(answers=answers, grading=False)
        convert = partial(self._convert, converters, keep_doubtful)
        if need and len(numbers) >= _LARGE_SET and not self.limit and not read_whole:
            rows = collect(_shuffled(convert, list(numbers), seed, need), need, reject)
            _number_repeated_ids(rows.kept)
            usable = len(rows.kept) / (len(rows.kept) + rows.dropped.total())
            rows = replace(rows, total=round(usable * len(numbers)))
        else:
            pool = collect(convert(numbers), self.limit, None)
            pool.about["fingerprint"] = fingerprint(pool.kept)
            _number_repeated_ids(pool.kept)
            rows = draw(pool, need, seed, reject)
        rows.about.update(_about([converter.layout for converter in converters]))
        counts = rows.dropped.most_common()
        causes = "; ".join(f"{n} {why} (first: {rows.first_dropped[why]})" for why, n in counts)
        if not rows.kept:
            fix = _FIXES.get(counts[0][0], "Check these rows")
            raise RredcotError(f"The data has no usable row. Dropped: {causes}. {fix}.")
        if counts and warn:
            log.warning("Dropped rows: %s.", causes)
        return rows

    def every_row(self) -> list[Candidate]:
        """Return each input row in order, beside the reason why it is unusable, if any.

        No problem column is needed. Here `limit` counts all rows, usable or not.
        """
        converters, numbers = self._open(answers=True, grading=True)
        candidates = list(self._convert(converters, isinstance(self, File), numbers[: self.limit]))
        rows, reasons = map(list, zip(*candidates, strict=True))
        _number_repeated_ids(rows)
        return list(zip(rows, reasons, strict=True))

    def _open(self, *, answers: bool, grading: bool) -> tuple[list[Converter], range]:
        """Return a converter for each table, and the numbers of the records in the split."""
        tables, numbers = self._read()
        layouts = (
            Layout(table, self.columns, answers=answers, grading=grading) for table in tables
        )
        return list(map(self._converter, layouts)), numbers

    def _convert(
        self, converters: list[Converter], keep_doubtful: bool, numbers: Sequence[int]
    ) -> Iterator[Candidate]:
        """Convert the records with these ascending numbers."""
        for converter, start, indices in spread(numbers, converters):
            for row, reason in converter.rows(indices, start):
                yield self._judged(row, None if keep_doubtful and reason in DOUBTS else reason)

    def _judged(self, row: Row, reason: str | None) -> Candidate:
        """Apply the rules of this kind of source."""
        return row, reason

    def _read(self) -> Split:
        raise NotImplementedError

    def _converter(self, layout: Layout) -> Converter:
        raise NotImplementedError


@settings
class File(_Tabular):
    """A JSONL, JSON, CSV, TSV, Parquet, Arrow or Excel file, or a folder of them."""

    path: str
    split: str | None = None
    encoding: str | None = None
    decimal_comma: bool | None = None

    def check(self) -> None:
        """Raise for a missing file, without reading rows."""
        locate(self.path)

    def _read(self) -> Split:
        reader = Reader(locate(self.path), self.columns.known, self.encoding)
        return read_split(reader, self.split or "")

    def _converter(self, layout: Layout) -> Converter:
        return Converter(layout, self.answer_form, self.decimal_comma)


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
        if self.path is not None:
            locate(self.path)
        elif ask_hub(self.repo, self.revision)[1]:
            self._read()

    def _read(self) -> Split:
        if self.path is not None:
            reader = Reader(locate(self.path), self.columns.known)
            return read_split(reader, self.split, self.subset)
        dataset, commit = self._download()
        table = replace(arrow_table(self.repo, dataset.data.table), commit=commit)
        return [table], range(table.size)

    def _download(self) -> tuple[Any, str | None]:
        """Return the `Dataset` and its commit. Without the Hub, take its newest cached copy."""
        commit, trouble = ask_hub(self.repo, self.revision)
        import datasets
        from huggingface_hub import constants

        # Left to itself, `datasets` would wait for a Hub that we know to be silent.
        before = datasets.config.HF_HUB_OFFLINE, constants.HF_HUB_OFFLINE
        if trouble:
            datasets.config.HF_HUB_OFFLINE = constants.HF_HUB_OFFLINE = True
        try:
            rows = datasets.load_dataset(self.repo, self.subset, split=self.split, revision=commit)
        except Exception as error:  # The library's errors share no narrower base.
            raise RredcotError(
                f"Cannot load {self.repo} from the Hugging Face Hub or its cache "
                f"({trouble or error}). {_LOCAL_COPY}"
            ) from None
        finally:
            datasets.config.HF_HUB_OFFLINE, constants.HF_HUB_OFFLINE = before
        if trouble:
            # `datasets` takes its newest copy whatever the revision, from a folder named by commit.
            commit = Path(rows.cache_files[0]["filename"]).parent.name
            if not commit.startswith(self.revision or ""):
                raise RredcotError(
                    f"The cached copy of {self.repo} is at {commit}, and revision {self.revision} "
                    f"cannot be looked up ({trouble}). Set `revision` to that. Or: {_LOCAL_COPY}"
                )
            log.warning("Using the cached copy of %s (%s).", self.repo, trouble)
        return rows, commit

    def _converter(self, layout: Layout) -> Converter:
        # Numina repeats each row as `messages`, which would double what a run reads and holds.
        if "messages" in layout.extras:
            layout.extras.remove("messages")
            layout.table.columns.remove("messages")
        # In a published set `answer` is the answer, whatever stands beside it.
        for role in "id", "problem", "answer", "solution", "completion":
            del layout.roles[role][1:]
        layout.unclear = []
        return Converter(layout, self.answer_form, False, reviews=self.repo not in _BENCHMARKS)

    def _judged(self, row: Row, reason: str | None) -> Candidate:
        if reason or not self.solution_chars:
            return row, reason
        shortest, longest = self.solution_chars
        worked = [text for text in row.solutions if len(text) >= shortest]
        fitting = tuple(text for text in worked if len(text) <= longest)
        if fitting:
            return replace(row, solutions=fitting), None
        return row, "solution_too_long" if worked else "no_worked_solution"


@cache
def ask_hub(repo: str, revision: str | None) -> tuple[str | None, str | None]:
    """Return the commit, or else why there is none. Asked once, since a silent Hub is slow."""
    try:
        return resolve_commit(repo, revision, kind="dataset"), None
    except HubError as error:
        return None, error.cause


def _shuffled(convert: Callable, numbers: list[int], seed: int, need: int) -> Iterator[Candidate]:
    """Convert records in a random order. Each batch takes a pass over the files, so they grow."""
    random.Random(seed).shuffle(numbers)
    size = 2 * need + 100
    while batch := numbers[:size]:
        converted = dict(zip(sorted(batch), convert(sorted(batch)), strict=True))
        yield from (converted[number] for number in batch)
        numbers, size = numbers[size:], 4 * size


def _number_repeated_ids(rows: list[Row]) -> None:
    """Make `a, a#2, a#3` of the ids `a, a, a`."""
    seen: Counter[str] = Counter()
    for index, row in enumerate(rows):
        while rows[index].id in seen:
            seen[row.id] += 1
            rows[index] = replace(row, id=f"{row.id}#{seen[row.id]}")
        seen[rows[index].id] = 1


def _about(layouts: list[Layout]) -> dict[str, Any]:
    """Return what a run logs and records of its data's columns."""
    columns, left_out, unclear = {}, set(), set()
    for layout in layouts:
        roles = layout.roles | {"problem": layout.parts}
        columns.update({role: names for role, names in roles.items() if names})
        left_out.update(set(layout.extras).intersection(layout.unused()))
        unclear.update(layout.unclear)
    return {
        "columns": columns,
        "left_out": sorted(left_out),
        "unclear": sorted(unclear),
        "commit": layouts[0].table.commit,
    }


def is_same_set(one: object, other: object) -> bool:
    """Say whether two sources read the same rows, whatever their limits."""

    def origin(source: object) -> object:
        if isinstance(source, File | Preset) and source.path:
            return Path(source.path).expanduser().resolve(), source.split or "train"
        if isinstance(source, Preset):
            return source.repo, source.subset, source.split
        return type(source), getattr(source, "__dict__", {}) | {"limit": None}

    return origin(one) == origin(other)
