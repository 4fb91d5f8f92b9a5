"""Saying when a row has no gold answer to train on."""

import re

_LONGEST_ANSWER = 1000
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
