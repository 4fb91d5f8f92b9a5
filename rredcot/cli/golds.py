"""Asking the run's verifier about the golds, which loading cannot do."""

import logging
import random
from collections.abc import Sequence
from typing import Any

from tqdm import tqdm

from rredcot.data.rows import Row
from rredcot.grading.boxes import find_boxes
from rredcot.grading.verifier import BaseVerifier

log = logging.getLogger(__name__)

# A row can take a second of algebra, and this many give a share to within 3 points.
_SAMPLE_ROWS = 1000
_EXAMPLES = 5


def audit(rows: Sequence[Row], verifier: BaseVerifier) -> dict[str, Any]:
    """Return the golds that cannot be read and the solutions that fail, for summary.json."""
    answered = [row for row in rows if row.answer]
    sample = _sample(answered)
    unreadable = [row for row in sample if not verifier.can_read(row.answer)]
    # GSM8K's solutions state no answer in the way that a reply must, so they tell nothing.
    solved = [(row, text) for row in sample for text in row.solutions[:1] if find_boxes(text)]
    failing = []
    for row, solution in tqdm(solved, "Grading solutions", leave=False, disable=None):
        verdict = verifier.grade_row(solution, row.answers, problem=row.problem, row=row.extra)
        if not verdict.correct:
            failing.append(_example(row) | {"status": verdict.status, "read": verdict.extracted})
    return {
        "verifier": verifier.name,
        "rows": len(answered),
        "checked": len(sample),
        "unreadable": len(unreadable),
        "unreadable_examples": [_example(row) for row in unreadable[:_EXAMPLES]],
        "solutions_checked": len(solved),
        "failing_solutions": len(failing),
        "failing_examples": failing[:_EXAMPLES],
    }


def describe(found: dict[str, Any]) -> str:
    """Return an `audit` as the terminal shows it."""
    lines = [
        f"The verifier {found['verifier']} cannot read {found['unreadable']} of "
        f"{_out_of(found['checked'], found['rows'])}. Only their exact text is right."
    ]
    lines += [
        f"  id {each['id']}: {each['answer']!r:.120}" for each in found["unreadable_examples"]
    ]
    lines.append(
        f"{found['failing_solutions']} of their {found['solutions_checked']} reference solutions "
        "with a box fail against their own gold."
    )
    lines += [
        f"  id {each['id']}: {each['status']}; read {each['read']!r:.60} for {each['answer']!r:.60}"
        for each in found["failing_examples"]
    ]
    return "\n".join(lines)


def log_unreadable(rows: Sequence[Row], verifier: BaseVerifier) -> None:
    answered = [row for row in rows if row.answer]
    sample = _sample(answered)
    unreadable = [row for row in sample if not verifier.can_read(row.answer)]
    if unreadable:
        log.warning(
            "The verifier %s cannot read %d of %s, such as that of id %s. Only their exact text "
            "is right. task=data shows examples.",
            *(verifier.name, len(unreadable), _out_of(len(sample), len(answered))),
            unreadable[0].id,
        )


def _sample(rows: Sequence[Row]) -> list[Row]:
    """Return the same rows for any seed of the run, in their order."""
    chosen = random.Random(0).sample(range(len(rows)), min(len(rows), _SAMPLE_ROWS))
    return [rows[index] for index in sorted(chosen)]


def _out_of(checked: int, rows: int) -> str:
    return f"{rows} golds" if checked == rows else f"{checked} golds, drawn at random from {rows}"


def _example(row: Row) -> dict[str, Any]:
    return {"id": row.id, "answer": row.answer}
