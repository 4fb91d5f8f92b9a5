"""Finding the formulas in a text, in time linear in its length."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from rredcot.report.mathml import ENVIRONMENTS


class Formula(NamedTuple):
    """`text[start:end]` is the formula with its delimiters, and `latex` is what to draw."""

    start: int
    end: int
    latex: str
    display: bool


def _braces(depth: int) -> str:
    inner = f"|{_braces(depth - 1)}" if depth else ""
    return rf"\{{(?:[^\\{{}}]|\\.{inner})*+\}}"


_NAMES = "|".join(ENVIRONMENTS)
# Each body stops at the next opener of its kind, so one that is never closed costs little.
_CANDIDATE = re.compile(
    rf"""
      \\\( (?P<inline> (?:[^\\]|\\[^()])*+ ) \\\)
    | \\\[ (?P<display> (?:[^\\]|\\[^][])*+ ) \\\]
    | \$\$ (?P<dollars> (?:[^\\$]|\\.|\$(?!\$))++ ) \$\$
    | \$ (?P<dollar> (?:[^\\$]|\\.)++ ) \$
    | \\ (?P<box> boxed [ ]? {_braces(10)} )
    | \\ (?P<environment> begin\{{ (?P<name>(?:{_NAMES})\*?) \}}
        (?:(?!\\(?:begin|end)\{{(?P=name)\}}).)*+ \\end\{{(?P=name)\}} )
    | \\[\\$] | ```.*?``` | `(?<!``)[^`\n]++`(?!`)  # Escapes and code are passed over.
    """,
    re.VERBOSE | re.DOTALL,
)
_COMMAND = re.compile(r"\\[a-zA-Z]+(?:\s*\{[^{}]*\})?")
_MARKUP = re.compile(r"\\[a-zA-Z]|[\^_]")
_WORD = re.compile(r"\s[A-Za-z][a-z]{2,}\b|\b(?:an|as|at|by|if|in|is|of|on|or|so|to)\s|[一-鿿]")
_SENTENCE = re.compile(r"\b[a-z]{2,} [a-z]{2,} [a-z]{2,}|\S[ \t]*\n[ \t]*\n\s*+\S")
_REST_OF_LINE = re.compile(r"[ \t]*\n?")


def find_formulas(text: str) -> Iterator[Formula]:
    r"""Yield the formulas in order. In `"$5 and $10 make $x$"` there is one, `x`."""
    position = 0
    while match := _CANDIDATE.search(text, position):
        kind, (start, position) = match.lastgroup, match.span()
        if kind is None:
            continue
        if kind in ("dollar", "dollars") and not _is_maths(match):
            position = match.start(kind)  # Its closing sign may open a real formula.
            continue
        latex = match[0] if kind in ("box", "environment") else match[kind]
        display = kind in ("display", "dollars", "environment")
        if display and (rest := _REST_OF_LINE.match(text, position)):
            position = rest.end()  # A displayed formula ends its line by itself.
        yield Formula(start, position, latex.strip(), display)


def find_in_answer(answer: str) -> list[Formula]:
    r"""Data sets write an answer such as `\frac{1}{2}` without delimiters."""
    found = list(find_formulas(answer))
    bare = _MARKUP.search(answer) and not _WORD.search(_COMMAND.sub("", answer))
    if bare and not re.search(r"(?<!\\)\$|\\[(\[]", answer):
        return [Formula(0, len(answer), answer, display=False)]
    return found


def _is_maths(match: re.Match[str]) -> bool:
    """Tell a formula from the text between two prices."""
    body = match["dollar"] or match["dollars"]
    words = _COMMAND.sub("#", body)
    if _SENTENCE.search(words):
        return False
    if match["dollars"]:
        return True
    before = match.string[max(match.start() - 1, 0) : match.start()]
    after = match.string[match.end() : match.end() + 1]
    if before.isdigit() or after.isdigit():
        return False
    amount = re.match(r" ?\.?\d", body)
    if _MARKUP.search(body) and not amount:
        return True
    lopsided = body[0].isspace() != body[-1].isspace()
    unfinished = body.rstrip()[-1:] in "=+-–*×/([" and (amount or after.isalpha())
    return not (lopsided or unfinished or "\n" in body or _WORD.search(words))
