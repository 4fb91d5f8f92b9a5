"""Finding the answer that a completion commits to."""

import re
from functools import lru_cache
from typing import Literal

from rredcot.errors import RredcotError
from rredcot.grading import options, prose, words
from rredcot.grading.boxes import Box, find_boxes
from rredcot.grading.prose import Claim
from rredcot.grading.sentences import (
    LETTER,
    LONGEST_SENTENCE,
    SENTENCE_END,
    VALUE,
    first_sentence,
    last_sentence,
    leading_math,
    spoken,
    unmarked,
)
from rredcot.grading.statements import find_markers, stated_claim
from rredcot.models.thinking import THINK_OPEN, last_close, standard

Extraction = Literal["strict", "lenient"]

_MOST_STATEMENTS = 8
_LONGEST_WAY_TO_LETTER = 300  # Characters between a boxed value and its boxed option.
_UNCLOSED_BOX = re.compile(r"\\boxed\s*\{(?!\s*\}|\\phantom)")
_NUMBER = re.compile(r"(?:(?<![\w)])-)?(?:\d+(?:,\d{3}(?!\d))*(?:\.\d+)?|\.\d+)(?:/\d+)?")
# A box that is a piece of a number or a fraction: `2\boxed{5}`, `\boxed{5}0`, `$\boxed{5}!$`.
_DIGITS_BEFORE = re.compile(r"(?<![\d.])([\d.]*\d)[ .:]?\Z")
_GLUED_AFTER = re.compile(r"\.?\d|!\s?(?:\$|\\[)\]])|\}\{")

# Words between two boxes.
_OFFERS = re.compile(rf"\b(?:{words.OR}|alternative(?:ly)?|also|otherwise|another)\b", re.I)
_CORRECTS = re.compile(r"\b(?:no|wait|actually|instead|sorry|correction|mistake|wrong)\b", re.I)
_CONCLUDES = re.compile(rf"\b(?:{words.NOT}|{words.WRONG}|so|therefore|thus|hence)\b", re.I)
_JOINS = re.compile(r"\b(?:and|part|answer(?= \d)|option|[ivx]{1,4})\b", re.I)

# An option's letter beside a boxed value, and its value beside a boxed letter.
_LETTER_BEFORE = re.compile(  # `(B) 12`, `option B, which is 12`
    r"(?:\n|\A|\bis:? |(?i:option|choice) )\(? ?(?P<letter>[A-J]) ?(?:[).:,]|,? which is)[ :]*\Z"
)
_LETTER_STATED = re.compile(  # `The correct option is B. So it is 12`
    r"(?i:answer|correct option|correct choice) is:? (?i:option )?\(?(?P<letter>[A-J])\)?[.,\n]"
    r"(?P<gap>.{0,80})\Z",
    re.S,
)
_LETTER_AFTER = re.compile(  # `12 (B)`, `12, which is option B`, `12. So B is correct`
    r"(?:^ ?\(|^, which is |\b(?i:is|matches|to|choose|select|i\.e\.,?) (?i:option|choice|answer) "
    r"|^[,( ]{1,3}(?i:option|choice) |\b(?i:choose|select) "
    r"|(?:[.,]|\b(?i:so|thus|hence|therefore|option|choice)) (?=\(?[A-J]\)? is (?:the )?correct))"
    r"\(? ?(?P<letter>[A-J])\b(?!')"
)
_VALUE_AFTER = re.compile(rf"[ ,:]*(?:(?:which is|that is|i\.e\.|namely)[,:]? )?(?={VALUE})")
# `We check our answer: 17 × 44 = 748`, `if order mattered, the answer would be 6`
_ASIDE = re.compile(rf"\b(?:check|verify|test|{words.CONDITION})\b", re.I)
# What follows a later "the answer is", up to its value.
_RESTATED = re.compile(
    rf"[:\s]*(?:(?i:{words.FILLER}|{words.GUESS})[,:]? ?){{0,4}}(?={VALUE}|{LETTER})"
)


def extract_answer(
    completion: str, *, thinking_open: bool = False, extraction: Extraction = "strict"
) -> str | None:
    """Return the answer that `completion` commits to after its thinking, or None.

    That is the last box; failing that, what follows the last "Answer:" or "the answer is"; failing
    that, a reply that is one bare expression. An answer that the reply denies or doubts is none.
    `lenient` then settles for the last box or number anywhere, which a policy can exploit.
    `thinking_open` says that the prompt ended inside `<think>`.
    """
    check_extraction(extraction)
    reply, finished = after_thinking(completion, thinking_open)
    claim = find_claim(reply) if finished else None
    if claim:
        return claim.answer
    return last_box_or_number(reply) if extraction == "lenient" else None


def check_extraction(extraction: str) -> None:
    if extraction not in ("strict", "lenient"):
        raise RredcotError(f"The extraction is {extraction!r}. Give 'strict' or 'lenient'.")


