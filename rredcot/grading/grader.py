"""The default verifier, which accepts only an answer that it has understood in full."""

from contextlib import suppress

from rredcot.grading import options
from rredcot.grading.boxes import find_boxes
from rredcot.grading.compare import NeedsAlgebraError, readable, same
from rredcot.grading.extract import find_answer
from rredcot.grading.grammar import read
from rredcot.grading.notation import normal_form
from rredcot.grading.options import gold_option, has_letters, is_letter, split_option
from rredcot.grading.restating import restates
from rredcot.grading.verifier import BaseVerifier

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
        wanted, chosen = gold_option(gold), split_option(given)
        if wanted.letter and chosen.letter and wanted.letter != chosen.letter:
            return False
        if wanted.value and chosen.value:
            return self._same(wanted.value, chosen.value)
        return wanted.letter == chosen.letter and not options.hedges(chosen)

    def can_read(self, gold: str) -> bool:
        if len(gold) > _LONGEST_ANSWER:
            return False
        return read(readable(gold))[0] != "unread" or has_letters(gold)

    def rough_value(self, answer: str) -> str | None:
        with suppress(TimeoutError, RuntimeError):
            return self._ask("rough_value", answer)
        return None

    def _is_right(self, golds: list[str], given: str, reply: str) -> bool:
        if max(map(len, [given, *golds])) > _LONGEST_ANSWER:
            return super()._is_right(golds, given, reply)
        golds, wrong = options.right_and_wrong(self.problem, golds)
        found = find_answer(reply)
        if not found or found.value != given:  # Lenient extraction, or a subclass's own.
            return self._chooses_right(golds, wrong, given)
        if is_letter(given) and not any(map(has_letters, golds)):
            # No option is known by this letter, so the value that was boxed before it counts.
            ends = [box.end for box in find_boxes(reply) if not is_letter(box.content)]
            found = find_answer(reply[: max(ends, default=0)]) or found
        return any(self._chooses_right(golds, wrong, each) for each in found.readings)

    def _chooses_right(self, golds: list[str], wrong: list[str], given: str) -> bool:
        """`wrong` are the wrong options' texts. With both a letter and a value, both must hold."""
        letter, value = split_option(given)
        letters = {gold_option(gold).letter for gold in golds} - {None}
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
        """Say whether `given` matches a gold, and does not merely restate the problem."""
        value = split_option(given).value or given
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
        return self._ask("same", gold, given)
