r"""Finding `\boxed{...}` in text, in one pass."""

import re
from dataclasses import dataclass
from functools import lru_cache

_COMMAND = re.compile(r"\\(?:boxed|fbox|framebox)")
# An escaped character is one token, so that `\{` opens no group. TeX lets `\boxed 5` go unbraced.
_TOKEN = re.compile(
    r"(?P<box>\\(?:boxed|fbox|framebox)\s*\{)|\\boxed *(?P<bare>-?\d+(?:\.\d+)?)|\\.|[{}]", re.S
)
# What may stand between the parts of one answer, as in `$\boxed{1}$ and $x = \boxed{2}$`.
_GLUE = re.compile(
    r"(?:[\s$,;&{}]|\\[][(),;! \\]|\\q?quad|\\text|\b(?:and|or)\b|[a-zA-Z](?:_\{?\w\}?)? ?=)*+"
)


@dataclass(frozen=True)
class Box:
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
            found.append(Box(token.start(), token.end(), token["bare"]))
        elif token["box"] or token[0] == "{":
            groups.append(token)
        elif token[0] == "}" and groups:
            opening = groups.pop()
            if not opening["box"] or (found and found[-1].start > opening.start()):
                continue
            if content := text[opening.end() : token.start()].strip():
                found.append(Box(opening.start(), token.end(), content))
    return found


def last_run(text: str, boxes: list[Box]) -> list[Box]:
    """Return the last of `boxes`, and those before it that only "and", "or" or commas part."""
    first = len(boxes) - 1
    while first > 0 and _GLUE.fullmatch(text, boxes[first - 1].end, boxes[first].start):
        first -= 1
    return boxes[first:]


def final_parts(text: str, boxes: list[Box]) -> list[str]:
    r"""Return the distinct contents of the last run of `boxes` that only "and" or commas part.

    `\boxed{9} is wrong. It is \boxed{1} or \boxed{2}` gives `["1", "2"]`.
    """
    first = len(boxes) - 1
    while first > 0 and _GLUE.fullmatch(text, boxes[first - 1].end, boxes[first].start):
        first -= 1
    return list(dict.fromkeys(box.content for box in boxes[first:]))
