"""What the words around an answer do to it.

An answer is the model's commitment. Words veto it only where they plainly govern it (`not 5`,
`5 squared`). A second value that they offer (`5 or 6`) joins it, so that both must be right.
All text here is `spoken`, and in the examples 5 is the answer.
"""

import re
from dataclasses import dataclass, replace
from typing import Self

from rredcot.grading import words
from rredcot.grading.notation import FUNCTIONS
from rredcot.grading.offers import MOST_OFFERS, find_offers
from rredcot.grading.sentences import LETTER, any_of, first_sentence, last_sentence
from rredcot.grading.units import Unit, split_unit
from rredcot.grading.words import BOUND, CONDITION, GUESS, IT, NOT, OR, PADDING, SPELT, WRONG

_FUNCTION = "|".join(FUNCTIONS)
_SIGN = r"(?:[-−+×÷*/^±√<>≠]|\\(?:times|cdot|div|pm|mp|neq?|[lg]t)(?![a-z]))"
_AT_LEAST = r"(?:[≤≥]|\\[lg]e(?:q|qslant)?(?![a-z]))"
_IS = r"(?: is| was| seems| (?:must|may|would) be|['’]s)"
_IS_NOT = r"(?: is not| isn['’]t|['’]s not| cannot be| can['’]t be)"
_IS_WRONG = (
    rf"(?:{_IS} (?:\w+ly |a )?(?:wrong|incorrect|mistake)|{_IS_NOT} (?:right|correct|the answer))"
)

