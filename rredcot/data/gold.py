"""Finding a row's gold answer, and saying when there is none to train on."""

import re
from functools import lru_cache

from rredcot.grading.boxes import Box, final_parts, find_boxes

_LONGEST_ANSWER = 1000
_GSM8K_END = re.compile(r"(?:^|\s)#### *([^\n#]{1,40})\Z")
_GSM8K_NOTE = re.compile(r"<<[^<>\n]*>>")
_DOLLAR = re.compile(r"(?<!\\)\$")
_PLACEHOLDER = re.compile(r"[-?.\s]*|nan|null|#?n/a|not ?found|tbd|todo|#[a-z/0]+[!?]", re.I)
_PROOF_ANSWER = re.compile(
    r"(?:\\text\w*\{)?\s*(?:proof|proved|proven|q\.?e\.?d|\\(?:black)?square|\\box)[.\s}]*", re.I
)
_PROVE = re.compile(r"\b(?:[Pp]rove\b|(?:Show|Demonstrate) that\b)|证明")
_ASK = re.compile(
    r"\?|\b(?:find|compute|determine|calculate|evaluate|solve|what|how m(?:any|uch))\b", re.I
)
# `"\frac"` in JSON is a form feed and `rac`. The same befalls `\boxed`, `\times` and `\text`.
_LOST_BACKSLASH = re.compile(r"[\x08\x0c]|\t(?:imes|ext|heta|an|frac)|\r(?:ight|ho)")
# What a spreadsheet makes of `1/2`.
_DATE = re.compile(r"\d\d?-(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)")
_CLOSING = re.compile(
    r"(?:\b(?:the (?:final |correct )?answer is:?|(?:final|correct) answer:)|^\W*answer ?:)"
    r"[* ]*(.{1,200}?)[.* ]*$",
    re.I,
)
_COMMAND = re.compile(r"\\text\w*\{[^{}]*\}|\\(?:begin|end)\{\w+\}|\\[a-zA-Z]+")
_WORD = re.compile(r"[^\W\d_]{2,}")
_ARITHMETIC = re.compile(r"^[\d\s.$()]*\d\s*(?:[-+*/×÷]|\\times|\\cdot|x )[^=a-wyz]*=")
_UNIT = re.compile(r"(-?[\d.,/]*\d) \(([a-zA-Z][a-zA-Z ]{2,}|[ckm]?[mg]|m[lL]|ft|in|lb|oz|[hsL])\)")
_NOT_A_UNIT = re.compile(r"\b(?:hundred|thousand|\w+illion|dozen|percent|mod|or|not|approx)", re.I)


def gold(stated: str | None, solutions: list[str]) -> tuple[str, list[str], str | None]:
    """Return the answer, the solutions, and the reason to drop the row if there is one.

    `stated` is the answer column, which may hold a whole solution. Where there is no such column
    it is None, and the answer comes from the first solution that marks one.
    """
    if stated is None:
        found = next(filter(None, map(marked, solutions)), [])
    elif _LOST_BACKSLASH.search(stated):
        return stated, solutions, "broken_text"
    elif (found := marked(stated.strip())) and not solutions and _is_worked(stated):
        solutions = [stated.strip()]
    solutions = [text for text in map(_without_gsm8k_marks, solutions) if text]
    if len(found) > 1:
        return "", solutions, "several_boxes"
    answer = found[0] if found else stated or ""
    if len(_DOLLAR.findall(answer)) > 1:  # The answer goes inside a box, where `$` is wrong.
        answer = _DOLLAR.sub("", answer)
    answer = answer.strip()
    return answer, solutions, _fault(answer)


def is_proof(problem: str, answer: str) -> bool:
    """A proof has nothing to check, even when its solution boxes the claim."""
    if _PROOF_ANSWER.fullmatch(answer):
        return True
    return bool(_PROVE.search(problem)) and not _ASK.search(problem)


def closing_answer(text: str) -> str | None:
    """`Add them.\\nThe answer is: 12` gives `12`."""
    last = text.rstrip().rpartition("\n")[2][-300:]
    match = _CLOSING.search(last) if "answer" in last.lower() else None
    return match[1] if match and is_bare(match[1]) else None


def is_bare(text: str) -> bool:
    """Say whether `text` is an answer alone, with no sentence or working."""
    if not text or len(text) > 300 or "\n" in text or _ARITHMETIC.search(text):
        return False
    if not text.isascii() and re.search("[\u3002\uff0c]", text):  # A Chinese full stop or comma.
        return False
    words = _WORD.findall(re.sub(r"\$[^$]*\$", "", _COMMAND.sub("", text)))
    return len(words) < 2 or (len(words) < 4 and not re.search(r"[\d$]|\.$", text))


def without_unit(answer: str) -> str:
    """ASDiv's `9 (apples)` is `9`."""
    match = _UNIT.fullmatch(answer)
    return match[1] if match and not _NOT_A_UNIT.search(match[2]) else answer


@lru_cache(maxsize=4)
def boxes_in(text: str) -> list[Box]:
    """`find_boxes`, which a row's gold and then its review both need. Do not change the list."""
    return find_boxes(text)


def marked(text: str) -> list[str]:
    """Return the answers that `text` marks. Boxes that stand side by side make one answer."""
    if "####" in text and (end := _GSM8K_END.search(text)) and "\\boxed" not in text:
        return [end[1]]
    boxes = boxes_in(text)
    distinct = list({"".join(box.content.split()): box.content for box in boxes}.values())
    if len(distinct) > 1 and len(parts := final_parts(text, boxes)) >= len(distinct):
        return [", ".join(parts)]
    return distinct


def _is_worked(text: str) -> bool:
    return "####" in text or len(text) - sum(box.end - box.start for box in find_boxes(text)) > 30


def _without_gsm8k_marks(solution: str) -> str:
    if "####" not in solution or "\\boxed" in solution or not (end := _GSM8K_END.search(solution)):
        return solution
    return _GSM8K_NOTE.sub("", solution[: end.start()]).strip()


def _fault(answer: str) -> str | None:
    if len(answer) > _LONGEST_ANSWER:
        return "answer_too_long"
    if _PLACEHOLDER.fullmatch(answer):
        return "no_answer"
    return "answer_became_a_date" if _DATE.fullmatch(answer) else None
