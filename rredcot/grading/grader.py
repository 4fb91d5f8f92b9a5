"""The default verifier, which accepts only an answer that it has understood in full."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from rredcot.grading import options
from rredcot.grading.compare import NeedsAlgebraError, fits, is_read, same
from rredcot.grading.extract import Extraction, find_claim
from rredcot.grading.grammar import spelling
from rredcot.grading.notation import tokenise
from rredcot.grading.units import Unit
from rredcot.grading.verifier import BaseVerifier, Verdict

__all__ = ["Grader", "Verdict"]

# Text rules run outside the deadline, so their input is bounded.
_LONGEST_ANSWER = 5000
_QUICK = 200**2  # Matching two lists costs the product of their lengths.
_ARITHMETIC = ("+", "-", "/", "^", "(", ")", "{", "}", r"\cdot", r"\frac", r"\sqrt")
# Two numbers with only brackets between them, which math-verify adds: `\frac{4}{2} 3` is 5 to it.
# In a `spelling`, each number is in brackets. An index or an exponent is not meant.
_SIDE_BY_SIDE = re.compile(r"(?<![_^])(?<![_^]\{)\([\d.]+\)(?!\}\{)[)}]*(?:\\frac)?[({]*\(\d")


class Grader(BaseVerifier):
    """Grades from any thread, spending at most `timeout` seconds on a comparison.

    Algebra runs in a worker process that starts when first needed. Recent comparisons are
    remembered, timeouts included. `counts` tallies the status of each verdict.
    """

    name = "strict"

    def matches(self, gold: str, given: str) -> bool:
        if max(len(gold), len(given)) > _LONGEST_ANSWER:
            return gold == given
        if self._same(gold, given):
            return True
        wanted, chosen = options.of_gold(gold), options.split(given)
        if not (wanted.letter or chosen.letter):
            return False
        if wanted.letter and chosen.letter and wanted.letter != chosen.letter:
            return False
        if wanted.value and chosen.value:
            return self._same(wanted.value, chosen.value)
        return wanted.letter == chosen.letter and not options.hedges(chosen)

    def grade_any(
        self,
        completion: str,
        answers: Sequence[str],
        *,
        thinking_open: bool = False,
        extraction: Extraction = "strict",
    ) -> Verdict:
        """Grade against `answers`, which are equally right.

        Where they are an option's letter and its value, a reply that gives both needs both right.
        """
        golds = [str(answer) for answer in answers if answer]
        if not golds:
            return Verdict(False, None, "no_reference")
        return self._grade(completion, golds, thinking_open, extraction)

    def can_read(self, gold: str) -> bool:
        if len(gold) > _LONGEST_ANSWER:
            return False
        if options.split(gold).letter or is_read(gold):
            return True
        return _skeleton(gold) is not None and self._can_read_in_worker("library_reads", gold)

    def _is_right(self, golds: list[str], given: str, reply: str) -> bool:
        claim = find_claim(reply)
        if claim is None or claim.answer != given:  # Lenient extraction, or a subclass's own.
            return self._matches_any(golds, given, ())
        boxed = ", ".join(claim.parts)
        if claim.offers and options.same_selection(golds[0], given) and not given[0].isdigit():
            return False  # `A, or perhaps C` does not select both.
        if self._matches_any(golds, given, claim.unit):
            return True
        # Each may be the whole answer by itself, as may boxes that repeat: the gold `B, B`.
        return boxed != given and all(
            self._matches_any(golds, value, claim.unit) for value in (boxed, *claim.offers)
        )

    def _matches_any(self, golds: list[str], given: str, unit: Unit) -> bool:
        chosen = options.split(given)
        letters = {options.of_gold(gold).letter for gold in golds} - {None}
        values = [gold for gold in golds if options.of_gold(gold).value is not None]
        # A value may hold a letter of its own, as the option `A, 12` does.
        is_value = any(options.split(value).letter and self._same(value, given) for value in values)
        if letters and values and chosen.letter and chosen.value and not is_value:
            if chosen.letter not in letters:
                return False
            golds, given = values, chosen.value
        return any(
            self.matches(gold, given) and fits(gold[:_LONGEST_ANSWER], unit) for gold in golds
        )

    def _same(self, gold: str, given: str) -> bool:
        """Ask our grammar, and math-verify where the grammar cannot read a side."""
        if max(len(gold), len(given)) > _LONGEST_ANSWER:
            return gold == given
        if self._same_by_grammar(gold, given):
            return True
        if is_read(gold) and is_read(given):
            return False
        skeleton = _skeleton(gold)
        if skeleton is None or skeleton != _skeleton(given):
            return False
        return bool(self._client.ask("library_same", gold, given, timeout=self.timeout))

    def _same_by_grammar(self, gold: str, given: str) -> bool:
        if gold == given or len(gold) * len(given) <= _QUICK:
            with suppress(NeedsAlgebraError):
                return same(gold, given)
        return bool(self._client.ask("same", gold, given, timeout=self.timeout))


def _skeleton(answer: str) -> tuple[set[str], Counter[str]] | None:
    """Return the variables of `answer` and its signs other than arithmetic.

    math-verify is asked only where these agree, so that it cannot drop a hedge, or work out a sum
    that the question set. None says that it would misread `answer` anyway.
    """
    tokens = tokenise(answer)
    letters = {token.text for token in tokens if token.kind in ("letter", "upright")}
    signs = Counter(t.text for t in tokens if t.kind == "mark" and t.text not in _ARITHMETIC)
    has_words = any(token.kind == "word" for token in tokens)
    needs_case = len({letter.lower() for letter in letters}) < len(letters)  # R - r is 0 to it.
    adds_up = _SIDE_BY_SIDE.search(spelling(answer))
    return None if has_words or needs_case or adds_up else (letters, signs)
