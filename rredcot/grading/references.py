"""From a row's cells to its gold answer and its worked solution."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from rredcot.errors import RredcotError
from rredcot.grading.boxes import find_boxes, last_run
from rredcot.models.thinking import THINK_CLOSE
from rredcot.models.transcript import Transcript

# Returns the answer that a solution gives, or nothing.
Finder = Callable[[str], str]

_GSM8K_END = re.compile(r"(?:^|\s)#### *([^\n#]{1,40})\s*\Z")
_GSM8K_NOTE = re.compile(r"<<[^<>\n]*>>")
_DOLLAR = re.compile(r"(?<!\\)\$")
_LONGEST_LEAD = 30  # More text than this beside a box is a worked solution.
_CLOSING = re.compile(
    r"(?:\b(?:the (?:final |correct )?answer is:?|(?:final|correct) answer:)|^\W*answer ?:)"
    r"[* ]*(.{1,200}?)[.* ]*$",
    re.I,
)
_MATHS = re.compile(r"\$[^$]*\$|\\text\w*\{[^{}]*\}|\\(?:begin|end)\{\w+\}|\\[a-zA-Z]+")
_WORD = re.compile(r"[^\W\d_]{2,}")
# A second line, a Chinese full stop or comma, or a sum with its result.
_WORKING = re.compile(
    r"[\n\u3002\uff0c]|^[\d\s.$()]*\d\s*(?:[-+*/×÷]|\\times|\\cdot|x )[^=a-wyz]*="
)
# ASDiv's `9 (apples)`
_UNIT = re.compile(
    r"(-?[\d.,/]*\d) \((?!(?i:.*\b(?:hundred|thousand|\w+illion|dozen|percent|mod|or|not|approx)))"
    r"(?:[a-zA-Z][a-zA-Z ]{2,}|[ckm]?[mg]|m[lL]|ft|in|lb|oz|[hsL])\)"
)


def read_references(
    answer: str | None, solutions: Sequence[str], find: Finder | None = None
) -> tuple[str, tuple[str, ...]]:
    """Return a row's gold and its worked solutions, from the texts in its cells.

    The `answer` may be a whole solution. It is None where there is no such column, and the
    solutions then give the gold, in the way that `find` knows. Where they give none it is empty.
    """
    cleaned = tuple(map(clean_solution, solutions))
    if answer is None:
        find = find or answer_finder(solutions)
        found = list(map(find, solutions))
        if find is bare_answer and all(found):
            return ", ".join(found), ()
        marked = next(filter(marked_answers, solutions), None)
        return marked_gold(marked) if marked else next(filter(None, found), ""), cleaned
    gold, worked = split_reference(answer)
    closing = closing_answer(answer)
    if closing and not marked_answers(answer):
        gold, worked = closing, answer.strip() if len(answer) > _LONGEST_LEAD else None
    with_unit = _UNIT.fullmatch(gold)
    if worked and not cleaned:
        cleaned = (worked,)
    return with_unit[1] if with_unit else gold, cleaned


def answer_finder(solutions: Sequence[str]) -> Finder:
    """Return the first way of giving the answer that most of a table's `solutions` follow."""
    filled = list(filter(None, solutions))
    for find in marked_gold, closing_answer, bare_answer:
        if 2 * sum(bool(find(text)) for text in filled) > len(filled):
            return find
    return marked_gold


def conclusion(solution: str) -> str:
    """Return what follows the thinking, if that marks an answer. Thinking tries out others."""
    after = solution.rpartition(THINK_CLOSE)[2]
    return after if THINK_CLOSE in solution and marked_answers(after) else solution


def marked_gold(solution: str) -> str:
    """Return the answer in the solution's boxes or its `####` line. Boxes that differ give none."""
    text = conclusion(solution)
    return split_reference(text)[0] if marked_answers(text) else ""


def closing_answer(solution: str) -> str:
    """`Add them.\\nThe answer is: 12` gives `12`."""
    match = _CLOSING.search(solution.rstrip().rpartition("\n")[2][-300:])
    return bare_answer(match[1]) if match else ""


def bare_answer(text: str) -> str:
    """Return the gold if `text` is an answer alone, with no sentence or working."""
    if len(text) > 300 or _WORKING.search(text):
        return ""
    words = len(_WORD.findall(_MATHS.sub("", text)))
    is_name = words < 4 and not re.search(r"[\d$]|\.$", text)
    return split_reference(text)[0] if words < 2 or is_name else ""


def split_reference(text: str) -> tuple[str, str | None]:
    r"""Return the gold in an answer's cell, and the worked solution if the cell holds one.

    `$5$`, `\boxed{5}` and `2 + 3 = 5 #### 5` all give the gold `5`. It is empty where the text
    boxes answers that differ.
    """
    text = text.strip()
    marked = marked_answers(text)
    gold = marked[0] if marked else text
    if len(marked) > 1:
        gold = ""
    if len(_DOLLAR.findall(gold)) > 1:  # One alone is a price.
        gold = _DOLLAR.sub("", gold)
    unboxed = len(text) - sum(box.end - box.start for box in find_boxes(text))
    is_worked = bool(marked) and ("####" in text or unboxed > _LONGEST_LEAD)
    solution = clean_solution(text) if is_worked else ""
    return gold.strip(), solution or None


def marked_answers(solution: str) -> list[str]:
    """Return the distinct answers that `solution` marks. Boxes side by side make one answer."""
    end = _gsm8k_end(solution)
    if end:
        return [end[1].strip()]
    boxes = find_boxes(solution)
    distinct = {"".join(box.content.split()): box.content for box in boxes}
    parts = [box.content for box in last_run(solution, boxes)]
    if len(set(parts)) >= len(distinct) > 1:
        return [", ".join(parts)]
    return list(distinct.values())


def clean_solution(solution: str) -> str:
    """Return `solution` without GSM8K's notes for a calculator and its closing `#### 18`."""
    end = _gsm8k_end(solution)
    return _GSM8K_NOTE.sub("", solution[: end.start()]).strip() if end else solution


def _gsm8k_end(solution: str) -> re.Match[str] | None:
    if "####" not in solution or r"\boxed" in solution:
        return None
    return _GSM8K_END.search(solution)


def as_answer(value: Any) -> str:
    """`5`, `["5"]` and an assistant's turn all give `5`. A list is one answer; none gives ``."""
    return ", ".join(as_texts(value, "answer"))


def as_texts(value: Any, role: str = "solution", speaker: str = "assistant") -> tuple[str, ...]:
    """Return the texts in a cell, without blank ones. Of a chat, that is `speaker`'s last turn.

    A solution that calls tools is kept whole, as a `Transcript`.
    """
    if isinstance(value, Transcript):
        return (value,)
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        if "role" in value:
            return as_texts([value], role, speaker)
        if "type" in value:  # One part of a turn's content.
            return as_texts(value.get("text"))
        raise RredcotError(f"The {role} is {value!r:.60}, not text. Give it a column of its own.")
    if not isinstance(value, list | tuple):
        return () if value is None or value != value or not str(value).strip() else (str(value),)
    if value and all(isinstance(turn, Mapping) and "role" in turn for turn in value):
        transcript = Transcript.of(value) if (role, speaker) == ("solution", "assistant") else None
        if transcript:
            return (transcript,)
        said = [turn.get("content") for turn in value if turn["role"] == speaker]
        return as_texts("".join(as_texts(said[-1:], role)))
    return tuple(text for item in value for text in as_texts(item, role, speaker))
