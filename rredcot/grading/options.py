"""Multiple choice: the options that a problem lists, and which of them an answer chooses."""

import re
from collections.abc import Iterable
from fractions import Fraction
from functools import lru_cache
from string import ascii_uppercase
from typing import NamedTuple

from rredcot.grading import words
from rredcot.grading.compare import fraction, plainly_same, split_unit
from rredcot.grading.grammar import read, read_measured
from rredcot.grading.notation import (
    SPACE,
    STYLE,
    UPRIGHT,
    normal_form,
    plain_unicode,
    spaced_out,
    split_list,
    tokenise,
)

# These patterns run outside the deadline, so their input is bounded.
_LONGEST_PROBLEM = 50_000
_LONGEST_OPTION = 2000

# In a problem: an option's mark, without the typesetting before its letter.
_MARK = re.compile(
    r"""
    (?<![A-Za-z_^\\']) (?:(?<!\d)|(?=[A-Z][\uff0e、]))                 # Chinese needs no spaces.
    (?: (?P<bracket> [(\[\uff08] \s* (?:\\(?:text|math)\w*\s*\{|\$)? ) | (?<![(\uff08]) )
    (?P<letter>[A-Za-h])
    (?(bracket) [}$ ]* [)\]\uff09] \]? (?:[.:](?!\d))?                 # (A)  [A]  (\text{A})
      | [}$*]* [ ]?
        (?P<sign>[.:)\uff0e\uff1a\uff09、] | (?<=\n[A-Z][ ])(?=[$\d]))  # A.  A:  A)  $A$:  A 5
    )
    """,
    re.VERBOSE,
)
# What may stand before the first mark of a line: `- **`, `$\textbf{`.
_LINE_START = re.compile(r"(?m:^)(?:[\s$*{-]|\\+[(\[]|\\[a-z]+\s*\{)*\Z")
_NO_TEXT = re.compile(r"\\q?quad|\\item\[?|\\hspace\{[^{}]*\}|&nbsp;|[\xa0\u3000]")
_LINE_BREAK = re.compile(r"<br\s*/?>|\[asy\](?s:.*?)(?:\[/asy\]|\Z)")
# "the points A: (0, 1), B: …" and "cuts it at A. …" name points.
_BEFORE_A_POINT = re.compile(r"\b(?:points|vertices|at|with|through|and)[ $:]*\Z", re.I)
# A clause that asks for something, which "impossible to determine" does not; or a blank.
_TASK = re.compile(
    r"(?:^\W{0,9}|[.,;]\W{1,9}|\bthen )(?:find|calculate|compute|determine|evaluate|solve|prove"
    r"|show)\b|\?|_\\?_",
    re.I | re.M,
)
_CHOOSING = re.compile(r"\b(?:which|among|choose|select|options?|choices?)\b|\([\s\\$]*\)", re.I)
# Where the last option ends, if the problem goes on.
_END_OF_LIST = re.compile(r"\n\s*\n|!\[|\(Note\b|\\end\{(?:align|enum|item|tabular)")
# `$`, `**`, and `\(` and `\[` with one backslash or two.
_DELIMITER = re.compile(r"(?<!\\)\$|\*\*|\\\\?[()]|(?<!\\)\\[][]")
# What is left of the `\textbf{…}` around this mark, and around the next.
_UNPAIRED_BRACES = re.compile(
    r"\A((?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*+)\}|(?:\\[a-z]+\s*)?(?<!\\)\{[\s(]*\Z"
)
# The full stop of `\right.` is no punctuation.
_EDGES = re.compile(
    r"\A(?:[\s~:&]|\\[ ,;:!])+|(?:[\s~,;&\\。\uff0e\uff0c\uff1b]|(?<!\\right)\.|\n\s*-)+\Z"
)

