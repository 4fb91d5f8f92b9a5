"""The `numbers` estimator, which needs no model, and finding the mathematics in a text."""

import re
from collections.abc import Sequence
from decimal import Decimal
from itertools import pairwise

import numpy as np

from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.trace import ScoredTrace, Trace, tokens_at
from rredcot.models.chat import Chat
from rredcot.settings import settings


@settings
class Numbers(Estimator):
    """δ_t = reached_t + answer_t − strayed_t, which count the numbers that are new in segment t.

    Each has `reached` one of the reference's or `strayed`, and may also be the `answer`'s. A tool's
    reply counts too, since it shows what the call before it was worth.
    """

    def read(self, trace: ScoredTrace, tools: Tools) -> Estimate:
        rollout = trace.rollout
        mentions = first_mentions(trace, trace.boundaries, tools.chat)
        reached, strayed = reached_and_strayed(
            trace, mentions, [*rollout.solutions, *rollout.answers]
        )
        answer, _ = reached_and_strayed(trace, mentions, rollout.answers)
        if not rollout.solutions:  # With no path to follow, no number is off it.
            strayed[:] = 0
        terms = {"reached": reached, "answer": answer, "strayed": -strayed}
        return Estimate(
            {name: trace.by_segment(term) for name, term in terms.items()},
            details={"no_solution": not rollout.solutions},
        )


def first_mentions(trace: Trace, boundaries: Sequence[int], chat: Chat) -> dict[Decimal, int]:
    """Return the token that first mentions each number that is not in the problem or prefix.

    The text between two `boundaries` is read by itself, so that it depends on none after it.
    """
    problem = trace.rollout.problem or chat.decode(trace.rollout.prompt_ids)
    prefix = "".join(trace.pieces[: trace.start])
    given = {*numbers(problem).values(), *numbers(prefix).values()}
    mentions: dict[Decimal, int] = {}
    for start, end in pairwise(boundaries):
        pieces = trace.pieces[start:end]
        found = numbers("".join(pieces))
        for token, value in zip(tokens_at(pieces, list(found)), found.values(), strict=True):
            if value not in given:
                mentions.setdefault(value, start + token)
    return mentions


def reached_and_strayed(
    trace: Trace, mentions: dict[Decimal, int], references: Sequence[str]
) -> np.ndarray:
    """Return (2, thinking): 1 at the mentions of the references' numbers, then at the others."""
    subgoals = {value for text in references for value in numbers(text).values()}
    marks = np.zeros((2, trace.thinking))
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


def numbers(text: str) -> dict[int, Decimal]:
    """Return each number's value by its offset.

    >>> numbers("$1,250.50")
    {1: Decimal('1250.50')}
    """
    matches = (match for match in _TOKEN.finditer(text) if match["number"])
    return {match.start(): Decimal(re.sub(r"[^\d.]", "", match["number"])) for match in matches}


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


def with_digits(pieces: Sequence[str]) -> np.ndarray:
    """Return which tokens hold a digit."""
    return np.array([any(map(str.isdigit, piece)) for piece in pieces], dtype=bool)
