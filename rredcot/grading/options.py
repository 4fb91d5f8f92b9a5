"""Answers to multiple-choice questions: a letter, its value, both, or a selection of several."""

import re
from typing import NamedTuple

from rredcot.grading import words
from rredcot.grading.chosen import choice_of as choice_of
from rredcot.grading.grammar import read
from rredcot.grading.listed import listed_options as listed_options
from rredcot.grading.notation import SPACE, STYLE, UPRIGHT, plain_unicode, tokenise

_LONGEST = 2000
_GAP = rf"(?:\s|\$|{SPACE})"
_OPENING = rf"(?:{_GAP}|(?:{UPRIGHT}|{STYLE}) ?\{{|\\left|\(){{0,9}}(?i:(?:option|choice) )?\(?"
_AFTER_LETTER = (
    r"[ }]{0,3}(?:\\right)?\)[ }]{0,3}[.:]?"  # (B) 12
    r"|[ }]{0,3}[.:](?![A-Z])"  # B: 12, but A:B is a ratio
    rf"|(?:{_GAP}|\}}){{1,5}}(?=\(?\d)"  # \text{B } 12
)
_LABEL_FIRST = re.compile(
    rf"(?P<label>{_OPENING}(?P<letter>[A-J])(?:{_AFTER_LETTER}))(?![+^_/=]|\\cdot)"  # Not (A)^2
)
# `12 \text{ (B)}`
_LABEL_LAST = re.compile(rf"{_GAP}(?P<label>{_OPENING}(?P<letter>[A-J])\}}?\)\}}?)\s*$")
# What shows that the text beside a letter is not just that option's value.
_HEDGE = re.compile(
    rf"\b(?i:{words.GUESS}|wrong|incorrect|answer|option|be (?:right|correct|it))\b"
    r"|^(?:is|and|but|if|unless|not|never|\w+n't)\b"
    rf"|(?:^|[-,;/(] |\b(?:{words.OR}|and) )[A-J](?: [-.,:;)]|$)"  # Not the A of `A \cap B`
    r"|^[A-J] [A-J]\b|\d [A-J] [.:)] .|(?:^|\W )(?:\( )?[a-j] \)"
)
# Statements chosen by number: `①③`, or `(1)(3)`, which is no product here.
_NUMBERED = re.compile(r"[①-⑨]|textcircled|^(?:\(\d\),? ?){1,9}$")


class Option(NamedTuple):
    """`is_labelled` says that the letter is written as the value's label: `B: 12`, not `B, 12`."""

    letter: str | None
    value: str | None
    is_labelled: bool = False


def split(answer: str) -> Option:
    """Take the letter out of `B`, `(B) 12`, `12 (B)` or `12, B`. Any other answer is all value."""
    if len(answer) > _LONGEST:
        return Option(None, answer)
    members = [_split_member(member) for member in _members(plain_unicode(answer))]
    letters = {member.letter for member in members if member.letter}
    if len(letters) != 1:
        return _split_member(plain_unicode(answer)) if letters else Option(None, answer)
    value = ",".join(member.value for member in members if member.value)
    return Option(letters.pop(), value or None, members[0].is_labelled)


split_option = split


def of_gold(gold: str) -> Option:
    """Like `split`, but the golds `B, 12` and `A: B` have two parts, and both are wanted."""
    option = split(gold)
    is_one_option = option.value is None or (option.is_labelled and not hedges(option))
    return option if is_one_option else Option(None, gold)


def hedges(option: Option) -> bool:
    """Say whether the value beside a letter doubts it or names another option."""
    text = " ".join(token.text for token in tokenise(option.value or ""))
    two_values = option.is_labelled and re.search(rf"\b(?:{words.OR})\b", text)
    return bool(two_values or _HEDGE.search(text))


def same_selection(gold: str, given: str) -> bool | None:
    """Compare with a gold such as `ACD`, `A, C` or `①③`. Return None if it is no selection."""
    wanted, chosen = _selection(gold), _selection(given)
    if wanted.isdigit():
        if _NUMBERED.search(gold.strip(" $")) and _increases(wanted):
            return sorted(chosen) == list(wanted)
        return None
    if len(wanted) < 2:
        return None
    if not chosen:
        return False if re.search(rf"\b(?:{words.OR})\b", given) else None
    if len(wanted) == 2 and wanted in gold and chosen in given:
        return sorted(chosen) == sorted(wanted)  # The segment AB is also BA.
    # `BAC` and `B, B, C` are orderings, and so may be `ABC`, which leaves no letter out.
    is_ordering = not _increases(wanted) or (len(wanted) > 2 and "ABCDEF".startswith(wanted))
    return chosen == wanted if is_ordering else sorted(chosen) == list(wanted)


def _selection(answer: str) -> str:
    """`(A) and (C)` gives `AC`, and `①③` gives `13`. What is no list of labels gives nothing."""
    tokens = tokenise(answer.replace(r"\textcircled", ","))
    text = " ".join(token.text for token in tokens)
    text = re.sub(r"\b([Tt]rue|[Ff]alse)\b", lambda word: word[0][0].upper(), text)
    text = re.sub(r"\b(?:and|和|(?i:options?|choices?))\b|\\[{}]|[,;&(){}]", " ", text)
    if re.fullmatch(r"[A-FT ]+|(?: *\d(?!\d))+ *", text):
        return text.replace(" ", "")
    return ""


def _increases(labels: str) -> bool:
    return list(labels) == sorted(set(labels))


def _split_member(text: str) -> Option:
    tree = read(text)
    if tree[0] == "symbol" and re.fullmatch("[A-J]", tree[1]):
        return Option(tree[1], None)
    plain = "".join(token.text for token in tokenise(text))
    bare = re.fullmatch(r"\(([a-j])\)|(?i:option|choice)\(?([A-J])\)?", plain)
    if bare:
        return Option((bare[1] or bare[2]).upper(), None)
    label = _LABEL_FIRST.match(text) or _LABEL_LAST.search(text)
    if not label:
        return Option(None, text)
    # The label's fonts stay, since one may go on over the value: `\text{B: Paris}`.
    fonts = "".join(re.findall(r"\\[a-z]+ ?\{|\}", label["label"]))
    value = text[: label.start("label")] + fonts + text[label.end("label") :]
    return (
        Option(label["letter"], value, True) if tokenise(value) else Option(label["letter"], None)
    )


def _members(answer: str) -> list[str]:
    """Split at the commas that are outside all brackets."""
    members, depth = [""], 0
    for piece in re.findall(r"\\,|.", answer, re.S):
        depth = max(0, depth + (piece in "([{") - (piece in ")]}"))
        if piece == "," and not depth:
            members.append("")
        else:
            members[-1] += piece
    return members