# In an answer: the letter that labels its value.
_GAP = rf"(?:[\s$*]|{SPACE})"
_BEFORE_LETTER = (
    rf"(?:{_GAP}|(?:{UPRIGHT}|{STYLE}) ?\{{|\\left|\(){{0,9}}(?i:(?:option|choice|answer:?) )?\(?"
)
_LABEL_FIRST = re.compile(
    rf"{_BEFORE_LETTER}(?P<letter>[A-J])"
    r"(?:[ }*]{0,3}(?:\\right)?\)[ }*]{0,3}[.:]?"  # (B) 12
    r"|[ }*]{0,3}[.:](?![A-Z])\**"  # B: 12, but A:B is a ratio
    rf"|(?:{_GAP}|\}}){{1,5}}(?=[(\d]))"  # \text{B } 12
    r"(?![+^_/=]|\\cdot)"  # Not (A)^2
)
_LABEL_LAST = re.compile(rf"{_GAP}{_BEFORE_LETTER}(?P<letter>[A-J])\}}?\)[}}*]*\s*$")  # 12 (B)
_FONT_BRACE = re.compile(r"\\[a-z]+ ?\{|\}")
# What shows that the text beside a letter is not just that option's value.
_HEDGE = re.compile(
    rf"\b(?i:{words.GUESS}|{words.OR}|wrong|incorrect|answer|option|be (?:right|correct|it))\b"
    r"|^(?:is|and|but|if|unless|not|never|\w+n't)\b"
    r"|(?:^|[-,;/(] |\band )[A-J] (?:[-.,:;)]|$)"  # Not the A of `A \cap B`
    r"|^[A-J] [A-J]\b|\d [A-J] [.:)] .|(?:^|\W )(?:\( )?[a-j] \)"
)
# Statements chosen by number: `①③`, or `(1)(3)`, which is no product here.
_NUMBERED = re.compile(r"[①-⑨]|textcircled|^(?:\(\d\),? ?){1,9}$")

# In a solution: "the correct option is **B**", "corresponds to choice (B)" or "B. $\boxed{…}$".
_SAID = re.compile(
    r"(?:(?:[Aa]nswer|correct (?:option|choice))(?: is|:)(?: option| choice)?"
    r"|(?:corresponds? to|corresponding to|matches|which is)(?: answer)? (?:option|choice))"
    r"(?:[\s$*:(]|\\\(|\\(?:text|math)\w*\{)*([A-J])(?![\w'(]| [a-z=]|,? ?\$?[A-J]\b)"
    r"|(?:^|\n)[$*(]*([A-J])[.:)][\s$*]*\\boxed"
)
# These ask for a way of writing, so options of one value differ in whether they are right.
_ASKS_FOR_A_FORM = re.compile(r"[Ff]actori[sz]|[Ff]actor(?:ed|ing)|simplest|lowest terms")
_ASKS_ROUGHLY = re.compile(r"closest|nearest|[Aa]pproximat|[Ee]stimat")


class Options(NamedTuple):
    """`values` has each option's text by its capital letter. `stem` is the text before them."""

    stem: str
    values: dict[str, str]

    def matching(self, value: str) -> list[str]:
        """Return the letters of the options with this very text, or else with the same value."""
        listed = self.values.items()
        same_text = [
            key for key, text in listed if text and normal_form(text) == normal_form(value)
        ]
        return same_text or [key for key, text in listed if plainly_same(text, value)]


class Option(NamedTuple):
    """What an answer says of an option: its letter, its value, or both."""

    letter: str | None
    value: str | None


class Choice(NamedTuple):
    """`golds` are the right options' `letters`, and the texts that are as right as they are."""

    letters: str
    golds: list[str]
    # The reference gives one option's letter, and a value that is not that option's.
    disagrees: bool


