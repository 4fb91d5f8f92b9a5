"""Which of the options in a problem's text its reference chooses, and the golds that follow."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from rredcot.grading.listed import Listed
from rredcot.grading.spelling import items, number, spelling

# These are matched against a `spelling`, which has no spaces.
_LEAD = r"(?i:(?:the)?(?:correct|final)?(?:options?|choices?|answers?)(?:is|are)?:?)?"
# `B`, `(B)`, `OptionB`, `ACD` or `CandD`
_LETTERS = re.compile(rf"{_LEAD}((?:\(?[A-H][).:]?(?:,?and|[,;])?)+|\(?[a-h]\)?)")
# `(B)13`, `B:13` or `13(B)`
_LETTER_FIRST = re.compile(
    rf"{_LEAD}(?:\((?P<letter>[A-H])\)[.:,]?|(?P<bare>[A-H])[.:)])(?P<value>.+)", re.S
)
_LETTER_LAST = re.compile(rf"(?P<value>.+?),?\({_LEAD}(?P<letter>[A-H])\)", re.S)
# `x=`, `a_n=` or `f(x)=` before a value
_NAME = re.compile(r"(?:[a-zA-Z]|\\[a-z]+)(?:_\w|_\{\w+\})?(?:\(\w\))?=")
# A solution's "the correct option is **B**", "corresponds to choice (B)" or "B. $\boxed{…}$".
_TYPESET = r"(?:[\s$*:(]|\\\(|\\(?:text|math)\w*\{)*"
_SAID = re.compile(
    r"(?:(?:[Aa]nswer|correct (?:option|choice))(?: is|:)(?: option| choice)?"
    r"|(?:corresponds? to|corresponding to|matches|which is)(?: answer)? (?:option|choice))"
    rf"{_TYPESET}([A-H])(?![\w'(]| [a-z=]|,? ?\$?[A-H]\b)"
    r"|(?:^|\n)[$*(]*([A-H])[.:)][\s$*]*\\boxed"
)
_PRODUCT = re.compile(r"[A-Za-z]{2,6}")
# These ask for a way of writing, so options of one value differ in whether they are right.
_ASKS_FOR_A_FORM = re.compile(r"[Ff]actori[sz]|[Ff]actor(?:ed|ing)|simplest|lowest terms")
_ASKS_ROUGHLY = re.compile(r"closest|nearest|[Aa]pproximat|[Ee]stimat")


@dataclass(frozen=True)
class Choice:
    """`letters` are the right options. `values` are the texts that are as right as they are."""

    letters: str
    values: list[str]
    # The reference gives one option's letter, and a value that is not that option's.
    disagrees: bool = False

    @property
    def golds(self) -> list[str]:
        listed = ", ".join(self.letters)
        # Letters out of order fill several blanks, and keep their commas.
        in_order = list(self.letters) == sorted(self.letters)
        return list(dict.fromkeys([self.letters if in_order else listed, listed, *self.values]))


def choice_of(options: Listed, marked: list[str], solution: str) -> Choice | None:
    """Return the choice that `marked` makes: the boxes of `solution`, or a stated answer.

    That is a letter, a value, or both. Where they name no single option, the solution's words may.
    None means that nothing does.
    """
    read = [_letters_and_value(text, options) for text in dict.fromkeys(marked)]
    named = [letters for letters, _ in read if letters]
    values = [value for _, value in read if value]
    if named:
        letters = named[-1]
        if not set("".join(named)) <= set(letters):
            return None
        # Among `A: B  B: A`, the box `B` may be the value of the option that the words name.
        if len(letters) == 1 and _options_equal_to(letters, options):
            said = _letter_in_words(solution, options)
            letters = said if said in _options_equal_to(letters, options) else letters
    else:
        letters = _only_option_with(values, options) or _letter_in_words(solution, options)
        if not letters:
            return None
    if len(letters) == 1 and _disagree(letters, values, options):
        return Choice(letters, [], disagrees=True)
    own = [options.values[letter] for letter in letters]
    # Several options' texts make one answer only where each is a number.
    if not all(own) or (len(own) > 1 and not _are_numbers(own)):
        return Choice(letters, [])
    candidates = [", ".join(own)]
    if not named and len(values) == 1 and spelling(values[0]) != spelling(own[0]):
        candidates += values  # The solution must pass, by the value as it wrote it.
    return Choice(letters, candidates if _tells_apart(candidates, letters, options) else [])


def value_before_letter(boxes: list[str]) -> str | None:
    """Return `9` for the boxes `9` and `B`, where the problem has lost its options."""
    distinct = list({spelling(box): box for box in boxes}.values())
    if len(distinct) != 2 or _LETTERS.fullmatch(spelling(distinct[0])):
        return None
    value, last = distinct[0], spelling(distinct[1])
    labelled = _LETTER_FIRST.fullmatch(last)
    if re.fullmatch(r"\(?[A-E]\)?", last) or (labelled and _equal(labelled["value"], value)):
        return value
    return None


def _letters_and_value(text: str, options: Listed) -> tuple[str, str]:
    """`(B) 13` gives `("B", "13")`. Either may be empty."""
    written = spelling(text)
    only_letters = _LETTERS.fullmatch(written)
    letters = re.sub("and|[^A-Ha-h]", "", only_letters[1]).upper() if only_letters else ""
    are_labels = len(set(letters) & options.values.keys()) == len(letters) > 0
    # `B` is a label whatever the options hold, while `AB` or `b` may be an option's text.
    if are_labels and len(letters) == 1 and letters in written:
        return letters, ""
    if _options_equal_to(text, options):
        return "", text
    if are_labels:
        return letters, ""
    both = _LETTER_FIRST.fullmatch(written) or _LETTER_LAST.fullmatch(written)
    if both:
        letter = both["letter"] or both["bare"]
        if letter in options.values:
            return letter, both["value"]
    # `\textbf{B}\ 13` and `13, B` have no mark, so the value must bear the letter out.
    for letter, rest in (written[:1], written[1:]), (written[-1:], written[:-1]):
        if letter in options.values and _equal(options.values[letter], rest.strip(",")):
            return letter, rest.strip(",")
    return "", text


def _only_option_with(values: list[str], options: Listed) -> str:
    """Return the letter of the one option that every value gives, or nothing."""
    found = {"".join(_options_equal_to(value, options)) for value in values}
    letters = found.pop() if len(found) == 1 else ""
    return letters if len(letters) == 1 else ""


def _options_equal_to(value: str, options: Listed) -> list[str]:
    """Return their letters. Those with the very same text go before those of the same value."""
    filled = {letter: text for letter, text in options.values.items() if text}
    same_text = [letter for letter, text in filled.items() if spelling(text) == spelling(value)]
    return same_text or [letter for letter, text in filled.items() if _equal(text, value)]


class _Item(NamedTuple):
    """One item of a list. `x = 0.5` has the name `x=` and the value 0.5."""

    name: str
    value: float | str


@lru_cache(maxsize=64)  # Each of a row's options is compared several times.
def _read(text: str) -> list[_Item]:
    found = []
    is_one_number = number(spelling(text)) is not None  # As `1,000` is.
    for item in [spelling(text)] if is_one_number else items(text):
        name = _NAME.match(item)
        rest = item[name.end() :] if name else item
        value = number(rest)
        words = rest.lower() if rest.isalpha() and len(rest) > 3 else rest
        found.append(_Item(name[0] if name else "", words if value is None else value))
    return found


def _same_item(a: _Item, b: _Item) -> bool:
    """`x = 0.5` is `1/2`, but not `y = 0.5`."""
    return a.value == b.value and (a.name == b.name or not a.name or not b.name)


def _equal(a: str, b: str) -> bool:
    """`x=1 or x=2` equals `1, 2`."""
    if spelling(a) == spelling(b):
        return bool(spelling(a))
    xs, ys = _read(a), _read(b)
    return len(xs) == len(ys) > 0 and all(map(_same_item, xs, ys))


def _letter_in_words(solution: str, options: Listed) -> str:
    said = {first or second for first, second in _SAID.findall(solution)}
    return said.pop() if len(said) == 1 and said <= options.values.keys() else ""


def _disagree(letter: str, values: list[str], options: Listed) -> bool:
    own = options.values[letter]
    if not own or not values or any(_equal(own, value) for value in values):
        return False
    if _options_equal_to(values[-1], options):
        return True
    listed, found = number(spelling(own)), number(spelling(values[-1]))
    if listed is None or found is None or _ASKS_ROUGHLY.search(options.stem):
        return False
    is_rounded = "." in own + values[-1] and math.isclose(listed, found, rel_tol=0.01)
    return not is_rounded


def _are_numbers(texts: Iterable[str]) -> bool:
    return all(number(spelling(text)) is not None for text in texts)


def _tells_apart(values: list[str], letters: str, options: Listed) -> bool:
    """Say whether `values` can be golds, with no wrong option or letter passing for them."""
    if _ASKS_FOR_A_FORM.search(options.stem) and not _are_numbers(options.values.values()):
        return False
    wrong = {letter: text for letter, text in options.values.items() if letter not in letters}
    for value in values:
        if spelling(value).strip("()") in wrong:  # As in `A: B  B: C  C: A`.
            return False
        if any(_may_pass_for(text, value) for text in wrong.values() if text):
            return False
    return True


def _may_pass_for(a: str, b: str) -> bool:
    r"""A verifier takes `2, 1` and `\{1, 2\}` for `1, 2`, and `BAC` for the product `ABC`."""
    first, second = spelling(a), spelling(b)
    if _PRODUCT.fullmatch(first) and sorted(first) == sorted(second):
        return True
    if first.strip("()") == second or second.strip("()") == first:
        return True
    xs, ys = _members(a), _members(b)
    return len(xs) == len(ys) and all(any(_same_item(x, y) for y in ys) for x in xs)


def _members(text: str) -> list[_Item]:
    return _read(text.replace(r"\{", "").replace(r"\}", ""))
