"""The `numbers` estimator, which needs no model, and finding the mathematics in a text."""

import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from itertools import pairwise

import numpy as np

from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.trace import ScoredTrace, tokens_at
from rredcot.settings import settings


@settings
class Numbers(Estimator):
    """δ_t = reached_t + answer_t − strayed_t, which count the numbers that are new in segment t.

    Each has `reached` one of the reference's or `strayed`, and may also be the `answer`'s. A tool's
    reply counts too, since it shows what the call before it was worth.
    """

    def read(self, trace: ScoredTrace, tools: Tools) -> Estimate:
        rollout, pieces = trace.rollout, trace.pieces[: trace.thinking]
        problem = rollout.problem or tools.chat.decode(rollout.prompt_ids)
        mentions = first_mentions(pieces, list(pairwise(trace.boundaries)), problem)
        references = [*rollout.solutions, *rollout.answers]
        reached, strayed = reached_and_strayed(mentions, references, len(pieces))
        answer, _ = reached_and_strayed(mentions, rollout.answers, len(pieces))
        if not rollout.solutions:  # With no path to follow, no number is off it.
            strayed[:] = 0
        terms = {"reached": reached, "answer": answer, "strayed": -strayed}
        return Estimate(
            {name: trace.by_segment(term) for name, term in terms.items()},
            details={"no_solution": not rollout.solutions},
        )


def first_mentions(
    pieces: Sequence[str], parts: Sequence[tuple[int, int]], problem: str
) -> dict[Decimal, int]:
    """Return the token that first mentions each number that is not in the problem.

    Each of `parts` is read by itself, so that none depends on the text after it.
    """
    given = {value for _, value in numbers(problem)}
    mentions: dict[Decimal, int] = {}
    for start, end in parts:
        found = list(numbers("".join(pieces[start:end])))
        tokens = tokens_at(pieces[start:end], [offset for offset, _ in found])
        for token, (_, value) in zip(tokens, found, strict=True):
            if value not in given:
                mentions.setdefault(value, start + token)
    return mentions


def reached_and_strayed(
    mentions: dict[Decimal, int], references: Sequence[str], length: int
) -> np.ndarray:
    """Return (2, length): 1 at the mentions of the references' numbers, and then at the others."""
    subgoals = {value for text in references for _, value in numbers(text)}
    marks = np.zeros((2, length))
    for value, token in mentions.items():
        marks[0 if value in subgoals else 1, token] = 1
    return marks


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
