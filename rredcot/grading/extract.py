"""Finding the answer that a completion commits to: the last one that it marks."""

import re
from functools import lru_cache
from typing import Literal

from rredcot.errors import RredcotError
from rredcot.grading import words
from rredcot.grading.boxes import find_boxes, last_run
from rredcot.grading.notation import plain_unicode
from rredcot.grading.options import split_option
from rredcot.grading.statements import ANSWER_LINE, SENTENCE_END, Answer, stated_answer
from rredcot.models.thinking import THINK_OPEN, last_close, standard

Extraction = Literal["strict", "lenient"]

_LONGEST_GAP = 200  # Characters between two boxes of one answer.
_UNCLOSED_BOX = re.compile(r"\\boxed\s*\{(?!\s*\}|\\phantom)")
_NUMBER = re.compile(r"(?:(?<![\w)])-)?(?:\d+(?:,\d{3}(?!\d))*(?:\.\d+)?|\.\d+)(?:/\d+)?")
_PROSE = re.compile(r"(?:[^\W\d]+,? ){3,}[^\W\d]+")
_OR = re.compile(rf"\b(?:{words.OR}|alternatively)\b", re.I)
# What only lists or labels the next box: `\quad`, `and`, `Part (ii)`.
_LISTING = re.compile(rf"\\[a-z]+|{_OR.pattern}|\b(?:and|part|option|answer \d|[ivx]+)\b", re.I)
_LEADS_ON = re.compile(r"\b(?:so|thus|hence|therefore|giving|but|no|wait|actually|instead)\b", re.I)


def extract_answer(
    completion: str, *, thinking_open: bool = False, extraction: Extraction = "strict"
) -> str | None:
    """Return the answer that `completion` commits to after its thinking, or None.

    That is its last run of boxes, or a later line that begins with `Answer:` or `####`. A reply
    without a box may also say "the answer is", or be one bare expression. `lenient` then settles
    for the last box or number anywhere, which a policy can exploit. `thinking_open` says that the
    prompt ended inside `<think>`.
    """
    check_extraction(extraction)
    reply, finished = after_thinking(completion, thinking_open)
    answer = find_answer(reply) if finished else None
    if answer:
        return answer.value
    return last_box_or_number(reply) if extraction == "lenient" else None


def check_extraction(extraction: str) -> None:
    if extraction not in ("strict", "lenient"):
        raise RredcotError(f"The extraction is {extraction!r}. Give 'strict' or 'lenient'.")


def after_thinking(completion: str, thinking_open: bool) -> tuple[str, bool]:
    """Return the text after the last thinking that was closed, and whether all thinking was."""
    text = standard(completion)
    closing = last_close(text)
    if closing:
        return text[closing.end :], closing.is_final
    return text, THINK_OPEN not in text and not thinking_open


@lru_cache(maxsize=8)  # One reply is graded against each of its golds in turn.
def find_answer(reply: str) -> Answer | None:
    """Return the last answer that `reply`, the text after the thinking, marks."""
    boxes = last_run(reply, find_boxes(reply), _are_one_answer)
    rest = reply[boxes[-1].end :] if boxes else reply
    if _UNCLOSED_BOX.search(rest):
        return None
    if not boxes:
        return stated_answer(reply)
    parts = [box.content for box in boxes]
    # `A or C` is a guess, where `A, C` selects both.
    is_guess = _OR.search(reply, boxes[0].end, boxes[-1].start) and all(map(is_letter, parts))
    joint = " or " if is_guess else ", "
    # Boxes that repeat may be one answer said twice, or all of the gold `7, 7`.
    value = joint.join(_said_once(parts))
    boxed = Answer(value, [value, joint.join(parts)])
    lines = list(ANSWER_LINE.finditer(rest))
    return _closing_answer(rest[lines[-1].start() :], boxed) if lines else boxed


def last_box_or_number(reply: str) -> str | None:
    found = [box.content for box in find_boxes(reply)] or _NUMBER.findall(plain_unicode(reply))
    return found[-1] if found else None


def is_letter(answer: str) -> bool:
    """Say whether `answer` is an option's letter and nothing else."""
    return split_option(answer).value is None


def _closing_answer(closing: str, boxed: Answer) -> Answer | None:
    """Return what a line after the boxes marks. One that only talks about them leaves them."""
    stated = stated_answer(closing, at_start=True)
    if stated and not _PROSE.fullmatch(stated.value):
        return stated
    numbers = set(re.findall(r"\d+", closing))
    repeats_box = numbers.issuperset(re.findall(r"\d+", boxed.value))
    return boxed if repeats_box or not numbers else None


def _are_one_answer(gap: str) -> bool:
    """Boxes are one answer if no words part them, or if one sentence lists them."""
    if len(gap) > _LONGEST_GAP:
        return bool(gap.isspace())
    has_words = re.search(r"[^\W\d]{2}", _LISTING.sub("", gap))
    return not has_words or not (SENTENCE_END.search(gap) or _LEADS_ON.search(gap))


def _said_once(parts: list[str]) -> list[str]:
    """`2, 3, 2, 3` only says it again, while `B, B, C` keeps its repeats."""
    members = ", ".join(parts).split(", ")
    for size in range(1, min(len(members), 8)):
        if len(parts) > 1 and members == members[:size] * (len(members) // size):
            return members[:size]
    return parts