@lru_cache(maxsize=64)  # The rollouts of a group share their problem.
def listed_options(problem: str) -> Options | None:
    """Return the options A, B, C, … that `problem` lists, or None if it has none."""
    text = _NO_TEXT.sub(" ", _LINE_BREAK.sub("\n", problem[-_LONGEST_PROBLEM:]))
    marks = _longest_list(text)
    if len(marks) < 2:
        return None
    ends = [mark.start() for mark in marks[1:]] + [len(text)]
    texts = [text[mark.end() : end] for mark, end in zip(marks, ends, strict=True)]
    stem, rest = text[: marks[0].start()], texts[-1]
    texts[-1] = _last_option(texts)
    # Items that ask are the parts of a problem. Items before its only question are its data.
    are_parts = any(map(_TASK.search, texts))
    are_data = _TASK.search(rest) and not _TASK.search(stem)
    closes_problem = text.endswith(f"\n{marks[-1]['letter']}. {texts[-1]}")
    if (are_parts or are_data) and not (closes_problem or _CHOOSING.search(stem + rest)):
        return None
    return Options(stem, dict(zip(ascii_uppercase, map(_option_text, texts), strict=False)))


def choice_of(options: Options, marked: list[str], solution: str = "") -> Choice | None:
    """Return the choice that `marked` makes: the boxes of `solution`, or a stated answer.

    That is a letter, a value, or both. Where they name no single option, the solution's words may.
    None means that nothing does.
    """
    parts = [_letters_and_value(text, options) for text in dict.fromkeys(marked)]
    named = [letters for letters, _ in parts if letters]
    values = [value for _, value in parts if value]
    said = _only(options.values.keys() & map("".join, _SAID.findall(solution)))
    if named:
        # Among `A: B  B: A`, the box `B` may be the value of the option that the words name.
        letters = said if said in options.matching(named[-1]) else named[-1]
    else:
        # `|w| = 3` chooses the option 3.
        found = [options.matching(v) or options.matching(v.rpartition("=")[2]) for v in values]
        letters = _only(map(_only, found)) or said
    if not letters or not set("".join(named[:-1])) <= set(letters):
        return None
    disagrees = bool(named and values) and _disagrees(letters, values[-1], options)
    listed = ", ".join(letters)
    # Letters out of order fill several blanks, and keep their commas.
    golds = [letters if _increases(letters) else listed, listed]
    if not disagrees:
        golds += _right_texts(letters, [] if named else values, options)
    return Choice(letters, list(dict.fromkeys(golds)), disagrees)


def right_and_wrong(problem: str, golds: list[str]) -> tuple[list[str], list[str]]:
    """Return `golds` with the letters and texts of the options they choose, and the other texts."""
    options = listed_options(problem)
    if not options:
        return golds, []
    right, wrong = list(golds), dict(options.values)
    for choice in filter(None, (choice_of(options, [gold]) for gold in golds)):
        right += choice.golds
        own = [wrong.pop(letter, "") for letter in choice.letters]
        # A text that is itself a letter would be taken for another option's label.
        if len(own) == 1 and split_option(own[0]).value:
            right += own
    if wrong == options.values:  # The golds choose nothing, so no option is known to be wrong.
        return golds, []
    return list(dict.fromkeys(right)), list(wrong.values())


@lru_cache(maxsize=256)
def split_option(answer: str) -> Option:
    """Take the letter out of `B`, `(B) 12`, `12 (B)` or `12, B`. Any other answer is all value."""
    whole = _labelled(answer)
    if whole.letter or len(answer) > _LONGEST_OPTION:
        return whole
    members = [_labelled(member) for member in split_list(answer)]
    letter = _only(member.letter for member in members if member.letter)
    value = ", ".join(member.value for member in members if member.value)
    return Option(letter, value or None) if letter else whole


def is_letter(answer: str) -> bool:
    """Say whether `answer` is an option's letter and nothing else."""
    return split_option(answer).value is None


def gold_option(gold: str) -> Option:
    """Like `split_option`, but the golds `B, 12` and `A: B` have two parts, and both are wanted."""
    option = _labelled(gold)
    return Option(None, gold) if hedges(option) else option


def has_letters(gold: str) -> bool:
    """Say whether `gold` chooses by letter, as `B`, `B: 12` and `ACD` do."""
    return bool(split_option(gold).letter) or _selection(gold).isalpha()


