"""Finding the training rows that are copies of a benchmark's questions."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from itertools import filterfalse

from rredcot.data.rows import Row
from rredcot.models.prompt import Prompt

_TYPESETTING = re.compile(
    r"\\(?:left|right|displaystyle|q?quad|text|mathrm)(?![a-z])|\\[][(),;:! ]|[\s${}~'’]"
)
# The point of `1.5` and the comma of `1, 2` stay.
_PUNCTUATION = re.compile(r"(?<!\d)[.,?:]|[.,?:](?!\d)")
_BETWEEN_SENTENCES = re.compile(r"\n|(?<=[.?!:])\s|(?<=[?。])|\s(?=Please|Let's|Think|Put)")
_INSTRUCTION = re.compile(r"(?!.*\d).*(?:stepbystep|\\boxed|(?:final|your)answer|yourresponse)")
# The most sentences that an instruction adds at either end of a question.
_ADDED_SENTENCES = 8


class Benchmark:
    """Questions, looked up by their wording: up to case, typesetting and added sentences."""

    def __init__(self, questions: Sequence[Row], prompt: Prompt | None = None) -> None:
        self._prompt = prompt or Prompt()
        self._by_wording, self._by_excerpt = defaultdict(list), defaultdict(list)
        for question in questions:
            wordings, excerpts = self._keys(question)
            for key in wordings:
                self._by_wording[key].append(question)
            for key in excerpts:
                self._by_excerpt[key].append(question)

    def copied_by(self, row: Row) -> list[str]:
        """Return the ids of the questions that `row` holds whole, or that hold it."""
        wordings, excerpts = self._keys(row)
        found = (
            *map(self._by_wording.get, wordings | excerpts),
            *map(self._by_excerpt.get, wordings),
        )
        ids = set()
        for questions in filter(None, found):
            # Questions that share a wording differ elsewhere, as in an earlier turn.
            is_shared = len({question.answer for question in questions}) > 1
            ids |= {each.id for each in questions if not is_shared or each.answer == row.answer}
        return sorted(ids)

    def _keys(self, row: Row) -> tuple[set, set]:
        """Return the question with and without its instructions, and its runs of sentences.

        Each is paired with what else the prompt shows of the row, in which a copy agrees too.
        """
        columns = Row(id="", problem="", answer="", extra=row.extra)
        rest = _normalised(" ".join(turn["content"] for turn in self._prompt.turns(columns)))
        pieces = _BETWEEN_SENTENCES.split(unicodedata.normalize("NFKC", row.question))
        sentences = list(filter(None, map(_normalised, pieces)))
        asked = "".join(filterfalse(_INSTRUCTION.match, sentences))
        wordings = {(rest, text) for text in (_normalised(row.question), asked) if text}
        cuts = range(min(len(sentences), _ADDED_SENTENCES + 1))
        runs = (sentences[start : len(sentences) - end] for start in cuts for end in cuts)
        return wordings, {(rest, "".join(run)) for run in runs}


def _normalised(text: str) -> str:
    text = re.sub(r"\\[dt]frac", r"\\frac", unicodedata.normalize("NFKC", text).casefold())
    return _PUNCTUATION.sub("", _TYPESETTING.sub("", text))
