"""What the words around an answer do to it.

An answer is the model's commitment. Words veto it only where they plainly govern it (`not 5`,
`5 squared`). A second value that they offer (`5 or 6`) joins it, so that both must be right.
All text here is `spoken`, and in the examples 5 is the answer.
"""

import re
from dataclasses import dataclass, replace
from itertools import islice
from typing import Self

from rredcot.grading import words
from rredcot.grading.notation import FUNCTIONS
from rredcot.grading.sentences import first_sentence, last_sentence, leading_math
from rredcot.grading.units import Unit, measures_in, split_unit
from rredcot.grading.words import BOUND, CONDITION, FILLER, GUESS, NOT, OR, WRONG

_MOST_OFFERS = 8

# Pieces of the patterns below. `VALUE` is how a second value starts.
LETTER = r"\(? ?(?-i:[A-J])\b(?!')"
VALUE = rf"[-−+(\[.]{{0,2}}\d|\\(?:[dt]?frac|sqrt|pi|[{{$])|[a-z] ?[=<>]|{LETTER}(?! [a-z]{{2}})"
_BARE = r"(?:(?=[^\s=]*\d)(?:[^\s=]|(?<=\d) (?=\d{3}))*[^\s=,]|\(?[A-J]\)?)"  # 1/2, 1 000, (B)
_SPELT = rf"(?:{'|'.join(words.NUMBERS)})\b"
_SIGN = r"(?:[-−+×÷*/^±√<>≠]|\\(?:times|cdot|div|pm|mp|neq?|[lg]t)(?![a-z]))"
_AT_LEAST = r"(?:[≤≥]|\\[lg]e(?:q|qslant)?(?![a-z]))"
_IT = r"\b(?:it|the (?:\w{1,9} )?(?:answer|result|value))"
_PAD = rf"(?:[ ,:]{{1,3}}(?:{FILLER}|{GUESS}|be|it is|it['’]s|really|also|even)){{0,5}}[ ,:]{{0,3}}"
_IS_WRONG = (
    r"(?:(?: is| was| seems| (?:must|may|would) be|['’]s) (?:\w+ly )?(?:wrong|incorrect|a mistake)"
    r"| (?:is|ca)(?:n['’]t|n?not| not) (?:be )?(?:right|correct|it|the \w* ?answer))\b"
)


def _any_of(*patterns: str, then: str = "") -> re.Pattern[str]:
    return re.compile(f"(?:{'|'.join(patterns)}){then}", re.I)


