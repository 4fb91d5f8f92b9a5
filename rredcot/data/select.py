"""Choosing rows: a cheap pass finds the usable ones, and a run builds only those it takes."""

import hashlib
import logging
import random
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from filelock import FileLock

from rredcot.data.prepare import Preparer
from rredcot.data.rows import Row, RowFilter, Rows
from rredcot.errors import RredcotError
from rredcot.files import cache_folder, read_json, write_json

log = logging.getLogger(__name__)

_CACHE_FROM_ROWS = 10_000

# Each record's id, and the reason to drop it or None.
Survey = list[tuple[str, str | None]]


def select(
    preparer: Preparer, limit: int | None, need: int | None, seed: int, reject: RowFilter | None
) -> Rows:
    """Return the first `limit` usable rows less those rejected, or a random `need` of them."""
    preparer.require(problem=True)
    table = preparer.table
    survey = _survey(preparer, limit) if limit else _cached_survey(preparer)
    ids = unique_ids([name for name, _ in survey], table.name)
    dropped = Counter(reason for _, reason in survey if reason)
    first = {reason: i for i, (_, reason) in reversed(list(enumerate(survey))) if reason}
    usable = [index for index, (_, reason) in enumerate(survey) if not reason]
    if need is not None:
        random.Random(seed).shuffle(usable)

    kept: list[Row] = []
    for index in usable:
        if len(kept) == need:
            break
        row = replace(preparer.row(index, table.records[index])[0], id=ids[index])
        if reject and (reason := reject(row)):
            dropped[reason] += 1
            first.setdefault(reason, index)
        else:
            kept.append(row)

    causes = "; ".join(
        f"{n} {why} (first: {table.place(first[why])})" for why, n in dropped.items()
    )
    if not kept and need != 0:
        unmapped = "no_answer" in dropped and not preparer.roles["answer"]
        fix = (
            "Name the answers with dataset.columns.answer=NAME" if unmapped else "Check these rows"
        )
        if "prompt_too_long" in dropped:
            fix = "Raise max_prompt_tokens"
        raise RredcotError(f"{table.name} has no usable row. Dropped: {causes}. {fix}.")
    if dropped:
        log.warning("Dropped rows: %s.", causes)
    return Rows(kept, dropped)


def unique_ids(ids: list[str], source: str) -> list[str]:
    """Number the repeats: `a, a, a` becomes `a, a#2, a#3`."""
    seen: Counter[str] = Counter()
    unique = []
    for name in ids:
        candidate = name
        while candidate in seen:
            seen[name] += 1
            candidate = f"{name}#{seen[name]}"
        seen[candidate] = 1
        unique.append(candidate)
    if repeats := sum(old != new for old, new in zip(ids, unique, strict=True)):
        log.warning("%s repeats an id %d times; the repeats end in #2, #3, ...", source, repeats)
    return unique


def _survey(rows: Iterable[tuple[Row, str | None]], limit: int | None = None) -> Survey:
    survey: Survey = []
    usable = 0
    for row, reason in rows:
        survey.append((row.id, reason))
        usable += reason is None
        if usable == limit:
            break
    return survey


def _cached_survey(preparer: Preparer) -> Survey:
    table = preparer.table
    if not table.fingerprint or len(table.records) < _CACHE_FROM_ROWS:
        return _survey(preparer)
    # The rules are part of the key, so that a change to them needs no version number.
    rules = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    options = preparer.roles, preparer.decimal_comma, preparer.solution_chars
    key = hashlib.sha256(repr((table.fingerprint, options, rules)).encode()).hexdigest()
    folder = cache_folder() / "data"
    path = folder / f"{key[:32]}.json"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_suffix(".lock")):  # One rank does the pass; the others wait.
            if not path.exists():
                log.info("Checking the %d rows of %s, once.", len(table.records), table.name)
                write_json(path, _survey(preparer))
        return [(name, reason) for name, reason in read_json(path)]
    except OSError as error:
        log.warning("Cannot cache in %s (%s). Set RREDCOT_CACHE to another folder.", folder, error)
        return _survey(preparer)
