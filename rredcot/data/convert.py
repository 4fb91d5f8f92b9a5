"""From a table's record to a row, or to the reason why it is unusable."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, get_args

from rredcot.data import answers
from rredcot.data.cells import (
    Cell,
    CellError,
    Record,
    get,
    is_blank,
    is_missing,
    listed,
    parsed,
    unpacked,
)
from rredcot.data.choices import Form, Options, find_forms, read_options, shuffled
from rredcot.data.columns import Layout, among, no_column, squeezed
from rredcot.data.conversations import Turn, messages_in, prompt_turns, reply
from rredcot.data.doubts import reviewed
from rredcot.data.rows import Row
from rredcot.data.table import Table
from rredcot.errors import RredcotError
from rredcot.grading.options import choice_of, listed_options
from rredcot.grading.references import clean_solution, marked_answers, split_reference
from rredcot.models.prompt import BETWEEN_PARTS, as_text
from rredcot.models.transcript import Transcript

# How many rows tell whether answers count options from 0 or from 1.
_ROWS_TO_TELL = 10_000
# Half a Unicode character, or LaTeX with one backslash in JSON: `"\frac"` is a form feed and `rac`.
_BROKEN_TEXT = re.compile(
    r"[\ud800-\udfff]|[\a\x08\f\v][a-z]|\r(?:ight|ho|angle|floor|ceil|m\b)|\n(?:eq|abla|otin)\b"
    r"|\t(?:imes|heta|frac|riangle|ilde|ext(?:bf|it|rm)?\b|an ?[\d(\\{^]|o ?[\d\\]|au\b)"
)
_ERROR_CELL = re.compile(
    r"^(?:[A-Z]\. )?#(?:REF!|DIV/0!|VALUE!|NAME\?|NUM!|NULL!|N/A$|SPILL!|DATE!|DIGITS!)", re.M
)
_SPACED = r"\d{1,3}(?:[ \xa0\u202f\u2009'’]\d{3})+"
_COMMA_NUMBER = re.compile(rf"-?(?:\d+|\d{{1,3}}(?:\.\d{{3}})+|{_SPACED}),\d+")
_MEDIA_FILE = re.compile(
    r"\.(?:png|jpe?g|gif|webp|svg|bmp|tiff?|wav|mp[34])\b|^(?:data|https?):|^.{200}", re.I | re.S
)
# The label of a spreadsheet's row of sums.
_TOTAL = re.compile(r"(?:(?:grand |sub)?totals?|sum|summe|gesamt|合计|总计) ?:?", re.I)


@dataclass(frozen=True)
class Converter:
    """Makes the rows of one table. The sources describe most of the fields.

    Attributes:
        needs_answers: If false, no row is dropped for being unfit for the maths grader.
        reviews: Whether options and doubts are looked for in the texts.
    """

    table: Table
    layout: Layout
    needs_answers: bool
    answer_form: Form | None
    decimal_comma: bool | None = None
    solution_chars: tuple[int, int] | None = None
    reviews: bool = True

    def require(self, *, problem: bool) -> None:
        """Stop unless the table has the columns that its rows need."""
        table, roles = self.table, self.layout.roles
        if problem and not roles["problem"]:
            raise no_column(table.name, "problem", table.columns)
        if self.needs_answers and not (
            roles["answer"] or roles["solution"] or roles["other_answers"]
        ):
            own = " Rows without answers need reward=custom." if problem else ""
            raise no_column(table.name, "answer", table.columns, own)

    def rows(self, indices: Sequence[int], first_id: int) -> Iterator[tuple[Row, str | None]]:
        """Yield the rows at these ascending indices, each with the reason to drop it, if any."""
        for index, (place, record) in zip(indices, self.table.records(indices), strict=True):
            try:
                yield self._row(record, str(first_id + index), place)
            except CellError as error:
                raise RredcotError(f"{place}: {error}") from None

    def _row(self, record: Record, number: str, place: str) -> tuple[Row, str | None]:
        earlier, parts = self._problem(record)
        answer, solutions, stated = self._reference(record)
        golds = [answer, *(split_reference(t)[0] for t in self._texts(record, "other_answers"))]
        fault = answers.fault_of(answer)
        if not answer and not stated and any(map(marked_answers, solutions)):
            fault = "several_boxes"
        options, chosen = self._choice(record, golds, BETWEEN_PARTS.join(parts.values()))
        if options and parts and not options.shown_in(BETWEEN_PARTS.join(parts.values())):
            names = self.layout.roles["choices"]
            parts[names[0] if len(names) == 1 else "choices"] = str(options)
        if options:
            golds, fault = (chosen, None) if chosen else (golds, fault or "answer_not_an_option")
        if fault == "no_answer":
            golds[0] = ""

        question = BETWEEN_PARTS.join(parts.values())
        row = Row(
            (self._one(record, "id") or "").strip() or number,
            BETWEEN_PARTS.join([*_spoken(earlier), question]),
            "",
            tuple(filter(self._fits, solutions)),
            self._one(record, "completion"),
            {name: parsed(record[name]) for name in self.layout.extras if name in record},
            turns=(*earlier, {"role": "user", "content": question}) if earlier else (),
            parts=parts,
            place=place,
        ).with_answers(map(self._with_decimal_point, golds))
        unusable = self._damage(row) or self._unfit(row, solutions)
        if not self.needs_answers or self.layout.finished:
            return row, unusable or (fault if self.needs_answers else None)
        if options:
            return _with_value(row), fault or unusable
        if answers.is_proof(question, row.answer):
            fault = "proof"
        if self.reviews and not unusable and fault in (None, "several_boxes"):
            return reviewed(row, stated=stated)
        return row, self._damage(row) or fault or unusable

    def _damage(self, row: Row) -> str | None:
        # An id such as `sum` may name a real problem, which has words.
        label = row.problem if any(map(str.isalpha, row.problem)) else row.id
        if self.table.is_sheet and _TOTAL.fullmatch(label):
            return "total_row"
        if _ERROR_CELL.search("\n".join([row.problem, *row.solutions])):
            return "error_cell"
        if any(map(_BROKEN_TEXT.search, [row.problem, row.answer, *row.solutions])):
            return "broken_text"
        return None

    def _unfit(self, row: Row, solutions: list[str]) -> str | None:
        if self.layout.parts and not row.question:
            return "no_problem"
        if row.solutions or not self.solution_chars:
            return None
        is_long = any(len(text) > self.solution_chars[1] for text in solutions)
        return "solution_too_long" if is_long else "no_worked_solution"

    def _fits(self, solution: str) -> bool:
        shortest, longest = self.solution_chars or (1, len(solution))
        return shortest <= len(solution) <= longest

    def _problem(self, record: Record) -> tuple[list[Turn], dict[str, str]]:
        """Return the turns before the user's last, and that turn's text by column."""
        layout = self.layout
        for name in layout.media:
            if any(map(_is_media, listed(record.get(name)))):
                raise CellError(
                    f"the column '{name}' holds an image or other media, which the model would "
                    "never see. Keep only the rows without. If the text is enough, list its "
                    f"columns: dataset.columns.problem=[{','.join(layout.parts)}]."
                )
        if not layout.parts:
            return [], {}
        main, text = layout.roles["problem"][0], (self._one(record, "problem") or "").strip()
        earlier = self._earlier_turns(record)
        if layout.finished:
            text = text.removeprefix("".join(turn + BETWEEN_PARTS for turn in _spoken(earlier)))
            saved = record.get("problem_parts")
            # An edit to the problem outdates them.
            if isinstance(saved, dict) and BETWEEN_PARTS.join(map(str, saved.values())) == text:
                return earlier, saved
        if not text and not among([main], "instruction"):
            return earlier, {}
        parts = {}
        for name in layout.parts:
            part = text if name == main else as_text(get(record, name)).strip()
            # Some sets repeat the passage inside the question.
            is_repeat = len(part) >= 20 and squeezed(part) in squeezed(text)
            if part and (name == main or not (is_blank(part) or is_repeat)):
                parts[name] = part
        return earlier, parts

    def _earlier_turns(self, record: Record) -> list[Turn]:
        roles = self.layout.roles
        chats = (messages_in(get(record, name)) for name in ["problem_turns", *roles["problem"]])
        earlier = prompt_turns(next(filter(None, chats), []))[:-1]
        system = self._one(record, "system")
        if system and not is_blank(system) and all(turn["role"] != "system" for turn in earlier):
            earlier.insert(0, {"role": "system", "content": system})
        return earlier

    def _reference(self, record: Record) -> tuple[str, list[str], bool]:
        """Return the answer, the solutions, and whether a column states that answer."""
        layout = self.layout
        solutions = list(filter(None, map(_stripped, self._texts(record, "solution"))))
        stated = self._one(record, "answer")
        # Where files of two layouts were joined, some records lack the answer's column.
        if stated is None and not any(
            name.split(".")[0] in record for name in layout.roles["answer"]
        ):
            marked = next(filter(marked_answers, solutions), None)
            if layout.find_answer is answers.bare_answer and all(
                map(layout.find_answer, solutions)
            ):
                return ", ".join(map(layout.find_answer, solutions)), [], True
            if marked:
                return answers.marked_gold(marked), list(map(clean_solution, solutions)), False
            found = [*map(layout.find_answer, solutions), *self._texts(record, "other_answers")]
            stated = next(filter(None, found), "")
        text = (stated or "").strip()
        answer, worked = split_reference(text)
        closing = answers.closing_answer(text)
        if self.needs_answers and closing and not marked_answers(text):
            answer, worked = closing, text if len(text) > 30 else None
        if _BROKEN_TEXT.search(stated or ""):  # Stripping would hide the form feed of `\frac`.
            answer = stated or ""
        if self.needs_answers and not layout.finished:
            answer = answers.without_unit(answer)
        if not solutions and worked:
            solutions = [worked]
        return answer, list(map(clean_solution, solutions)), True

    def _options(self, record: Record) -> Options | None:
        cells = [get(record, name) for name in self.layout.roles["choices"]]
        return read_options(cells[0] if len(cells) == 1 else cells)

    def _choice(
        self, record: Record, golds: list[str], question: str
    ) -> tuple[Options | None, list[str]]:
        """Return the options in the record's columns, and the golds as their letters."""
        wrong = [record.get(name) for name in self.layout.roles.get("wrong_answers", [])]
        if wrong:
            options, letter = shuffled((self._one(record, "answer") or "").strip(), wrong, question)
            return options, [letter, *golds[1:]]
        options = self._options(record)
        if not options or not golds[0]:
            return options, []
        for form in self._forms:
            if options.letter(golds[0], form):
                return options, [options.letter(gold, form) or gold for gold in golds]
        return options, []

    @cached_property
    def _forms(self) -> list[Form]:
        if self.answer_form:
            return [self.answer_form]
        names = self.layout.roles["answer"]
        if not names and self.layout.find_answer is not answers.bare_answer:
            return ["label", "text"]  # No solution boxes an index.
        is_index = among(names, ".*(idx|index)")
        allowed = [form for form in get_args(Form) if form != "text" or not is_index]
        records = (record for _, record in self.table.head(_ROWS_TO_TELL))
        answered = ((self._options(record), self._reference(record)[0]) for record in records)
        return find_forms(answered, allowed)

    def _one(self, record: Record, role: str) -> str | None:
        texts = self._texts(record, role)
        if len(texts) > 1 and role != "answer":
            raise CellError(f"the {role} is a list of {len(texts)}. Give each its own row.")
        return ", ".join(texts) if len(texts) > 1 else next(iter(texts), None)

    def _texts(self, record: Record, role: str) -> list[str]:
        """Return the texts in the best column for `role` that is filled in this record."""
        names = self.layout.roles.get(role, [])
        found = {name: self._as_texts(get(record, name), role) for name in names}
        filled = {name: texts for name, texts in found.items() if any(map(str.strip, texts))}
        distinct = {squeezed("".join(texts)) for texts in filled.values()}
        if role in ("problem", "answer") and len(distinct) > 1:
            joined = f" To join them, give [{','.join(filled)}]." if role == "problem" else ""
            raise CellError(
                f"the columns {' and '.join(map(repr, filled))} differ, and each could be the "
                f"{role}. Choose: dataset.columns.{role}=NAME.{joined}"
            )
        return next(iter((filled or found).values()), [])

    def _as_texts(self, value: Any, role: str) -> list[str]:
        messages = messages_in(value)
        if messages and role == "problem":
            return [turn["content"] for turn in prompt_turns(messages)[-1:]]
        if messages:
            said = reply(messages)
            return [] if said is None else [said]
        if isinstance(value, str) and self._spells_a_list(value, role):
            value = unpacked(value)
        if isinstance(value, list):
            if role == "problem" and value and all(type(item) is int for item in value):
                return [as_text(value)]
            return [text for item in value for text in self._as_texts(item, role)]
        if isinstance(value, dict) and role == "answer" and not self.needs_answers:
            return [json.dumps(parsed(value), ensure_ascii=False, default=str)]
        if isinstance(value, dict | bytes):
            raise CellError(
                f"the {role} is {value!r:.60}, not text. Name another column, or a field inside "
                f"it, with dataset.columns.{role}=COLUMN.FIELD."
            )
        return [] if is_missing(value) else [str(value)]

    def _spells_a_list(self, text: str, role: str) -> bool:
        """`["12"]` is a list, while the answer `[1, 2]` is an interval."""
        is_quoted = text.startswith(('["', "['"))
        if role == "answer":
            return is_quoted and self.needs_answers and not self.layout.finished
        if role == "solution":
            return isinstance(text, Cell) and (is_quoted or text == "[]")
        return role == "other_answers" and (is_quoted or isinstance(text, Cell))

    def _with_decimal_point(self, answer: str) -> str:
        has_comma = _COMMA_NUMBER.fullmatch(answer)
        if self.decimal_comma and (has_comma or re.fullmatch(f"-?{_SPACED}", answer)):
            return re.sub(r"[^-\d,]", "", answer).replace(",", ".")
        # Spreadsheets use semicolons where the comma is taken. A workbook gives no such sign.
        is_unclear = self.table.is_sheet and self.table.delimiter in (";", None)
        if has_comma and is_unclear and self.decimal_comma is None:
            raise CellError(
                f"the comma in the answer '{answer}' may be a decimal comma. Say whether it is "
                "with dataset.decimal_comma=true or false."
            )
        return answer


def _with_value(row: Row) -> Row:
    """The value of the right option is a gold too, as it is for options in the text."""
    options = listed_options(row.question)
    choice = choice_of(options, [row.answer], "") if options else None
    return row.with_answers([row.answer, *choice.golds]) if choice else row


def _stripped(text: str) -> str:
    return text if isinstance(text, Transcript) else text.strip()


def _spoken(turns: list[Turn]) -> list[str]:
    texts = (turn["content"].strip() for turn in turns if turn["role"] != "system")
    return list(filter(None, texts))


def _is_media(value: Any) -> bool:
    """A short text that names no such file, as a container's `image` does, is none."""
    if isinstance(value, str):
        return bool(_MEDIA_FILE.search(value))
    return isinstance(value, bytes) or (isinstance(value, dict) and any(value.values()))
