"""Evaluation problems that also appear in training."""

import re
import unicodedata
from collections.abc import Sequence

from rredcot.data.rows import Row

_LAYOUT = re.compile(
    r"\\(?:left|right|displaystyle|q?quad|text|mathrm)(?![a-z])|\\[][(),;:! ]|[\s${}~'’]"
    r"|[.,?:](?!\d)"
)


def overlap(train: Sequence[Row], evaluation: Sequence[Row]) -> list[str]:
    """Return the ids of evaluation rows whose problem is in `train`, up to case and typesetting."""
    wanted = [(row.id, _wordings(row)) for row in evaluation]
    problems = {text for _, texts in wanted for text in texts if text}
    seen = problems.intersection(text for row in train for text in _wordings(row))
    return [name for name, texts in wanted if texts & seen]


def _wordings(row: Row) -> set[str]:
    """A question is the same one after a few worked examples."""
    return {_normalise(text) for text in (row.problem, *(t["content"] for t in row.turns[-1:]))}


def _normalise(problem: str) -> str:
    text = unicodedata.normalize("NFKC", problem).casefold()
    return _LAYOUT.sub("", re.sub(r"\\[dt]frac", r"\\frac", text))