def hedges(option: Option) -> bool:
    """Say whether the value beside a letter doubts it or names another option."""
    return bool(_HEDGE.search(spaced_out(tokenise(option.value or ""))))


def same_selection(gold: str, given: str) -> bool | None:
    """Compare with a gold such as `ACD`, `A, C` or `①③`. Return None if it is no selection."""
    wanted, chosen = _selection(gold), _selection(given)
    if wanted.isdigit():
        is_numbered = _NUMBERED.search(gold.strip(" $")) and _increases(wanted)
        return sorted(chosen) == list(wanted) if is_numbered else None
    if len(wanted) < 2:
        return None
    if not chosen:
        return False if re.search(rf"\b(?:{words.OR})\b", given) else None
    if len(wanted) == 2 and wanted in gold and chosen in given:
        return sorted(chosen) == sorted(wanted)  # The segment AB is also BA.
    # `BAC` and `B, B, C` are orderings, and so may be `ABC`, which leaves no letter out.
    is_ordering = not _increases(wanted) or (len(wanted) > 2 and "ABCDEF".startswith(wanted))
    return chosen == wanted if is_ordering else sorted(chosen) == list(wanted)


def _longest_list(text: str) -> list[re.Match[str]]:
    """Return the marks of the options. Of lists as long, one with a line for each is the surest."""
    on_own_line = []
    by_style: dict[tuple[bool, str], list[re.Match[str]]] = {}
    for mark in _MARK.finditer(text):
        is_capital = mark["letter"].isupper()
        sign = plain_unicode(mark["sign"] or "()").replace("、", ".")
        by_style.setdefault((is_capital, sign), []).append(mark)
        if is_capital and _LINE_START.search(text, max(mark.start() - 40, 0), mark.start()):
            on_own_line.append(mark)
    lists = [_in_order(on_own_line)]
    for (is_capital, sign), marks in by_style.items():
        found = _in_order(marks)
        # Two capitals with full stops may end sentences, and (a), (b), (c) are mostly parts.
        shortest = 3 if is_capital else 4
        is_list = len(found) >= shortest and not _BEFORE_A_POINT.search(text, 0, found[0].start())
        if is_list or (is_capital and sign == "()"):
            lists.append(found)
    return max(lists, key=len)


def _in_order(marks: list[re.Match[str]]) -> list[re.Match[str]]:
    """Return the longest run A, B, C, … among `marks`, and of those as long, the last."""
    runs: list[list[re.Match[str]]] = [[]]
    for mark in marks:
        place = ascii_uppercase.index(mark["letter"].upper())
        if place == 0:
            runs.append([])
        if place == len(runs[-1]):
            runs[-1].append(mark)
    return max(reversed(runs), key=len)


def _last_option(texts: list[str]) -> str:
    """Cut off what follows the list: a figure, a note or a closing question."""
    last = _END_OF_LIST.split(texts[-1].lstrip(), maxsplit=1)[0]
    if any("\n" in _option_text(text) for text in texts[:-1]):
        return last
    return next(filter(_option_text, last.split("\n")), "")


def _option_text(text: str) -> str:
    r"""Return an option as it would stand in a box: `}\ $5$, \textbf{` gives `5`."""
    if len(text) > _LONGEST_OPTION:
        return ""
    if r"\\(" in text:  # Such rows double the backslashes of some commands too.
        text = re.sub(r"\\\\(?=[a-z]{2})", r"\\", text)
    if text.count("$") > 1:  # Inside `$`, `\[1, 2\]` is an interval escaped for Markdown.
        text = re.sub(r"\\([][])", r"\1", text)
    text = _DELIMITER.sub("", text).replace(r"\_", "_").replace(r"\textdollar", r"\$")
    text = _EDGES.sub("", _UNPAIRED_BRACES.sub(r"\1", text))
    return re.sub(r"\A\\boxed\{(.*)\}\Z", r"\1", text)


