r"""Finding `\boxed{...}` in text, in one pass."""

import re
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

_COMMAND = re.compile(r"\\(?:boxed|fbox|framebox)")
# An escaped character is one token, so that `\{` opens no group. TeX lets `\boxed 5` go unbraced.
_TOKEN = re.compile(
    r"(?P<box>\\(?:boxed|fbox|framebox)\s*\{)|\\boxed *(?P<bare>-?\d+(?:\.\d+)?)|\\.|[{}]", re.S
)
# What may stand between the parts of one answer, as in `$\boxed{1}$ and $x = \boxed{2}$`.
_GLUE = re.compile(
    r"(?:[\s$,;&{}]|\\[][(),;! \\]|\\q?quad|\\text|\b(?:and|or)\b|[a-zA-Z](?:_\{?\w\}?)? ?=)*+"
)


class Box(NamedTuple):
    """`text[start:end]` is the whole command, with its closing brace."""

    start: int
    end: int
    content: str


@lru_cache(maxsize=4)  # Several rules look at one solution. None changes the list.
def find_boxes(text: str) -> list[Box]:
    """Return the closed, non-empty boxes in order. Of nested boxes, the innermost counts."""
    found: list[Box] = []
    groups: list[re.Match[str]] = []
    first = _COMMAND.search(text)  # The braces before it cannot matter, and are most of them.
    for token in _TOKEN.finditer(text, first.start() if first else len(text)):
        if token["bare"]:
            found.append(Box(*token.span(), token["bare"]))
        elif token["box"] or token[0] == "{":
            groups.append(token)
        elif token[0] == "}" and groups:
            opening = groups.pop()
            if not opening["box"] or (found and found[-1].start > opening.start()):
                continue
            content = text[opening.end() : token.start()].strip()
            if content and not content.startswith(r"\phantom"):
                found.append(Box(opening.start(), token.end(), content))
    return found


def last_run(
    text: str, boxes: list[Box], joins: Callable[[str], object] = _GLUE.fullmatch
) -> list[Box]:
    r"""Return the last of `boxes`, and those before it that are listed with it.

    `joins` judges the text between two boxes. By default it may hold only "and", "or" and commas,
    so `\boxed{9} is wrong. It is \boxed{1} or \boxed{2}` gives the last two.
    """
    first = len(boxes) - 1
    while first > 0 and joins(text[boxes[first - 1].end : boxes[first].start]):
        first -= 1
    return boxes[first:]
