"""From a row's cells to its gold answer and its worked solution."""

import re
from collections.abc import Mapping
from typing import Any

from rredcot.errors import RredcotError
from rredcot.grading.boxes import find_boxes, last_run
from rredcot.models.transcript import Transcript

_GSM8K_END = re.compile(r"(?:^|\s)#### *([^\n#]{1,40})\s*\Z")
_GSM8K_NOTE = re.compile(r"<<[^<>\n]*>>")
_DOLLAR = re.compile(r"(?<!\\)\$")
_LONGEST_LEAD = 30  # More text than this beside a box is a worked solution.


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
