"""A second look at a row's gold, beside its problem and its solution."""

import re
from dataclasses import replace

from rredcot.data.doubts import DOUBTS, doubt, is_piece
from rredcot.data.gold import boxes_in
from rredcot.data.rows import Row
from rredcot.grading.boxes import Box, final_parts
from rredcot.grading.chosen import choice_of, value_before_letter
from rredcot.grading.listed import listed_options

# Reasons that a row can be kept in spite of, each as a warning says it.
WARNINGS = DOUBTS | {
    "matches_no_option": "they list options, but their answer is not plainly one, so no letter is "
    "right",
}
_LETTER_FOLLOWS = re.compile(r"\b(?:option|choice|answer)\b", re.I)
# Some patterns take more than linear time. What is asked stands at the end.
_LONGEST_QUESTION = 10_000


def reviewed(row: Row, *, stated: bool) -> tuple[Row, str | None]:
    """Return `row` with all its golds, and what is wrong with them, if anything.

    Unless a column `stated` the answer, it came from a solution's boxes. It is then empty where
    they differ, and the reason stays `several_boxes` unless they are a value and its letter.
    """
    solution, boxes = _boxed_solution(row)
    contents = [box.content for box in boxes]
    if stated and row.answer not in contents:
        boxes = []
    question = row.turns[-1]["content"] if row.turns else row.problem
    question = question[-_LONGEST_QUESTION:]
    options = listed_options(question)
    if options:
        marked = contents if boxes and not (stated or row.answer) else [row.answer]
        if boxes and is_piece(options.stem, solution, boxes[-1]):
            marked = []  # `-\boxed{2}` does not choose the option 2.
        choice = choice_of(options, marked, solution)
        if choice and choice.disagrees:
            return row, "letter_and_value_disagree" if row.answer else "several_boxes"
        if choice:
            # A column's own text stays the answer, as it does everywhere.
            golds = [row.answer] * stated + choice.golds + list(row.other_answers)
            answer, *others = dict.fromkeys(golds)
            return replace(row, answer=answer, other_answers=tuple(others)), None
    if not row.answer:
        value = None if options else value_before_letter(contents)
        if not value or not _LETTER_FOLLOWS.search(solution, boxes[0].end):
            return row, "several_boxes"
        row = replace(row, answer=value.replace("$", "") if value.count("$") > 1 else value)
        boxes = boxes[:1]
    elif not stated and len(set(contents)) > 1:
        parts = _parts_with_repeats(solution, boxes)
        if ", ".join(dict.fromkeys(parts)) == row.answer:
            row = replace(row, answer=", ".join(parts))
    reason = doubt(question, row.answer, solution, boxes)
    return row, reason or ("matches_no_option" if options else None)


def _parts_with_repeats(solution: str, boxes: list[Box]) -> list[str]:
    """Return the last boxes that stand side by side. The parts `B`, `B`, `C` are three."""
    numbered = [replace(box, content=str(index)) for index, box in enumerate(boxes)]
    return [boxes[int(index)].content for index in final_parts(solution, numbered)]


def _boxed_solution(row: Row) -> tuple[str, list[Box]]:
    for solution in row.solutions:
        boxes = boxes_in(solution)
        if boxes:
            return solution, boxes
    return "", []
