"""Finding a row's gold answer, and saying when there is none to train on."""

import re
from collections.abc import Callable, Sequence

from rredcot.grading.references import clean_solution, marked_answers, split_reference
from rredcot.models.thinking import THINK_CLOSE

# Returns the answer that a solution gives, or nothing.
Finder = Callable[[str], str]

_LONGEST_ANSWER = 1000
_LONGEST_LEAD = 30  # A longer text that ends in its answer is a worked solution.
_PLACEHOLDER = re.compile(r"[-?.\s]*|nan|null|#?n/a|not ?found|tbd|todo|#[a-z/0]+[!?]", re.I)
# What a spreadsheet makes of `1/2`.
_DATE = re.compile(r"\d\d?-(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)")
_PROOF_ANSWER = re.compile(
    r"(?:\\text\w*\{)?\s*(?:proof|proved|proven|q\.?e\.?d|\\(?:black)?square|\\box)[.\s}]*", re.I
)
_PROVE = re.compile(r"\b(?:[Pp]rove\b|(?:Show|Demonstrate) that\b)|证明")
_ASK = re.compile(
    r"\?|\b(?:find|compute|determine|calculate|evaluate|solve|what|how m(?:any|uch))\b", re.I
)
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


def fault_of(answer: str) -> str | None:
    """Return the reason why `answer` can be no gold, or None."""
    if len(answer) > _LONGEST_ANSWER:
        return "answer_too_long"
    if _DATE.fullmatch(answer):
        return "answer_became_a_date"
    return "no_answer" if _PLACEHOLDER.fullmatch(answer) else None


def is_proof(problem: str, answer: str) -> bool:
    """A proof has nothing to check, even when its solution boxes the claim."""
    if _PROOF_ANSWER.fullmatch(answer):
        return True
    return bool(_PROVE.search(problem)) and not _ASK.search(problem)
