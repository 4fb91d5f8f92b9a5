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
    wanted = [(row.id, _normalise(row.problem)) for row in evaluation]
    problems = {problem for _, problem in wanted if problem}
    seen = problems.intersection(_normalise(row.problem) for row in train)
    return [name for name, problem in wanted if problem in seen]


def _normalise(problem: str) -> str:
    text = unicodedata.normalize("NFKC", problem).casefold()
    return _LAYOUT.sub("", re.sub(r"\\[dt]frac", r"\\frac", text))