# Each of these vetoes the answer where the text before it ends so.
_WORDS_BEFORE = any_of(
    rf"\b(?<!or )(?<!most )(?:{NOT}|{GUESS}|anything but|instead of|is no){PADDING}",  # is not 5
    rf"\b(?:{words.OPERATION_BEFORE}|\d times|than(?: or equal to)?|between \S+ and) ?",  # twice 5
    rf"(?:^|{IT} (?:is |must be )?)(?:at |just )?(?:{BOUND}) ?",  # it is at least 5
    rf"(?:{IT} (?:might|may|could) be|(?:{GUESS}) {IT} is){PADDING}",  # it might be 5
    rf"\b(?:{CONDITION}) {IT} (?:is|was|were) ?",  # if the answer is 5
    r"(?:(?:not|n['’]t) (?:think|believe|sure)|I doubt)\b[^,;:]*",  # I don't think it is 5
    rf"\b(?:{WRONG}|tempting) (?:answer|value|result)(?: is| would be)?:? ?",  # a wrong answer is 5
    "(?:不是|负|大于|小于) ?",  # Not, minus, above and below, with no space before them
    then="(?:[a-z] ?= ?)?$",
)
_MATH_BEFORE = any_of(
    rf"[^\s=&](?<!nswer) ?{_SIGN}(?<![-=a-z]>)(?<!\*\*)",  # 2 + 5, but no arrow, tag or bold type
    rf"(?:^|[ ,<]|{_AT_LEAST})(?<![-+] )[a-z] ?{_AT_LEAST}",  # x ≥ 5, but a + b ≥ 5 is a minimum
    r"[=&] ?(?:[-−±]|\\pm)|^ ?[-−](?! )",  # x = -5, but no bullet
    r"(?<![\d)}])!=|\\not ?=",  # x != 5, but not 0! = 5
    rf"\\(?:{_FUNCTION}|neg)\b ?\(?|(?:\\[a-z]+|[\^_}}\]])\{{",  # \sqrt{5}
    then=" ?$",
)
# Each of these vetoes the answer where the rest of its sentence starts so.
_MATH_AFTER = any_of(
    rf"(?!\^\{{? ?(?:\\circ|\\prime|th|st|nd|rd)){_SIGN} ?(?:[\d({{\\]|[a-z]\b)",  # 5 + 1, not 5°
    rf"{_AT_LEAST} ?[a-z]\b",  # 5 ≤ x
    rf"\\(?:pi|frac|{_FUNCTION})|\(?(?-i:[a-z])(?:$|[+^,)]| ?[-+] )",  # 5π, 5x, 5(x + 1)
)
_WORDS_AFTER = any_of(
    rf"(?:{words.OPERATION_AFTER}|\w+illions?|below zero|-?ish)\b",  # 5 squared
    r"and a (?:half|third|quarter)|(?:more|less) than (?:\d|that)",  # 5 and a half
    rf"(?:plus|minus|times|over|to|point) (?:[\d\\]|the power|{SPELT})(?! dec| sig)",  # 5 to 7
    rf"(?:{OR})(?:, if| (?!{SPELT})[a-z]{{2,}}(?: [a-z]+)?\W*$)",  # 5 or more
    rf"(?:at least|at most|not|{GUESS}|{WRONG})\W*$|give or take|以上|以下",  # 5 at most
    r".*\?\W{0,3}$",  # Is it 5?
)
_DENIED = re.compile(rf"(?: which)?(?:{_IS_WRONG}| is (?:{WRONG}|too)\b| does not work)")
# Each of these vetoes the answer from anywhere after it.
_RETRACTION = any_of(
    rf"(?:^,|[.!\n]|\b(?:but|wait|no|hmm|actually|think),?) ?(?:this|that|it){_IS_WRONG}",
    rf"\b(?:this|that|my) answer{_IS_WRONG}",
    rf"^\W{{0,4}}(?:but )?(?:this|that) is (?:{WRONG})",  # Later, `this is impossible` is a proof.
    r"\b(?:just kidding|(?:scratch|ignore) that|I made (?:a mistake|an error))",
    r"\bI(?: am|['’]m| was) (?:not sure|unsure|wrong)",
)
# After `Option A gives 9`, "this is wrong" is about that option.
_OTHER_OPTIONS = re.compile(rf"\b(?i:option|choice|statement|proposition|for) {LETTER}|\n{LETTER}")
# What belongs to the answer although it follows the box.
_SCALE = any_of(
    rf"(?:{'|'.join(words.SCALES)})s?(?![a-z米克])|\\?%",  # 5 million
    rf"(?:{'|'.join(words.PARTS)})\b(?:(?<=s)|(?![ -]\w))",  # 5 tenths, but not 5 third graders
)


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
        for size in range(1, MOST_OFFERS):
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
    unit, after_unit = split_unit(sentence, singular=parts == ["1"])
    if is_governed(before) or (not unit and _MATH_AFTER.match(sentence)):
        return None
    for tail in (sentence.lstrip(" ,("), after_unit.lstrip(" ,(")):
        if _WORDS_AFTER.match(tail) or _DENIED.match(f" {tail}"):
            return None
    if _RETRACTION.search(_OTHER_OPTIONS.split(after, maxsplit=1)[0]):
        return None

    offers = find_offers(before, after)
    if len(offers) >= MOST_OFFERS:
        return None
    if len(offers) == 1 and _is_rounding(parts[-1], offers[0], sentence):
        return Claim((*parts[:-1], rf"{parts[-1]} \approx {offers[0]}"), unit)
    return Claim(tuple(parts), unit).offering(*offers)


def is_governed(before: str) -> bool:
    """Say whether the text `before` a value ends in words or a sign that deny or change it."""
    line = before[-50:].rpartition("\n")[2]
    return bool(_WORDS_BEFORE.search(last_sentence(before)) or _MATH_BEFORE.search(line))


def _is_rounding(answer: str, offer: str, sentence: str) -> bool:
    """`5/7, or about 0.71` is one answer, if the comparison finds that it rounds so."""
    is_decimal = re.fullmatch(r"-?\d*\.\d+(?:\\?%)?", offer) and re.search(r"[\\/]", answer)
    return bool(is_decimal or re.search("approx|about|roughly", sentence.partition(offer)[0]))
