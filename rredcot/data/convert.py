"""From a table's record to a row, or to the reason why it is unusable."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, get_args

from rredcot.data import choices
from rredcot.data.answers import fault_of, is_proof
from rredcot.data.cells import Cell, CellError, Record, get, is_blank, listed, parsed, unpacked
from rredcot.data.choices import Form, Options
from rredcot.data.columns import Layout, among
from rredcot.data.conversations import Turn, messages_in, prompt_turns, reply
from rredcot.data.doubts import reviewed
from rredcot.data.rows import Row
from rredcot.data.table import WORKBOOK, Table
from rredcot.errors import RredcotError
from rredcot.grading.references import bare_answer, marked_answers, read_references, split_reference
from rredcot.models.prompt import BETWEEN_PARTS, as_text
from rredcot.models.transcript import Transcript

# How many rows tell whether answers count options from 0 or from 1.
_ROWS_TO_TELL = 10_000
# Half a Unicode character, or LaTeX with one backslash in JSON: `"\frac"` is a form feed and `rac`.
_BROKEN_TEXT = re.compile(
    r"[\ud800-\udfff]|[\a\x08\f\v][a-z]|\r(?:ight|ho|angle|floor|ceil|m\b)|\n(?:eq|abla|otin)\b"
    r"|\t(?:imes|heta|frac|riangle|ilde|ext(?:bf|it|rm)?\b|au\b"
    r"|(?:an|o) ?[\d(\\{^]|(?:an|o) [b-zA-Z]\b)"
)
_ERROR_CELL = re.compile(
    r"^(?:[A-Z]\. )?#(?:REF!|DIV/0!|VALUE!|NAME\?|NUM!|NULL!|N/A$|SPILL!)", re.M
)
_SPACED = r"\d{1,3}(?:[ \xa0\u202f\u2009'’]\d{3})+"
_POINTED = r"[1-9]\d{0,2}(?:\.\d{3})+"
_COMMA_NUMBER = re.compile(rf"-?(?:\d+|{_POINTED}|{_SPACED}),\d+")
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
    reviews: bool = True

    def rows(self, indices: Sequence[int], first_id: int) -> Iterator[tuple[Row, str | None]]:
        """Yield the rows at these ascending indices, each with the reason to drop it, if any."""
        for index, (place, record) in zip(indices, self.table.records(indices), strict=True):
            try:
                yield self._row(record, str(first_id + index), place)
            except CellError as error:
                raise RredcotError(f"{place}: {error}") from None

    def _row(self, record: Record, number: str, place: str) -> tuple[Row, str | None]:
        stated, golds, solutions = self._references(record)
        fault = fault_of(golds[0])
        if stated is None and not golds[0] and any(map(marked_answers, solutions)):
            fault = "several_boxes"
        if fault == "no_answer":
            golds[0] = ""

        parts = self._parts(record)
        options = self._options(record, parts)
        if options:
            parts |= self._listing(options, parts)
            letters = [self._letters(gold, options) for gold in golds]
            golds = [letter or gold for letter, gold in zip(letters, golds, strict=True)]
            fault = None if letters[0] else fault or "answer_not_an_option"

        earlier, question = self._earlier_turns(record), BETWEEN_PARTS.join(parts.values())
        row = Row(
            id=(self._one(record, "id") or "").strip() or number,
            problem=BETWEEN_PARTS.join([*_spoken(earlier), question]),
            answer="",
            solutions=solutions,
            completion=self._one(record, "completion"),
            extra={name: parsed(record[name]) for name in self.layout.extras if name in record},
            turns=(*earlier, {"role": "user", "content": question}) if earlier else (),
            parts=parts,
            place=place,
        ).with_answers(map(self._with_decimal_point, golds))

        damage = self._damage(row, stated or "")
        if damage or not self.needs_answers:
            return row, damage
        fault = self._spoiled(record) or fault
        if self.layout.finished:
            return row, fault
        if not options and is_proof(question, row.answer):
            return row, "proof"
        if self.reviews and fault in (None, "several_boxes"):
            return reviewed(row, stated=stated is not None or bool(options))
        return row, fault

    def _references(self, record: Record) -> tuple[str | None, list[str], tuple[str, ...]]:
        """Return the text of the answer's cell, if there is one, the golds and the solutions."""
        stated = self._one(record, "answer")
        # Where files of two layouts were joined, some records lack the column. That is no blank.
        if any(
            name in record or name.split(".")[0] in record for name in self.layout.roles["answer"]
        ):
            stated = stated or ""
        texts = [_stripped(text) for text in self._texts(record, "solution") if text.strip()]
        answer, solutions = read_references(stated, texts, self.layout.find_answer)
        if stated and not self.needs_answers:  # A user's own reward may want all of it.
            answer = split_reference(stated)[0] or stated.strip()
        others = [split_reference(text)[0] for text in self._texts(record, "other_answers")]
        if stated is None and not answer and others:
            return others[0], others, solutions
        return stated, [answer, *others], solutions

    def _damage(self, row: Row, stated: str) -> str | None:
        # An id such as `sum` may name a real problem, which has words.
        label = row.problem if any(map(str.isalpha, row.problem)) else row.id
        if self.table.delimiter and _TOTAL.fullmatch(label):
            return "total_row"
        if any(map(_ERROR_CELL.search, [row.problem, *row.solutions])):
            return "error_cell"
        if any(map(_BROKEN_TEXT.search, [row.problem, stated, *row.solutions])):
            return "broken_text"
        return "no_problem" if self.layout.parts and not row.question else None

    def _spoiled(self, record: Record) -> str | None:
        cells = map(record.get, self.layout.roles["answer"] + self.layout.roles["choices"])
        return next((cell.fault for cell in cells if isinstance(cell, Cell) and cell.fault), None)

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
        text = (self._one(record, "problem") or "").strip()
        if layout.finished:
            for turn in _spoken(self._earlier_turns(record)):
                text = text.removeprefix(turn + BETWEEN_PARTS)
            saved = record.get("problem_parts")
            # An edit to the problem outdates them.
            if isinstance(saved, dict) and BETWEEN_PARTS.join(map(str, saved.values())) == text:
                return saved
        # A passage is no problem, but Alpaca's `input` is one without an instruction.
        if not text and not among(layout.roles["problem"], "instruction"):
            return {}
        parts = {}
        for name in layout.parts:
            part = as_text(get(record, name)).strip()
            # Some sets repeat the passage inside the question.
            is_repeat = len(part) >= 20 and _squeezed(part) in _squeezed(text)
            if name == layout.roles["problem"][0]:
                parts[name] = text
            elif not is_blank(part) and not is_repeat:
                parts[name] = part
        return {name: part for name, part in parts.items() if part}

    def _earlier_turns(self, record: Record) -> list[Turn]:
        names = ["problem_turns", *self.layout.roles["problem"]]
        chats = (messages_in(get(record, name)) for name in names)
        earlier = prompt_turns(next(filter(None, chats), []))[:-1]
        system = self._one(record, "system")
        if system and not is_blank(system) and all(turn["role"] != "system" for turn in earlier):
            earlier.insert(0, {"role": "system", "content": system})
        return earlier

    def _options(self, record: Record, parts: dict[str, str]) -> Options:
        roles = self.layout.roles
        if roles.get("wrong_answers"):
            wrong = map(record.get, roles["wrong_answers"])
            right = self._one(record, "answer") or ""
            return choices.shuffled(right.strip(), wrong, BETWEEN_PARTS.join(parts.values()))
        cells = [get(record, name) for name in roles["choices"]]
        options = choices.read_options(cells[0] if len(cells) == 1 else cells)
        return options if any(options.values()) else {}

    def _listing(self, options: Options, parts: dict[str, str]) -> dict[str, str]:
        """Return the part of the problem that lists the options, unless it has them already."""
        names = self.layout.roles["choices"]
        lines = choices.listing(options, BETWEEN_PARTS.join(parts.values()))
        return {names[0] if len(names) == 1 else "choices": lines} if parts and lines else {}

    def _letters(self, answer: str, options: Options) -> str:
        readings = (choices.letters_of(answer, options, form) for form in self._forms)
        return next(filter(None, readings), "")

    @cached_property
    def _forms(self) -> list[Form]:
        roles = self.layout.roles
        if roles.get("wrong_answers"):
            return ["text"]
        if self.answer_form:
            return [self.answer_form]
        if not roles["answer"] and self.layout.find_answer is not bare_answer:
            return ["label", "text"]  # No solution boxes an index.
        is_index = among(roles["answer"], ".*(idx|index)")
        allowed = [form for form in get_args(Form) if form != "text" or not is_index]
        answered = []
        for record in self.table.head(_ROWS_TO_TELL):
            _, golds, _ = self._references(record)
            answered.append((golds[0], self._options(record, {})))
        return choices.find_forms(answered, allowed)

    def _one(self, record: Record, role: str) -> str | None:
        """Return None for an empty cell. A list of answers is one answer."""
        texts = self._texts(record, role)
        if len(texts) < 2:
            return next(iter(texts), None)
        if role != "answer":
            raise CellError(f"the {role} is a list of {len(texts)}. Give each its own row.")
        return ", ".join(texts)

    def _texts(self, record: Record, role: str) -> list[str]:
        """Return the texts in the best column for `role` that is filled in this record."""
        names = self.layout.roles.get(role, [])
        found = {name: self._as_texts(get(record, name), role) for name in names}
        filled = {name: texts for name, texts in found.items() if any(map(str.strip, texts))}
        distinct = {_squeezed("".join(texts)) for texts in filled.values()}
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
        is_quoted = text.startswith(('["', "['"))
        if role == "answer":
            return is_quoted and self.needs_answers and not self.layout.finished
        if role == "solution":
            return isinstance(text, Cell) and (is_quoted or text == "[]")
        return role == "other_answers" and (is_quoted or isinstance(text, Cell))

    def _with_decimal_point(self, answer: str) -> str:
        has_comma = _COMMA_NUMBER.fullmatch(answer)
        # Other formats store numbers as such, so there `1.250` is a decimal.
        is_csv = self.table.delimiter not in (None, WORKBOOK)
        thousands = f"{_SPACED}|{_POINTED}" if is_csv else _SPACED
        if self.decimal_comma and (has_comma or re.fullmatch(f"-?(?:{thousands})", answer)):
            return re.sub(r"[^-\d,]", "", answer).replace(",", ".")
        # Spreadsheets use semicolons where the comma is taken. A workbook gives no such sign.
        if has_comma and self.table.delimiter in (";", WORKBOOK) and self.decimal_comma is None:
            raise CellError(
                f"the comma in the answer '{answer}' may be a decimal comma. Say whether it is "
                "with dataset.decimal_comma=true or false."
            )
        return answer


def _squeezed(text: str) -> str:
    return "".join(text.split())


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
