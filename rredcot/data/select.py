"""Choosing rows: a cheap pass finds the usable ones, and a run builds only those it takes."""

import hashlib
import json
import logging
import random
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

from filelock import FileLock

from rredcot.data.prepare import Preparer
from rredcot.data.review import WARNINGS
from rredcot.data.rows import Row, RowFilter, Rows, content, identity
from rredcot.errors import RredcotError
from rredcot.files import cache_folder, read_json, write_text

log = logging.getLogger(__name__)

_CACHE_FROM_ROWS = 10_000


@dataclass(frozen=True)
class Survey:
    """What one pass finds: each record's id and fault, and facts of the usable."""

    ids: list[str]
    reasons: list[str | None]
    fingerprint: str
    repeats: int
    # What was left out of prompts, with the number of rows and the index of the first.
    unused: dict[str, list[int]]


def select(
    preparer: Preparer, limit: int | None, need: int | None, seed: int, reject: RowFilter | None
) -> Rows:
    """Return the first `limit` usable rows less those rejected, or a random `need` of them."""
    preparer.require(problem=True)
    table = preparer.table
    built: dict[int, Row] = {}
    keep = built if need is None else None
    # Of a large set, only the rows that are taken have their golds reviewed.
    large = limit is None and len(table.records) >= _CACHE_FROM_ROWS
    survey = _cached_survey(preparer, keep) if large else None
    survey = survey or _survey(preparer, limit, keep, drafts=large)
    ids = unique_ids(survey.ids, table.name)
    faults = Counter(why for why in survey.reasons if preparer.drops(why) or why in WARNINGS)
    first = {reason: survey.reasons.index(reason) for reason in faults}
    usable = [index for index, why in enumerate(survey.reasons) if not preparer.drops(why)]
    if need is not None:
        random.Random(seed).shuffle(usable)

    kept: list[Row] = []
    for index in usable:
        if len(kept) == need:
            break
        noted = survey.reasons[index]
        if index in built:
            row, reason = preparer.review(built.pop(index), noted)
        else:
            row, reason = preparer.row(index, table.records[index])
        row = row if row.id == ids[index] else replace(row, id=ids[index])
        if reject and not preparer.drops(reason):
            reason = reject(row) or reason
        if reason and reason != noted:
            faults[reason] += 1
            first.setdefault(reason, index)
        if not preparer.drops(reason):
            kept.append(row)

    dropped = Counter({why: n for why, n in faults.items() if why and preparer.drops(why)})
    doubtful = {why: n for why, n in faults.items() if why and why not in dropped}
    causes = "; ".join(
        f"{n} {why} (first: {table.place(first[why])})" for why, n in dropped.items()
    )
    if not kept and need != 0:
        unmapped = "no_answer" in dropped and not preparer.layout.roles["answer"]
        fix = (
            "Name the answers with dataset.columns.answer=NAME" if unmapped else "Check these rows"
        )
        if "answer_not_an_option" in dropped:
            fix = "Check dataset.answer_form, or omit the options: dataset.columns.problem=[NAME]"
        if "prompt_too_long" in dropped:
            fix = "Raise max_prompt_tokens"
        if "in_benchmark" in dropped:
            fix = "To evaluate on the training rows, use 'eval.benchmarks.NAME=${dataset}'"
        raise RredcotError(f"{table.name} has no usable row. Dropped: {causes}. {fix}.")
    if large and need is not None and preparer.reviews_golds:
        log.info("Only the rows drawn have their golds reviewed. task=data reviews them all.")
    if dropped:
        log.warning("Dropped rows: %s.", causes)
    for reason, count in doubtful.items():
        log.warning(
            "%d rows are kept, though %s (%s; first: %s). Right replies to them may score 0.",
            *(count, WARNINGS[reason], reason, table.place(first[reason])),
        )
    for what, (count, index) in survey.unused.items():
        log.warning(
            "%s looks like part of the prompt, but is left out of %d problems (first: %s). List "
            "such a column in dataset.columns.problem=[A,B], unless model.prompt.user names it.",
            *(what, count, table.place(index)),
        )
    about = {
        "columns": preparer.layout.taken(),
        "left_out": preparer.layout.left_out(table.columns),
        "commit": table.commit,
        "repeats": survey.repeats,
        "doubtful": doubtful,
        "fingerprint": survey.fingerprint,
    }
    return Rows(kept, dropped, about)


def unique_ids(ids: list[str], source: str) -> list[str]:
    """Number the repeats: `a, a, a` becomes `a, a#2, a#3`."""
    if len(set(ids)) == len(ids):
        return ids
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


def _survey(
    preparer: Preparer, limit: int | None, built: dict[int, Row] | None, *, drafts: bool
) -> Survey:
    """The usable rows go into `built`, if given, which saves making them twice."""
    ids, reasons, unused = [], [], dict[str, list[int]]()
    digest, questions, usable = hashlib.sha256(), set(), 0
    make = preparer.draft if drafts else preparer.row
    for index, record in enumerate(preparer.table.records):
        row, reason = make(index, record)
        ids.append(row.id)
        reasons.append(reason)
        if preparer.drops(reason):
            continue
        digest.update(content(row))
        questions.add(hash(identity(row)))
        for what in preparer.unused(record, row):
            unused.setdefault(what, [0, index])[0] += 1
        if built is not None:
            built[index] = row
        usable += 1
        if usable == limit:
            break
    return Survey(ids, reasons, digest.hexdigest(), usable - len(questions), unused)


def _cached_survey(preparer: Preparer, built: dict[int, Row] | None) -> Survey | None:
    table = preparer.table
    if not table.stamp:
        return None
    # The code is part of the key, so that no change to it can meet a stale pass.
    rules = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    options = [value for name, value in vars(preparer).items() if name != "table"]
    key = hashlib.sha256(repr((table.stamp, type(preparer), options, rules)).encode()).hexdigest()
    folder = cache_folder() / "data"
    path = folder / f"{key[:32]}.json"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_suffix(".lock")):  # One rank does the pass; the others wait.
            if not path.exists():
                log.info("Checking the %d rows of %s, once.", len(table.records), table.name)
                survey = _survey(preparer, None, built, drafts=True)
                write_text(path, json.dumps(vars(survey)))
        return Survey(**read_json(path))
    except OSError as error:
        log.warning("Cannot cache in %s (%s). Set RREDCOT_CACHE to another folder.", folder, error)
        return None