_WORDS_BEFORE = _any_of(
    rf"(?<![a-z])(?<!or )(?:{NOT}|{GUESS}|anything but|instead of){_PAD}",  # cannot be 5
    rf"(?<![a-z])(?:{words.OPERATION_BEFORE}|\d times|than|between \S+ and) ?",  # twice 5
    rf"(?:^|{_IT} (?:is|must be) )(?:at |just )?(?:{BOUND}) ?",  # it is at least 5
    rf"{_IT} (?:might|may|could) be{_PAD}",  # it might be 5
    rf"\b(?:{CONDITION}) {_IT} (?:is|was|were) ?",  # if the answer is 5
    r"(?:(?:not|n['’]t) (?:think|believe|sure)|I doubt)\b[^,;:]*",  # I don't think it is 5
    rf"\b(?:{WRONG}|tempting) (?:answer|value|result)(?: is| would be)?:? ?",  # a wrong answer is 5
    then="(?:[a-z] ?= ?)?$",
)
_MATH_BEFORE = _any_of(
    rf"[^\s=&](?<!nswer) ?{_SIGN}(?<![-=a-z]>)(?<!\*\*)",  # 2 + 5, but no arrow, tag or bold type
    rf"(?:^|[ ,<]|{_AT_LEAST})(?<![-+] )[a-z] ?{_AT_LEAST}",  # x ≥ 5, but a + b ≥ 5 is a minimum
    r"[=&] ?(?:[-−±]|\\pm)|^ ?[-−](?! )|(?<![\d)}])!=|\\not ?=",  # x = -5, but no bullet
    rf"\\(?:{'|'.join(FUNCTIONS)}|neg)\b ?\(?|(?:\\[a-z]+|[\^_}}\]])\{{",  # \sqrt{5}
    then=" ?$",
)
_MATH_AFTER = _any_of(
    rf"(?!\^\{{? ?(?:\\circ|\\prime|th|st|nd|rd)){_SIGN} ?(?:[\d({{\\]|[a-z]\b)",  # 5 + 1, not 5°
    r"\\(?:pi|sqrt|frac)|\(?(?-i:[a-z])(?:$|[+^,)]| ?[-+] )",  # 5π, 5x, 5(x + 1)
)
_WORDS_AFTER = _any_of(
    rf"[ ,(]*(?:{words.OPERATION_AFTER}|\w+illions?|and a half|below zero|-?ish)\b",  # 5 squared
    rf" (?:plus|minus|times|over|to|through|point) (?:[\d\\]|the power|itself|{_SPELT})",  # 5 to 7
    rf"[ ,(]*(?:{OR}) (?!{_SPELT})[a-z]{{2,}}(?: [a-z]+)?\W*$",  # 5 or more
    rf"[ ,(]*(?:(?:at least|at most|not|{GUESS}|{WRONG})\W*$|give or take|以上|以下)",  # 5 at most
    rf"(?: ?,? which)?(?:{_IS_WRONG}| is (?:{WRONG}|too)\b)",  # 5 is wrong
    r".*\?\W{0,3}$",  # Is it 5?
)
_RETRACTION = _any_of(
    rf"(?:^,|[.!\n]|\b(?:but|wait|no|hmm|actually|think),?) ?(?:this|that|it){_IS_WRONG}",
    rf"\b(?:this|that|my) answer{_IS_WRONG}",
    rf"^\W{{0,4}}(?:but )?(?:this|that) is (?:{WRONG})",  # Later, `this is impossible` is a proof.
    r"\b(?:just kidding|(?:scratch|ignore) that|I(?: am|['’]m| was) (?:not sure|unsure|wrong))",
)
# After `Option A gives 9`, "this is wrong" is about that option.
_OTHER_OPTIONS = re.compile(rf"\b(?i:option|choice|statement|proposition|for) {LETTER}|\n{LETTER}")
_SCALE = re.compile(rf"(?:{'|'.join(words.SCALES | words.PARTS)})s?(?![-a-z米克])")  # 5 million

# These two end where a second value starts: in the answer's own sentence, and anywhere after it.
_OFFER = _any_of(
    r"\W{0,3}?(?:[,;/&]|and|(?:though|but)(?=.* (?:also|too)\b)|\((?=[^a-z]*\))) ?",  # 5, 6
    rf"(?:(?!{VALUE}).)*?(?<![a-z])(?:{OR}|{GUESS}|otherwise){_PAD}",  # 5 in this case, or 6
    r".* (?=\S+ otherwise)",  # 5 if n is even, and 6 otherwise
    then=rf"(?={VALUE}|{_SPELT}(?! [a-z]))",
)
_SECOND_THOUGHT = _any_of(
    rf"[.!?;\n] ?(?:{OR}|{GUESS}|alternatively|actually|no|wait|sorry|correction|I mean)",  # No, 6
    rf"{_IT} (?:could|might|may|should) (?:also )?be|\bbut it(?: is|['’]s)",  # it could be 6
    r"\b(?:the (?:correct|true|actual) (?:value|result)|another possibility) is",
    then=rf"\b{_PAD}(?={VALUE})",
)
_ONLY_VALUES = re.compile(
    r"(?:[.\n ]{1,3}(?:and )?(?:[-\d./]{0,20}\d|\(?[A-J]\)?)){1,50}[.。\s]*"
)  # 5. 6.
# These capture a second value that stands before the answer.
_OFFERS_BEFORE = [
    re.compile(rf"(?<!\S)(?P<value>{_BARE})( \w+)?,? \(?(?:{OR}){_PAD}$"),  # 6 or
    re.compile(r"(?<![^ ,])(?<![-+] )([a-z]) ?= ?(?P<value>\S+?),? or \1 ?=$"),  # x = 6 or x =
    re.compile(rf"(?:^|is |are |: )(?P<value>(?:{_BARE}, )*{_BARE})(?:, and|,| and)$"),  # 3, 4,
]


