"""Finding the mathematics in a text, apart from the words and the layout around it."""

import re
from collections.abc import Iterator, Sequence
from decimal import Decimal

import numpy as np

_LETTER = "A-Za-z\u00c0-\u024f"
# The numbers of a list and its bullets. They are matched first, so that nothing else takes them.
_LAYOUT = r"(?m:^[ \t#*]*(?:\d{1,2}[.)](?=[ *])|[-*+] ))|\b[Ss]tep \d+|\*\*"
# Tags such as <think>, </tool_call>, <|channel|> and [/THINK], whose brackets are no operators.
_MARKUP = r"<\|\w+\|?>|</?[A-Za-z_][\w:]{2,}\|?>|\[/?[A-Z_]{4,}\]"
_NUMBER = r"\d{1,3}(?:(?:,|\{,\}|,\\!)\d{3})+(?!\d)(?:\.\d+)?|\d+(?:\.\d+)?|(?<![\w.])\.\d+"
_OPERATOR = rf"[+*/=^<>×÷·−±≤≥≠≈√π∞]|(?<![{_LETTER}])-|-(?![{_LETTER}]{{2}})"
# "a" and "I" are more often words.
_VARIABLE = rf"(?<![{_LETTER}'’])(?:[b-zB-HJ-Z]|(?<=[\d{{($])a|[α-ω])(?![{_LETTER}])"
_TYPESETTING = r"\\(?:text\w*|math\w+|left|right|begin|end|boxed|q?quad|displaystyle)"
_TOKEN = re.compile(
    rf"{_LAYOUT}|{_MARKUP}|{_TYPESETTING}(?![a-z])|(?P<number>{_NUMBER})"
    rf"|(?P<symbol>\\[A-Za-z]+|{_OPERATOR}|{_VARIABLE})"
)


def numbers(text: str) -> Iterator[tuple[int, Decimal]]:
    """Yield each number's offset and value.

    >>> list(numbers("$1,250.50"))
    [(1, Decimal('1250.50'))]
    """
    for match in _TOKEN.finditer(text):
        if match["number"]:
            yield match.start(), Decimal(re.sub(r"[^\d.]", "", match["number"]))


def mathematical(pieces: Sequence[str]) -> np.ndarray:
    """Return which tokens hold part of a number, an operator, a variable or a function.

    >>> mathematical(["So", " x", " =", " ", "4", "."]).astype(int)
    array([0, 1, 1, 0, 1, 0])
    """
    text = "".join(pieces)
    marked = np.zeros(len(text) + 1, dtype=int)
    for match in _TOKEN.finditer(text):
        if match.lastgroup:
            marked[match.start() + 1 : match.end() + 1] = 1
    return np.diff(marked.cumsum()[np.cumsum([0, *map(len, pieces)])]) > 0


def mathematical_indices(pieces: Sequence[str]) -> list[int]:
    return np.flatnonzero(mathematical(pieces)).tolist()


def with_digits(pieces: Sequence[str]) -> np.ndarray:
    """Return which tokens hold a digit."""
    return np.array([any(map(str.isdigit, piece)) for piece in pieces], dtype=bool)