@lru_cache(maxsize=8)  # One reply is graded against each of its golds in turn.
def find_claim(reply: str) -> Claim | None:
    """Return what `reply`, the text after the thinking, commits to."""
    boxes = _boxes(reply)
    if _UNCLOSED_BOX.search(reply, boxes[-1].end if boxes else 0):
        return None
    return _boxed(reply, boxes) if boxes else stated_claim(unmarked(reply))


def last_box_or_number(reply: str) -> str | None:
    found = [box.content for box in _boxes(reply)] or _NUMBER.findall(unmarked(reply))
    return found[-1] if found else None


def _boxes(reply: str) -> list[Box]:
    return [box for box in find_boxes(reply) if not box.content.startswith(r"\phantom")]


def after_thinking(completion: str, thinking_open: bool) -> tuple[str, bool]:
    """Return the text after the last thinking that was closed, and whether all thinking was."""
    text = standard(completion)
    closing = last_close(text)
    if closing:
        return text[closing.end :], closing.is_final
    return text, THINK_OPEN not in text and not thinking_open


def _boxed(reply: str, boxes: list[Box]) -> Claim | None:
    """The last box is the answer, together with those that are listed with it."""
    first, is_either = len(boxes) - 1, False
    while first > 0:
        gap = spoken(reply[boxes[first - 1].end : boxes[first].start])
        if not _are_listed_together(gap):
            break
        if prose.is_governed(gap):
            return None
        is_either = is_either or bool(_OFFERS.search(last_sentence(gap)))
        first -= 1
    parts = [box.content for box in boxes[first:]]
    if is_either and len(set(parts)) > 1 and all(options.split(p).value is None for p in parts):
        parts = [" or ".join(parts)]  # Not the selection of them all.
    before, after = reply[: boxes[first].start], reply[boxes[-1].end :]
    digits = _DIGITS_BEFORE.search(before[-50:])
    if (digits and digits[1] != parts[0]) or _GLUED_AFTER.match(after):
        return None

    before, after = spoken(before), spoken(after)
    claim = prose.weigh(before, parts, after)
    restated = _restatements(after)
    if claim is None or restated is None:
        return None
    claim = claim.offering(*restated, *_other_half_in_words(claim.answer, before, after))
    if first > 0 and _is_other_half(boxes[first - 1].content, claim.answer, gap):
        claim = claim.offering(boxes[first - 1].content)
    return claim


def _are_listed_together(gap: str) -> bool:
    """Say whether the boxes on either side of `gap` are one list, and not two attempts."""
    sentences = SENTENCE_END.split(gap.rstrip())
    if _OFFERS.search(sentences[-1]):
        return True
    if not re.search(r"[^\W\d]{2}", _JOINS.sub("", gap)):  # No words, but for `and` or `(ii)`.
        return True
    return len(sentences) == 1 and not _CORRECTS.search(gap) and not _CONCLUDES.search(gap)


def _restatements(after: str) -> list[str] | None:
    """Return the values that "the answer is" gives after a box, or None if one is denied."""
    markers = find_markers(after)
    if len(markers) > _MOST_STATEMENTS:
        return None
    values = []
    for marker in markers:
        if _ASIDE.search(last_sentence(after[: marker.start()] + "answer")):
            continue
        rest = after[marker.end() :][:LONGEST_SENTENCE]
        if re.match(rf" (?:{words.NOT}) (?:{VALUE})", rest):
            return None
        intro = _RESTATED.match(rest)
        if intro and not re.search("approx|about|roughly", intro[0]):
            values.append(leading_math(rest[intro.end() :]))
    return values


def _other_half_in_words(answer: str, before: str, after: str) -> list[str]:
    """Return the letter that is given for a boxed value, or the value for a boxed letter."""
    option = options.split(answer)
    if option.letter is None:
        before, after = before[-_LONGEST_WAY_TO_LETTER:], after[:_LONGEST_WAY_TO_LETTER]
        found = [_LETTER_BEFORE.search(before), _LETTER_AFTER.search(after)]
        stated = _LETTER_STATED.search(before)
        if stated and not _CORRECTS.search(stated["gap"]):
            found.append(stated)
        return [match["letter"] for match in found if match]
    sentence = first_sentence(after).strip()
    intro = _VALUE_AFTER.match(sentence)
    value = sentence[intro.end() :] if intro else ""
    return [value] if value == leading_math(value) else []


def _is_other_half(earlier: str, answer: str, gap: str) -> bool:
    """Say whether an `earlier` box and the answer are an option's value and its letter."""
    if len(gap) > _LONGEST_WAY_TO_LETTER or _CORRECTS.search(gap):
        return False
    a, b = options.split(earlier), options.split(answer)
    return (a.letter is None and b.value is None) or (a.value is None and b.letter is None)