@dataclass(frozen=True)
class Claim:
    """An answer's `parts`, the `unit` written after them, and the other values that it `offers`."""

    parts: tuple[str, ...]
    unit: Unit = ()
    offers: tuple[str, ...] = ()

    @property
    def answer(self) -> str:
        """All as one list. `B, B, C` keeps its repeats, but `2, 3, 2, 3` only says it again."""
        values = [*self.parts, *self.offers]
        members = ", ".join(values).split(", ")
        for size in range(1, _MOST_OFFERS):
            if len(values) > 1 and members == members[:size] * (len(members) // size):
                return ", ".join(members[:size])
        return ", ".join(values)

    def offering(self, *values: str) -> Self:
        offers = dict.fromkeys([*self.offers, *values])
        return replace(self, offers=tuple(v for v in offers if v and v not in self.parts))


def weigh(before: str, parts: list[str], after: str) -> Claim | None:
    """Return what `parts` claim between the texts `before` and `after`, or None if vetoed."""
    after = after.lstrip(" }*")
    scale = _SCALE.match(after)
    if scale:
        parts, after = [*parts[:-1], f"{parts[-1]} {scale[0]}"], after[scale.end() :].lstrip()
    sentence = first_sentence(after)
    unit, tail = split_unit(sentence, singular=parts == ["1"])
    if is_governed(before) or (not unit and _MATH_AFTER.match(sentence)):
        return None
    if _WORDS_AFTER.match(f" {sentence}") or _WORDS_AFTER.match(f" {tail.lstrip()}"):
        return None
    if _RETRACTION.search(_OTHER_OPTIONS.split(after, maxsplit=1)[0]):
        return None

    offers = _offers_before(before, sentence) + _offers_after(
        sentence, tail, after[len(sentence) :]
    )
    if len(offers) >= _MOST_OFFERS:
        return None
    if len(offers) == 1 and _is_rounding(parts[-1], offers[0], sentence):
        return Claim((*parts[:-1], rf"{parts[-1]} \approx {offers[0]}"), unit)
    return Claim(tuple(parts), unit).offering(*offers)


def is_governed(before: str) -> bool:
    """Say whether the text `before` a value ends in words or a sign that deny or change it."""
    line = before[-50:].rpartition("\n")[2]
    return bool(_WORDS_BEFORE.search(last_sentence(before)) or _MATH_BEFORE.search(line))


def _offers_before(before: str, sentence: str) -> list[str]:
    for pattern in _OFFERS_BEFORE:
        offer = pattern.search(last_sentence(before))
        if offer and not _is_conversion(offer[0], sentence):
            return [offer["value"]]
    return []


def _offers_after(sentence: str, tail: str, later: str) -> list[str]:
    """`tail` is the rest of the answer's `sentence` after its unit, and `later` follows that."""
    offers = []
    offer = _OFFER.match(tail)
    if offer:
        other = tail[offer.end() :]
        if not _is_conversion(sentence.removesuffix(other), other):
            offers.append(leading_math(other))
    rest = tail + later
    for thought in islice(_SECOND_THOUGHT.finditer(rest), _MOST_OFFERS):
        offers.append(leading_math(rest[thought.end() :]))
    if _ONLY_VALUES.fullmatch(rest):
        offers += [value.strip(".。") for value in rest.split() if value != "and"]
    return [value for value in offers if value]


def _is_conversion(one: str, other: str) -> bool:
    """`2 hours, or 120 minutes` is one answer in two units."""
    a, b = measures_in(one), measures_in(other)
    return bool(a and b and a != b)


def _is_rounding(answer: str, offer: str, sentence: str) -> bool:
    """`5/7, or about 0.71` is one answer, if the comparison finds that it rounds so."""
    is_decimal = re.fullmatch(r"-?\d*\.\d+(?:\\?%)?", offer) and re.search(r"[\\/]", answer)
    return bool(is_decimal or re.search("approx|about|roughly", sentence.partition(offer)[0]))
