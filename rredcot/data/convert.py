"""From a table's record to a row, with the reason to drop it if there is one."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, get_args

from rredcot.data import choices, filters
from rredcot.data.cells import Cell, CellError, Record, get, is_blank, listed, parsed, unpacked
from rredcot.data.columns import Layout, among
from rredcot.data.conversations import is_chat, prompt_turns, reply
from rredcot.data.rows import Candidate, Row
from rredcot.data.tables import WORKBOOK
from rredcot.errors import RredcotError
from rredcot.grading.references import bare_answer, marked_answers, read_references, split_reference
from rredcot.models.prompt import BETWEEN_PARTS, as_text
from rredcot.models.transcript import Message, Transcript

# How many rows tell whether answers count options from 0 or from 1.
_ROWS_TO_TELL = 10_000
# Thousands as in `1 250` and as in `1.250`, and a number with what may be a decimal comma.
_SPACED = r"\d{1,3}(?:[ \xa0\u202f\u2009'’]\d{3})+"
_POINTED = r"[1-9]\d{0,2}(?:\.\d{3})+"
_WITH_COMMA = rf"-?(?:\d+|{_POINTED}|{_SPACED}),\d+"
# A file's name, an address, or a long text such as Base64. `python:3.11` is an `image` and none.
_MEDIA = r"(?is)\.(?:png|jpe?g|gif|webp|svg|bmp|tiff?|wav|mp[34])\b|^(?:data|https?):|^.{200}"


@dataclass
class Converter:
    """Makes the rows of one table.

    Attributes:
        answer_form: How answers name an option. None finds out.
        decimal_comma: Whether the answer `0,5` is a half. None asks where it may be.
        reviews: Whether options and doubtful golds are looked for in the texts.
    """

    layout: Layout
    answer_form: choices.Form | None
    decimal_comma: bool | None
    reviews: bool = True

    def __len__(self) -> int:
        return self.layout.table.size

    def rows(self, indices: list[int], first_id: int) -> Iterator[Candidate]:
        """Convert the records at these ascending indices. Those without an id are numbered."""
        for index, (place, record) in zip(indices, self.layout.table.records(indices), strict=True):
            try:
                yield self._row(record, first_id + index, place)
            except CellError as error:
                raise RredcotError(f"{place}: {error}") from None

    def _row(self, record: Record, number: int, place: str) -> Candidate:
        layout = self.layout
        stated, golds, solutions = self._references(record)
        fault = filters.answer_fault(golds[0])
        if stated is None and not golds[0] and any(map(marked_answers, solutions)):
            fault = "several_boxes"
        if fault == "no_answer":
            golds[0] = ""

        # The problem: earlier turns, the question's parts, and the options under them.
        earlier = self._earlier_turns(record)
        spoken = [turn["content"].strip() for turn in earlier if turn["role"] != "system"]
        history = "".join(text + BETWEEN_PARTS for text in spoken if text)
        parts = self._saved_parts(record, history) if layout.finished else self._parts(record)
        question = BETWEEN_PARTS.join(parts.values())
        options = self._options(record, question)
        if options:
            lines, names = choices.listing(options, question), layout.roles["choices"]
            if parts and lines:
                parts[names[0] if len(names) == 1 else "choices"] = lines
                question += BETWEEN_PARTS + lines
            fault = None if self._letters(golds[0], options) else fault or "answer_not_an_option"
            golds = [self._letters(gold, options) or gold for gold in golds]

        row = Row(
            id=self._text(record, "id").strip() or str(number),
            problem=history + question,
            answer="",
            solutions=solutions,
            completion=next(iter(self._texts(record, "completion")), None),
            extra={name: parsed(record[name]) for name in layout.extras if name in record},
            turns=(*earlier, {"role": "user", "content": question}) if earlier else (),
            parts=parts,
            place=place,
        ).with_answers(map(self._with_decimal_point, golds))

        # The first reason that applies is the one that is counted.
        if damage := filters.damage(row, stated or "", in_spreadsheet=bool(layout.table.delimiter)):
            return row, damage
        if layout.parts and not question:
            return row, "no_problem"
        if not layout.needs_answers:
            return row, None
        for name in layout.roles["answer"] + layout.roles["choices"]:
            fault = getattr(record.get(name), "fault", None) or fault  # A workbook's cell has one.
        if layout.finished:
            return row, fault
        if not options and filters.is_proof(row):
            return row, "proof"
        if self.reviews and fault in (None, "several_boxes"):
            return filters.reviewed(row, stated=stated is not None or bool(options))
        return row, fault

    def _references(self, record: Record) -> tuple[str | None, list[str], tuple[str, ...]]:
        """Return the text of the answer's cell, if there is one, the golds and the solutions."""
        # Where files of two layouts were joined, some records lack the column. That is no blank.
        names = self.layout.roles["answer"]
        has_cell = any(name in record or name.split(".")[0] in record for name in names)
        stated = self._text(record, "answer") if has_cell else None
        texts = filter(str.strip, self._texts(record, "solution"))
        stripped = [text if isinstance(text, Transcript) else text.strip() for text in texts]
        answer, solutions = read_references(stated, stripped, self.layout.find_answer)
        if stated and not self.layout.needs_answers:  # A user's own reward may want all of it.
            answer = split_reference(stated)[0] or stated.strip()
        others = [split_reference(text)[0] for text in self._texts(record, "other_answers")]
        if stated is None and not answer and others:
            return others[0], others, solutions
        return stated, [answer, *others], solutions

    def _earlier_turns(self, record: Record) -> list[Message]:
        """Return the turns before the user's last, with the system turn that a column gives."""
        cells = (get(record, name) for name in ["problem_turns", *self.layout.roles["problem"]])
        earlier = prompt_turns(next(filter(is_chat, cells), []))[:-1]
        system = self._text(record, "system")
        if not is_blank(system) and all(turn["role"] != "system" for turn in earlier):
            earlier.insert(0, {"role": "system", "content": system})
        return earlier

    def _parts(self, record: Record) -> dict[str, str]:
        """Return the text of the user's last turn, by the column that it comes from."""
        layout = self.layout
        for name in layout.media:
            if any(map(_is_media, listed(get(record, name)))):
                raise CellError(
                    f"the column '{name}' holds an image or other media, which the model would "
                    "never see. Keep only the rows without. If the text is enough, list its "
                    f"columns: dataset.columns.problem=[{','.join(layout.parts)}]."
                )
        main, question = layout.roles["problem"], self._text(record, "problem").strip()
        # A passage alone is no problem, but Alpaca's `input` is one without an instruction.
        if not question and not among(main, "instruction"):
            return {}
        parts = {}
        for name in layout.parts:
            text = as_text(get(record, name)).strip()
            # Some sets repeat the passage inside the question.
            is_repeat = len(text) >= 20 and _squeezed(text) in _squeezed(question)
            if name in main and question:
                parts[name] = question
            elif not is_blank(text) and not is_repeat:
                parts[name] = text
        return parts

    def _saved_parts(self, record: Record, history: str) -> dict[str, str]:
        """Return the parts that `as_record` wrote, unless the problem has been edited since."""
        question = self._text(record, "problem").strip().removeprefix(history)
        saved = record.get("problem_parts")
        if isinstance(saved, dict) and BETWEEN_PARTS.join(map(str, saved.values())) == question:
            return saved
        return dict.fromkeys(self.layout.parts, question)

    def _options(self, record: Record, question: str = "") -> choices.Options:
        roles = self.layout.roles
        if roles["wrong_answers"]:
            wrong = map(record.get, roles["wrong_answers"])
            return choices.shuffled(self._text(record, "answer").strip(), wrong, question)
        cells = [get(record, name) for name in roles["choices"]]
        options = choices.read_options(cells[0] if len(cells) == 1 else cells)
        return options if any(options.values()) else {}

    def _letters(self, answer: str, options: choices.Options) -> str:
        """Return the letters of the options that `answer` means, if it means any."""
        readings = (choices.letters_of(answer, options, form) for form in self._forms)
        return next(filter(None, readings), "")

    @cached_property
    def _forms(self) -> list[choices.Form]:
        """The ways in which this table's answers name an option, in the order to try them."""
        layout = self.layout
        if layout.roles["wrong_answers"]:
            return ["text"]
        if self.answer_form:
            return [self.answer_form]
        if not layout.roles["answer"] and layout.find_answer is not bare_answer:
            return ["label", "text"]  # No solution boxes an index.
        allowed = list(get_args(choices.Form))
        if among(layout.roles["answer"], ".*(idx|index)"):
            allowed.remove("text")
        answered = []
        for record in layout.table.head(_ROWS_TO_TELL):
            _, golds, _ = self._references(record)
            answered.append((golds[0], self._options(record)))
        return choices.find_forms(answered, allowed)

    def _text(self, record: Record, role: str) -> str:
        """Return the one text for `role`. A list of answers is one answer."""
        return ", ".join(self._texts(record, role))

    def _texts(self, record: Record, role: str) -> list[str]:
        """Return the texts in the best column for `role` that is filled in this record."""
        names = self.layout.roles[role]
        found = [self._cell_texts(get(record, name), role) for name in names]
        filled = [texts for texts in found if any(map(str.strip, texts))]
        if role in ("problem", "answer") and len({_squeezed(*texts) for texts in filled}) > 1:
            raise CellError(
                f"the columns {names} differ, and each could be the {role}. Choose with "
                f"dataset.columns.{role}=NAME. To join the parts of a problem, give [NAME,NAME]."
            )
        texts = next(iter(filled or found), [])
        if len(texts) > 1 and role not in ("answer", "other_answers", "solution"):
            raise CellError(f"the {role} is a list of {len(texts)}. Give each its own row.")
        return texts

    def _cell_texts(self, value: Any, role: str) -> list[str]:
        """Return a cell's texts. A chat gives the user's last turn as a problem, else the reply."""
        if is_chat(value):
            if role == "problem":
                return [turn["content"] for turn in prompt_turns(value)[-1:]]
            said = reply(value)
            return [] if said is None else [said]
        if isinstance(value, str) and self._spells_a_list(value, role):
            value = unpacked(value)
        if isinstance(value, list):
            return [text for item in value for text in self._cell_texts(item, role)]
        if isinstance(value, dict) and role == "answer" and not self.layout.needs_answers:
            return [as_text(parsed(value))]
        if isinstance(value, dict | bytes):
            raise CellError(
                f"the {role} is {value!r:.60}, not text. Name another column, or a field inside "
                f"it, with dataset.columns.{role}=COLUMN.FIELD."
            )
        if value is None or value != value:  # An empty cell may be NaN.
            return []
        # macOS stores an accent as a character of its own. A model's output stays as it is.
        return [str(value) if role == "completion" else unicodedata.normalize("NFC", str(value))]

    def _spells_a_list(self, text: str, role: str) -> bool:
        """`["12"]` is a list, while the answer `[1, 2]` is an interval."""
        is_quoted, is_cell = text.startswith(('["', "['")), isinstance(text, Cell)
        if role == "answer":
            return is_quoted and self.layout.needs_answers and not self.layout.finished
        if role == "solution":
            return is_cell and (is_quoted or text == "[]")
        return role == "other_answers" and (is_quoted or is_cell)

    def _with_decimal_point(self, answer: str) -> str:
        """With `decimal_comma`, turn `1.250,5` into `1250.5`."""
        delimiter, has_comma = self.layout.table.delimiter, re.fullmatch(_WITH_COMMA, answer)
        # Spreadsheets use semicolons where the comma is taken. A workbook gives no such sign.
        if has_comma and self.decimal_comma is None and delimiter in (";", WORKBOOK):
            raise CellError(
                f"the comma in the answer '{answer}' may be a decimal comma. Say whether it is "
                "with dataset.decimal_comma=true or false."
            )
        # All formats but CSV store numbers as such, so there `1.250` is a decimal.
        thousands = _SPACED if delimiter in (None, WORKBOOK) else f"{_SPACED}|{_POINTED}"
        if self.decimal_comma and (has_comma or re.fullmatch(f"-?(?:{thousands})", answer)):
            return re.sub(r"[^-\d,]", "", answer).replace(",", ".")
        return answer


def _squeezed(*texts: str) -> str:
    return "".join("".join(texts).split())


def _is_media(value: Any) -> bool:
    if isinstance(value, dict):
        return any(value.values())
    return isinstance(value, bytes) or bool(re.search(_MEDIA, str(value)))
