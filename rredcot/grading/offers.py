"""Second values that a reply offers beside its answer.

All text here is `spoken`. In the examples 5 is the answer, and 6 the second value.
"""

import re
from itertools import islice

from rredcot.grading.sentences import VALUE, any_of, first_sentence, last_sentence, leading_math
from rredcot.grading.units import measures_in, split_unit
from rredcot.grading.words import GUESS, IT, OR, PADDING, SPELT

MOST_OFFERS = 8
# A value that needs no parsing to find its start: `1/2`, `1 000`, `(B)`.
_SHORT = r"(?:(?=[^\s=]*\d)(?:[^\s=]|(?<=\d) (?=\d{3}))*[^\s=,]|\(?[A-J]\)?)"
_HESITATION = rf"{OR}|{GUESS}|alternatively|actually|no|wait|hmm|sorry|correction|I meant?"

# Just before the answer.
_BEFORE = [
    re.compile(rf"(?<!\S)(?P<value>{_SHORT})( \w+)?,? \(?(?:{OR}){PADDING}$"),  # 6 or 5
    re.compile(r"(?<![^ ,])(?<![-+] )([a-z]) ?= ?(?P<value>\S+?),? or \1 ?=$"),  # x = 6 or x = 5
    re.compile(rf"(?:^|is |are |: )(?P<value>(?:{_SHORT}, )*{_SHORT})(?:, and|,| and)$"),  # 6, 5
]
# What makes that value the end of a formula, which the answer only restates: `2 + 3, or 5`.
_FORMULA = re.compile(r"(?:[-+×]|\\cdot|\\times|(?:[-+] \S|\S\S) =) $")
# In the answer's own sentence, up to the second value.
_IN_SENTENCE = any_of(
    r"\W{0,3}?(?:[,;/&]|and|as well as|\((?=[^a-z]*\))) ?",  # 5, 6
    rf"(?:(?!{VALUE}).)*?(?<![a-z])(?:{OR}|{GUESS}|otherwise){PADDING}",  # 5 in this case, or 6
    r".*[ (](?=\S+ (?:otherwise|is also (?:possible|right|correct)))",  # 5, though 6 is also right
    then=rf"(?={VALUE}|{SPELT}(?! [a-z]))",
)
# Anywhere after the answer, up to the second value.
_SECOND_THOUGHT = any_of(
    rf"[.!?;\n] ?(?:{_HESITATION})(?:[ ,.!]{{1,3}}(?:{_HESITATION})){{0,2}}\.?",  # No, wait: 6
    rf"{IT} (?:could|might|may|should) (?:also )?be|\bbut it(?: is|['’]s)",  # it could be 6
    r"\b(?:the (?:correct|true|actual) (?:value|result)|another possibility) is",
    then=rf"{PADDING}(?={VALUE})",
)
# With nothing else after the answer: `5. 6. 7.`
_LONE_VALUE = re.compile(r"-?\d[\d./]*|\(?[A-J]\)?")


def find_offers(before: str, after: str) -> list[str]:
    """Return the other values in the texts `before` and `after` an answer."""
    sentence = first_sentence(after)
    _, tail = split_unit(sentence)
    offers = [_before(before, sentence), _in_sentence(sentence, tail)]
    offers += _later(tail + after[len(sentence) :])
    return [value for value in offers if value]


def _before(before: str, sentence: str) -> str:
    lead = last_sentence(before)
    for pattern in _BEFORE:
        offer = pattern.search(lead)
        if offer and not _FORMULA.search(lead[: offer.start()]):
            return "" if _is_conversion(offer[0], sentence) else offer["value"]
    return ""


def _in_sentence(sentence: str, tail: str) -> str:
    """`tail` is what follows the answer's unit in `sentence`."""
    offer = _IN_SENTENCE.match(tail)
    other = tail[offer.end() :] if offer else ""
    return "" if _is_conversion(sentence.removesuffix(other), other) else leading_math(other)


def _later(rest: str) -> list[str]:
    pieces = [piece.rstrip(".。") for piece in rest.split() if piece not in (".", "and")]
    if all(_LONE_VALUE.fullmatch(piece) for piece in pieces):
        return pieces
    values = []
    for thought in islice(_SECOND_THOUGHT.finditer(rest), MOST_OFFERS):
        other = first_sentence(rest[thought.end() :])
        value = leading_math(other)
        _, words_after = split_unit(other[len(value) :])
        if not re.match(r" ?(?!too|instead)[a-z]", words_after):  # Not `No 3 points are in line`.
            values.append(value.rstrip("?!"))
    return values


def _is_conversion(one: str, other: str) -> bool:
    """`2 hours, or 120 minutes` is one answer in two units."""
    a, b = measures_in(one), measures_in(other)
    return bool(a and b and a != b)