def _letters_and_value(text: str, options: Options) -> tuple[str, str | None]:
    """`(B) 13` gives `("B", "13")`. Either may be missing."""
    letter, value = split_option(text)
    # `B` is a label whatever the options hold, while `AB` or `b` may be an option's text.
    if not (letter and value is None) and options.matching(text):
        return "", text
    if letter and letter in options.values:
        return letter, value
    letters = text.upper() if len(text) == 1 else _selection(text)
    are_labels = len(options.values.keys() & letters) == len(letters) > 0
    return (letters, None) if are_labels else ("", text)


def _disagrees(letters: str, value: str, options: Options) -> bool:
    """Say whether `value` is another option's, or a number that is not nearly this option's."""
    own, matching = options.values.get(letters), options.matching(value)
    if not own or matching:
        return bool(own) and letters not in matching
    listed, found = _number(own), _number(value)
    if listed is None or found is None or _ASKS_ROUGHLY.search(options.stem):
        return False
    return not ("." in own + value and abs(listed - found) <= abs(listed) / 100)


def _right_texts(letters: str, boxed: list[str], options: Options) -> list[str]:
    """Return the golds that give the options' value, or none if a wrong option would pass."""
    own = [options.values[letter] for letter in letters]
    # Several options' texts make one answer only where each is a number.
    if not all(own) or (len(own) > 1 and None in map(_number, own)):
        return []
    if _ASKS_FOR_A_FORM.search(options.stem) and None in map(_number, options.values.values()):
        return []
    texts = [", ".join(own)]
    if len(boxed) == 1 and normal_form(boxed[0]) != normal_form(own[0]).removeprefix(r"\$"):
        texts += boxed  # The solution must pass, by the value as it wrote it.
    # A wrong option's letter is a rival too, since an option's text may be a letter.
    rivals = [each for pair in options.values.items() if pair[0] not in letters for each in pair]
    return [] if any(plainly_same(text, rival) for text in texts for rival in rivals) else texts


def _labelled(text: str) -> Option:
    """Take the letter out of `B`, `(B) 12` or `12 (B)`."""
    if len(text) > _LONGEST_OPTION:
        return Option(None, text)
    tree = read(text)
    if tree[0] == "symbol" and (
        re.fullmatch("[A-J]", tree[1]) or re.fullmatch(r"\([a-j]\)", normal_form(text))
    ):
        return Option(tree[1].upper(), None)
    plain = plain_unicode(text)
    label = _LABEL_FIRST.match(plain) or _LABEL_LAST.search(plain)
    if not label:
        return Option(None, text)
    # The label's fonts stay, since one may go on over the value: `\text{B: Paris}`.
    value = plain[: label.start()] + "".join(_FONT_BRACE.findall(label[0])) + plain[label.end() :]
    return Option(label["letter"], value.strip() if tokenise(value) else None)


def _selection(answer: str) -> str:
    """`(A) and (C)` gives `AC`, and `①③` gives `13`. What is no list of labels gives nothing."""
    text = spaced_out(tokenise(answer.replace(r"\textcircled", ",")))
    text = re.sub(r"\b([Tt]rue|[Ff]alse)\b", lambda word: word[0][0].upper(), text)
    text = re.sub(r"\b(?:and|(?i:options?|choices?))\b|\\[{}]|[,;&(){}]", " ", text)
    return text.replace(" ", "") if re.fullmatch(r"[A-JT ]+|(?: *\d(?!\d))+ *", text) else ""


def _increases(labels: str) -> bool:
    return list(labels) == sorted(set(labels))


def _number(text: str) -> Fraction | None:
    return fraction(split_unit(read_measured(text.replace(r"\%", "")))[1])


def _only(found: Iterable[str]) -> str:
    """Return the one text in `found`, or nothing if it has several that differ."""
    distinct = set(found)
    return distinct.pop() if len(distinct) == 1 else ""
