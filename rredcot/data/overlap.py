"""Finding the training rows that are copies of a benchmark's questions."""

import re
import unicodedata
from collections.abc import Sequence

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
        self._by_wording: dict[str, list[Row]] = {}
        self._by_excerpt: dict[str, list[Row]] = {}
        for question in questions:
            wordings, excerpts = _wordings_and_excerpts(question)
            for text in wordings:
                self._by_wording.setdefault(text, []).append(question)
            for text in excerpts:
                self._by_excerpt.setdefault(text, []).append(question)

    def copied_by(self, row: Row) -> list[str]:
        """Return the ids of the questions that `row` holds whole, or that hold it."""
        wordings, excerpts = _wordings_and_excerpts(row)
        matches = [self._by_wording.get(text, []) for text in wordings | excerpts]
        matches += [self._by_excerpt.get(text, []) for text in wordings]
        ids = set()
        for alike in filter(None, matches):
            rest = self._rest(row)
            questions = [each for each in alike if self._rest(each) == rest]
            # Questions that share a wording differ elsewhere, as in an earlier turn.
            is_shared = len({question.answer for question in questions}) > 1
            ids |= {each.id for each in questions if not is_shared or each.answer == row.answer}
        return sorted(ids)

    def _rest(self, row: Row) -> str:
        """Return the prompt without its question, but with any other column that it shows."""
        columns = Row(id="", problem="", answer="", extra=row.extra)
        return _normalised(" ".join(turn["content"] for turn in self._prompt.turns(columns)))


def _wordings_and_excerpts(row: Row) -> tuple[set[str], set[str]]:
    """Return the question with and without its instructions, and its runs of sentences."""
    pieces = _BETWEEN_SENTENCES.split(unicodedata.normalize("NFKC", row.question))
    sentences = list(filter(None, map(_normalised, pieces)))
    asked = [sentence for sentence in sentences if not _INSTRUCTION.match(sentence)]
    wordings = {_normalised(row.question), "".join(asked)} - {""}
    cuts = range(min(len(sentences), _ADDED_SENTENCES + 1))
    excerpts = {"".join(sentences[start : len(sentences) - end]) for start in cuts for end in cuts}
    return wordings, excerpts


def _normalised(text: str) -> str:
    text = re.sub(r"\\[dt]frac", r"\\frac", unicodedata.normalize("NFKC", text).casefold())
    return _PUNCTUATION.sub("", _TYPESETTING.sub("", text))
