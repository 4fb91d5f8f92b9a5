"""How earlier releases read data, so that their runs go on with the rows that they began with.

Each run records the version of the reading rules in `provenance.json`:

1. A row is its problem's column and one answer. Nothing is joined to it, a chat is its last turn,
   and a template fills only `{problem}`. Copies in a benchmark are each asked. `datasets` reads a
   folder, and guesses the types of its cells.
2. Adds contexts, options, whole chats, other answers, rows without answers, and columns in
   templates.
3. Adds options inside the problem's text, doubtful golds, a workbook's decimal commas and total
   rows, and all turns of a solution that calls tools. Refuses to show a benchmark's solutions.

A change to which rows are kept, or to their golds or prompts, needs a new version. The fixtures in
`tests/stored/reading` hold what each release gave.
"""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from rredcot.data.arrow_files import ArrowRecords, stamp_of
from rredcot.data.cells import CellError, is_missing, parsed
from rredcot.data.columns import Columns, among
from rredcot.data.gold import gold, is_proof
from rredcot.data.layout import Layout
from rredcot.data.prepare import Preparer, has_broken_text
from rredcot.data.published import offline
from rredcot.data.rows import Row
from rredcot.data.table import Cell, Record, Table
from rredcot.errors import RredcotError

# Version 1's usual names for each role. The first group that a table has any of is used.
_FIRST_NAMES = {
    "id": ["id", "unique_id", "uuid", "uid", "problem_id", "question_id", "idx"],
    "problem": ["problem question", "problem_statement", "prompt", "query", "instruction", "input"],
    "answer": [
        "answer final_answer expected_answer ground_truth gold gold_answer gt_answer "
        "correct_answer reference_answer",
        *("answers", "target", "gt"),
    ],
    "solution": [
        *("solutions solution", "reference_solutions reference_solution"),
        *("worked_solution", "rationale"),
    ],
    "completion": ["completion", "response", "generation", "model_output", "output", "trace"],
}
_SPEAKER = {"problem": "user", "solution": "assistant", "completion": "assistant"}
# `1,5` or `1.250,5`
_COMMA_NUMBER = re.compile(r"-?(?:\d+|\d{1,3}(?:\.\d{3})+),\d+")


def read_folder_as_first(folder: Path, split: str | None, subset: str | None) -> Table:
    import datasets

    saved = (folder / "state.json").exists() or (folder / "dataset_dict.json").exists()
    try:
        with offline(True):
            if saved:
                data = datasets.load_from_disk(str(folder))
            else:
                data = datasets.load_dataset(str(folder.resolve()), subset)
        if isinstance(data, datasets.DatasetDict):
            data = data[split or next(iter(data))]
    except Exception as error:  # The library's errors share no narrower base.
        raise RredcotError(f"{folder} cannot be read ({error}). Restore the run's data.") from None
    stamp = " ".join(stamp_of(Path(file["filename"])) for file in data.cache_files)
    return Table(str(folder), data.column_names, ArrowRecords(data.data.table), stamp=stamp or None)


def first_preparer(table: Table, columns: Columns) -> Preparer:
    if isinstance(table.records, ArrowRecords):
        table = replace(table, records=ArrowRecords(table.records.as_stored, short_floats=False))
    return _FirstPreparer(table, _first_layout(table, columns))


def _first_layout(table: Table, columns: Columns) -> Layout:
    """Return the columns that version 1 took, which went by their names alone."""
    resolved = columns.resolve(table.columns, table.name)
    roles = {role: resolved[role] for role in _FIRST_NAMES if getattr(columns, role) is not None}
    free = [name for name in table.columns if not any(name in found for found in roles.values())]
    for role, groups in _FIRST_NAMES.items():
        candidates = (among(free, group) for group in groups)
        roles.setdefault(role, next(filter(None, candidates), []))
    reserved = among(table.columns, " ".join(groups[0] for groups in _FIRST_NAMES.values()))
    spent = {*reserved, *(name for found in roles.values() for name in found)}
    extras = [name for name in table.columns if name not in spent]
    return Layout(roles | {"other_answers": []}, extras=extras)


class _FirstPreparer(Preparer):
    """Makes rows as version 1 did."""

    def _row(self, index: int, record: Record) -> tuple[Row, str | None]:
        roles = self.layout.roles
        problem = (self._one(record, "problem") or "").strip()
        stated = (self._one(record, "answer") or "") if roles["answer"] else None
        solutions = [text.strip() for text in self._texts(record, "solution") if text.strip()]
        answer, solutions, reason = gold(stated, solutions)
        if _COMMA_NUMBER.fullmatch(answer):
            answer = self._with_decimal_point(answer)
        if is_proof(problem, answer):
            reason = "proof"
        if has_broken_text(problem, answer, *solutions):
            reason = "broken_text"
        if not problem and roles["problem"]:
            reason = reason or "no_problem"
        solutions, unfit = self._of_fitting_length(solutions)
        row = Row(
            (self._one(record, "id") or "").strip() or str(index),
            problem,
            answer,
            tuple(solutions),
            self._one(record, "completion"),
            {name: parsed(record[name]) for name in self.layout.extras if name in record},
        )
        return row, reason or unfit

    def _as_texts(self, value: Any, role: str) -> list[str]:
        if is_missing(value):
            return []
        if isinstance(value, Cell) and role == "solution" and value.startswith(('["', "[]")):
            value = parsed(value)
        if isinstance(value, dict | bytes):
            raise CellError(f"the {role} is {value!r:.60}, not text. Restore the run's data.")
        if not isinstance(value, list):
            return [str(value)]
        if value and all(isinstance(turn, dict) and "role" in turn for turn in value):
            said = [turn.get("content") for turn in value if turn["role"] == _SPEAKER.get(role)]
            value = said[-1:]
        return [text for item in value for text in self._as_texts(item, role)]
