"""The default verifier, which accepts only an answer that it has understood in full."""

from collections.abc import Sequence
from contextlib import suppress

from rredcot.grading import options
from rredcot.grading.boxes import find_boxes
from rredcot.grading.compare import NeedsAlgebraError, is_read, same
from rredcot.grading.extract import Extraction, find_answer, is_letter
from rredcot.grading.notation import normal_form
from rredcot.grading.restating import restates
from rredcot.grading.verifier import BaseVerifier, Verdict

__all__ = ["Grader", "Verdict"]

# Text rules run outside the deadline, so their input is bounded.
_LONGEST_ANSWER = 5000
_QUICK = 200**2  # Matching two lists costs the product of their lengths.


class Grader(BaseVerifier):
    """Grades from any thread, spending at most `timeout` seconds on a comparison.

    Algebra runs in a worker process that starts when first needed. Recent comparisons are
    remembered, timeouts included. `counts` tallies the status of each verdict.
    """

    name = "strict"

    def matches(self, gold: str, given: str) -> bool:
        if max(len(gold), len(given)) > _LONGEST_ANSWER:
            return gold == given
        selected = options.same_selection(gold, given)
        if selected is not None:
            return selected
        if self._same(gold, given):
            return True
        wanted, chosen = options.gold_option(gold), options.split_option(given)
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
        return is_read(gold) or options.has_letters(gold)

    def rough_value(self, answer: str) -> str | None:
        with suppress(TimeoutError, RuntimeError):
            return self._worker.ask("rough_value", answer, timeout=self.timeout)
        return None

    def _is_right(self, golds: list[str], given: str, reply: str) -> bool:
        if max(map(len, [given, *golds])) > _LONGEST_ANSWER:
            return super()._is_right(golds, given, reply)
        golds, wrong = options.right_and_wrong(self.problem, golds)
        found = find_answer(reply)
        if not found or found.value != given:  # Lenient extraction, or a subclass's own.
            return self._chooses_right(golds, wrong, given)
        if is_letter(given) and not any(map(options.has_letters, golds)):
            # No option is known by this letter, so the value that was boxed before it counts.
            ends = [box.end for box in find_boxes(reply) if not is_letter(box.content)]
            found = find_answer(reply[: max(ends, default=0)]) or found
        return any(self._chooses_right(golds, wrong, each) for each in found.readings)

    def _chooses_right(self, golds: list[str], wrong: list[str], given: str) -> bool:
        """`wrong` are the texts of the wrong options."""
        letter, value = options.split_option(given)
        letters = {options.gold_option(gold).letter for gold in golds} - {None}
        values = [gold for gold in golds if not is_letter(gold)]
        # An option's text may hold a letter of its own, as `A, 12` does.
        is_text = normal_form(given) in map(normal_form, values)
        if letters and values and letter and value and not is_text:
            is_wrong_text = normal_form(value) in map(normal_form, wrong)
            return letter in letters and not is_wrong_text and self._works_out(values, value)
        if not self._works_out(golds, given):
            return False
        return bool(letter) or not any(self._same(text, given) for text in wrong)

    def _works_out(self, golds: list[str], given: str) -> bool:
        value = options.split_option(given).value or given
        listed = options.listed_options(self.problem)
        problem = listed.stem if listed else self.problem  # Options are no task.
        return any(
            self.matches(gold, given) and not restates(problem, gold, value, self._same)
            for gold in golds
        )

    def _same(self, gold: str, given: str) -> bool:
        if gold == given or len(gold) * len(given) <= _QUICK:
            with suppress(NeedsAlgebraError):
                return same(gold, given)
        return bool(self._worker.ask("same", gold, given, timeout=self.timeout))
