"""From a table's record to a row, or to the reason why it is unusable. Text rules only."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, get_args

from rredcot.data.cells import CellError, get, is_blank, is_missing, parsed, unpacked
from rredcot.data.choices import Form, Options, find_forms, read_options, shuffled
from rredcot.data.columns import key
from rredcot.data.conversations import Turn, messages_in, prompt_turns, reply, transcript_in
from rredcot.data.doubts import DOUBTS
from rredcot.data.gold import closing_answer, gold, is_bare, is_proof, marked, without_unit
from rredcot.data.layout import Layout, is_tag
from rredcot.data.review import WARNINGS, reviewed
from rredcot.data.rows import Row
from rredcot.data.table import MAX_ROW_CHARS, Cell, Record, Spoiled, Table, too_large
from rredcot.errors import RredcotError
from rredcot.models.prompt import BETWEEN_PARTS, as_text
from rredcot.models.transcript import Transcript

_HALF_CHARACTER = re.compile("[\ud800-\udfff]")
_SPACED = r"\d{1,3}(?:[ \xa0\u202f\u2009'’]\d{3})+"
_COMMA_NUMBER = re.compile(rf"-?(?:\d+|\d{{1,3}}(?:\.\d{{3}})+|{_SPACED}),\d+")
_SPACED_NUMBER = re.compile(rf"-?{_SPACED}")
_MEDIA_TEXT = re.compile(
    r"\.(?:png|jpe?g|gif|webp|svg|bmp|tiff?|wav|mp[34])\b|^(?:data|https?):", re.I
)
# The label of a spreadsheet's row of sums.
_TOTAL = re.compile(r"(?:(?:grand |sub)?totals?|sum|summe|gesamt|合计|总计) ?:?", re.I)
# What a draft has in place of a reason while its gold awaits review, by where the gold is from.
_STATED, _BOXED = _UNREVIEWED = ("unreviewed_stated", "unreviewed_boxed")


@dataclass(frozen=True)
class Preparer:
    """Without `answers`, a row needs none. The sources describe the fields up to `solution_chars`.

    The last four are all false for the runs of earlier releases.
    """

    table: Table
    layout: Layout
    answers: bool = True
    answer_form: Form | None = None
    decimal_comma: bool | None = None
    solution_chars: tuple[int, int] | None = None
    # Whether total rows and a workbook's decimal commas are noticed.
    checks_sheets: bool = False
    # Whether a gold is `reviewed`, and whether a doubt about it drops the row.
    reviews_golds: bool = False
    drops_doubtful: bool = False
    # Whether a solution or a completion that calls tools is kept whole, and not as its last turn.
    keeps_turns: bool = False

    def drops(self, reason: str | None) -> bool:
        """Say whether `reason` drops a row. Any other is only warned of."""
        if reason in WARNINGS:
            return self.drops_doubtful and reason in DOUBTS
        return reason is not None and reason not in _UNREVIEWED

    def require(self, *, problem: bool) -> None:
        """Stop unless the table has rows, and the columns that they need."""
        table, roles = self.table, self.layout.roles
        missing = None
        if problem and not roles["problem"]:
            missing = "problem"
        elif self.answers and not (roles["answer"] or roles["solution"] or roles["other_answers"]):
            missing = "answer"
            next(iter(self), None)  # A chat that cannot be read hides its reply; say that first.
        if missing and table.columns:
            found = ", ".join(f"{name!r:.40}" for name in table.columns[:30])
            own = " Rows without answers need reward=custom." * (problem and missing == "answer")
            raise RredcotError(
                f"{table.name} has no {missing} column; it has {found}. "
                f"Name it with dataset.columns.{missing}=NAME, or add a header row.{own}"
            )
        if not len(table.records):
            raise RredcotError(f"{table.name} has no rows. Check that it is the right file.")

    def __iter__(self) -> Iterator[tuple[Row, str | None]]:
        return (self.row(index, record) for index, record in enumerate(self.table.records))

    def row(self, index: int, record: Record) -> tuple[Row, str | None]:
        return self.review(*self.draft(index, record))

    def review(self, draft: Row, reason: str | None) -> tuple[Row, str | None]:
        if reason not in _UNREVIEWED:
            return draft, reason
        return reviewed(draft, stated=reason == _STATED)

    def draft(self, index: int, record: Record) -> tuple[Row, str | None]:
        """Return the row before its `review`, which takes longer than all the rest."""
        try:
            return self._row(index, record)
        except CellError as error:
            raise RredcotError(f"{self.table.place(index)}: {error}") from None

    def unused(self, record: Record, row: Row) -> Iterator[str]:
        """Yield what looks like part of this row's prompt, but is not in it."""
        roles = self.layout.roles
        for name in self.layout.doubtful:
            if name == "tools" and isinstance(row.completion, Transcript):
                continue  # Credit lists them in the prompt.
            if not is_blank(value := record.get(name)) and not is_tag(name, str(value)):
                messages = messages_in(value) or [{"content": value}]
                said = _squeezed(row.problem + "".join(turn["content"] for turn in row.turns))
                if any(_squeezed(as_text(m.get("content", m))) not in said for m in messages):
                    yield f"The column '{name}'"
        for name in roles["problem"]:
            chat = messages_in(get(record, name))
            if chat and name not in roles["solution"] + roles["completion"] and reply(chat):
                yield f"The closing assistant turn of '{name}'"

    def _row(self, index: int, record: Record) -> tuple[Row, str | None]:
        layout = self.layout
        for name in layout.media:
            if _is_media(record.get(name)):
                raise CellError(
                    f"the column '{name}' holds an image or other media, which the model would "
                    "never see. Keep only the rows without. If the text is enough, list its "
                    f"columns: dataset.columns.problem=[{','.join(layout.parts)}]."
                )
        earlier, parts = self._problem(record)
        completion = self._one(record, "completion")
        stated, solutions = self._references(record)
        texts = (stated or "", completion or "", *solutions, *parts.values())
        if sum(map(len, texts)) > MAX_ROW_CHARS:
            raise too_large(self.table.place(index))

        answer, solutions, reason = self._gold(record, stated, solutions)
        others = [gold(text, [])[0] for text in self._texts(record, "other_answers")]
        question = BETWEEN_PARTS.join(parts.values())
        options = None
        if layout.roles["wrong_answers"] and stated:
            wrong = [record.get(name) for name in layout.roles["wrong_answers"]]
            options, letter = shuffled(stated.strip(), wrong, question)
            answer, reason = (letter, None) if options else (answer, reason)
        elif options := self._options(record):
            answer, others, reason = self._chosen(options, answer, others, reason)
        if options and parts and not options.shown_in(question):
            named = layout.roles["choices"]
            parts[named[0] if len(named) == 1 else "choices"] = str(options)
            question = BETWEEN_PARTS.join(parts.values())
        if layout.finished and isinstance(saved := record.get("problem_parts"), dict):
            # An edit to the problem outdates them.
            parts = saved if BETWEEN_PARTS.join(map(str, saved.values())) == question else parts
        elif self.answers and not options:
            answer = without_unit(answer)
            reason = "proof" if is_proof(question, answer) else reason
        answer, *others = (self._with_decimal_point(text) for text in (answer, *others))

        problem = BETWEEN_PARTS.join([*_spoken(earlier), question]) if earlier else question
        if has_broken_text(problem, answer, *solutions):
            reason = "broken_text"
        if not question and layout.roles["problem"]:
            reason = reason or "no_problem"
        solutions, unfit = self._of_fitting_length(solutions)
        if self.keeps_turns:
            solutions = self._with_turns(record, "solution", solutions)
            completion = next(iter(self._with_turns(record, "completion", [])), completion)
        row = Row(
            (self._one(record, "id") or "").strip() or str(index),
            problem,
            answer,
            tuple(solutions),
            completion,
            {name: parsed(record[name]) for name in layout.extras if name in record},
            other_answers=tuple(dict.fromkeys(text for text in others if text not in ("", answer))),
            turns=(*earlier, {"role": "user", "content": question}) if earlier else (),
            parts=parts,
        )
        if self.checks_sheets and self._is_total(row):
            return row, "total_row"
        # A column of options has settled the gold, and so has `task=data` in a finished file.
        settled = options or layout.finished or not self.answers
        if self.reviews_golds and not settled and not unfit:
            in_several_boxes = reason == "several_boxes" and stated is None and question
            if reason is None or in_several_boxes:
                return row, _BOXED if stated is None else _STATED
        return row, reason or unfit

    def _with_turns(self, record: Record, role: str, texts: list[str]) -> list[str]:
        """Put each chat that calls tools in the place of its last turn."""
        for name in self.layout.roles[role]:
            cell = get(record, name)
            whole = transcript_in(cell)
            if whole:
                return [whole]
            chats = (
                [chat for chat in map(transcript_in, cell) if chat] if type(cell) is list else []
            )
            if chats:
                last_turns = {chat.strip() for chat in chats}
                return [*chats, *(text for text in texts if text not in last_turns)]
        return texts

    def _of_fitting_length(self, solutions: list[str]) -> tuple[list[str], str | None]:
        """Return the solutions within `solution_chars`, and the reason if there are none."""
        if not self.solution_chars:
            return solutions, None
        shortest, longest = self.solution_chars
        worked = [text for text in solutions if len(text) >= shortest]
        fitting = [text for text in worked if len(text) <= longest]
        if fitting:
            return fitting, None
        return [], "solution_too_long" if worked else "no_worked_solution"

    def _is_total(self, row: Row) -> bool:
        if not self.table.is_workbook and not self.table.delimiter:
            return False
        # An id such as `sum` may name a real problem, which has words.
        labelled = _TOTAL.fullmatch(row.id) and not any(map(str.isalpha, row.problem))
        return bool(labelled or _TOTAL.fullmatch(row.problem))

    def _problem(self, record: Record) -> tuple[list[Turn], dict[str, str]]:
        """Return the turns before the user's last, and that turn's text by column."""
        layout = self.layout
        if not layout.parts:
            return [], {}
        main, earlier = layout.roles["problem"][0], []
        text = (self._one(record, "problem") or "").strip()
        for name in layout.roles["problem"]:
            if messages := messages_in(get(record, name)):
                earlier = prompt_turns(messages)[:-1]
        if layout.finished and (messages := messages_in(record.get("problem_turns"))):
            earlier = prompt_turns(messages)[:-1]
            text = text.removeprefix("".join(t + BETWEEN_PARTS for t in _spoken(earlier)).lstrip())
        for name in layout.roles["system"]:
            if not is_blank(system := record.get(name)) and all(
                t["role"] != "system" for t in earlier
            ):
                earlier.insert(0, {"role": "system", "content": as_text(system)})
        if len(layout.parts) == 1 or (not text and key(main) != "instruction"):
            return earlier, {main: text} if text else {}
        parts = {}
        for name in layout.parts:
            if name == main:
                parts[name] = text
            elif not is_blank(value := get(record, name)):
                part = as_text(value).strip()
                # Some sets repeat the passage inside the question.
                if len(part) < 20 or _squeezed(part) not in _squeezed(text):
                    parts[name] = part
        return earlier, {name: part for name, part in parts.items() if part}

    def _references(self, record: Record) -> tuple[str | None, list[str]]:
        """Return the stated answer, or None if it is to come from a box, and the solutions."""
        roles, answer_in = self.layout.roles, self.layout.answer_in
        solutions = [text.strip() for text in self._texts(record, "solution") if text.strip()]
        if roles["answer"]:
            return self._one(record, "answer") or "", solutions
        if answer_in == "whole" and solutions and all(map(is_bare, solutions)):
            return ", ".join(solutions), []
        if answer_in == "last_line" and not any(map(marked, solutions)):
            return next(filter(None, map(closing_answer, solutions)), ""), solutions
        if roles["other_answers"] and not any(map(marked, solutions)):
            return next(iter(self._texts(record, "other_answers")), ""), solutions
        return None, solutions

    def _gold(
        self, record: Record, stated: str | None, solutions: list[str]
    ) -> tuple[str, list[str], str | None]:
        if self.answers and stated and (closing := closing_answer(stated)) and not marked(stated):
            stated, solutions = closing, solutions or [stated.strip()] * (len(stated) > 30)
        answer, solutions, reason = gold(stated, solutions)
        if not self.answers:
            as_stated = reason not in (None, "no_answer")
            answer = (stated or "").strip() if as_stated else "" if reason else answer
            return answer, solutions, None
        for name in self.layout.roles["answer"]:
            if isinstance(cell := record.get(name), Spoiled):
                reason = cell.reason
        return answer, solutions, reason

    def _options(self, record: Record) -> Options | None:
        names = self.layout.roles["choices"]
        if len(names) > 1:
            return read_options([get(record, name) for name in names])
        return read_options(get(record, names[0])) if names else None

    def _chosen(
        self, options: Options, answer: str, others: list[str], reason: str | None
    ) -> tuple[str, list[str], str | None]:
        """Turn the answer into its option's letter. One given as text stays right as text."""
        for form in self._forms if answer else ():
            if letter := options.letter(answer, form):
                as_well = [answer] * (form == "text" and answer.upper() not in [*options.letters])
                others = [options.letter(other, form) or other for other in others]
                return letter, as_well + others, None
        return answer, others, reason or ("answer_not_an_option" if self.answers else None)

    @cached_property
    def _forms(self) -> list[Form]:
        if self.answer_form:
            return [self.answer_form]
        names = self.layout.roles["answer"]
        if not names and self.layout.answer_in != "whole":
            return ["label", "text"]  # No solution boxes an index.
        counted = any(key(name).endswith(("idx", "index")) for name in names)
        allowed = [form for form in get_args(Form) if not (counted and form == "text")]
        try:
            return find_forms(self._answered(), allowed)
        except CellError as error:
            raise RredcotError(f"{self.table.name}: {error}") from None

    def _answered(self) -> Iterator[tuple[Options, str]]:
        for index, record in enumerate(self.table.records):
            try:
                if options := self._options(record):
                    yield options, self._gold(record, *self._references(record))[0]
            except CellError as error:
                raise RredcotError(f"{self.table.place(index)}: {error}") from None

    def _one(self, record: Record, role: str) -> str | None:
        texts = self._texts(record, role)
        if len(texts) > 1 and role != "answer":
            raise CellError(f"the {role} is a list of {len(texts)}. Give each its own row.")
        return ", ".join(texts) if texts else None

    def _texts(self, record: Record, role: str) -> list[str]:
        """Return the texts in the best column for `role` that is filled in this record."""
        names = self.layout.roles[role]
        if len(names) < 2:
            return self._as_texts(get(record, names[0]), role) if names else []
        found = {name: self._as_texts(get(record, name), role) for name in names}
        filled = {name: texts for name, texts in found.items() if any(map(str.strip, texts))}
        if (
            role in ("problem", "answer")
            and len({_squeezed("".join(t)) for t in filled.values()}) > 1
        ):
            raise CellError(
                f"the columns {' and '.join(map(repr, filled))} differ, and each could be the "
                f"{role}. Choose: dataset.columns.{role}=NAME."
                + f" To join them, give [{','.join(filled)}]."
                * (role == "problem")
            )
        return next(iter((filled or found).values()), [])

    def _as_texts(self, value: Any, role: str) -> list[str]:
        if isinstance(value, str) and not value.startswith("["):
            return [str(value)]
        if is_missing(value):
            return []
        if role != "id" and (messages := messages_in(value)):
            if role == "problem":
                return [turn["content"] for turn in prompt_turns(messages)[-1:]]
            return [] if (said := reply(messages)) is None else [said]
        if isinstance(value, str) and self._spells_a_list(value, role):
            value = unpacked(value)
        if isinstance(value, list):
            if role == "problem" and value and all(type(item) is int for item in value):
                return [as_text(value)]
            return [text for item in value for text in self._as_texts(item, role)]
        if isinstance(value, dict) and role == "answer" and not self.answers:
            return [json.dumps(parsed(value), ensure_ascii=False, default=str)]
        if isinstance(value, dict | bytes):
            raise CellError(
                f"the {role} is {value!r:.60}, not text. Name another column, or a field inside "
                f"it, with dataset.columns.{role}=COLUMN.FIELD."
            )
        return [str(value)]

    def _spells_a_list(self, text: str, role: str) -> bool:
        """`["12"]` is a list, while the answer `[1, 2]` is an interval."""
        quoted = text.startswith(('["', "['"))
        if role == "answer":
            return quoted and self.answers and not self.layout.finished
        if role == "solution":
            return isinstance(text, Cell) and (quoted or text == "[]")
        return role == "other_answers" and (isinstance(text, Cell) or quoted) and text[-1] == "]"

    def _with_decimal_point(self, answer: str) -> str:
        if self.decimal_comma and (
            _COMMA_NUMBER.fullmatch(answer) or _SPACED_NUMBER.fullmatch(answer)
        ):
            return re.sub(r"[^-\d,]", "", answer).replace(",", ".")
        # Spreadsheets use semicolons where the comma is taken. A workbook gives no such sign.
        unsure = self.table.delimiter == ";" or (self.table.is_workbook and self.checks_sheets)
        if unsure and self.decimal_comma is None and _COMMA_NUMBER.fullmatch(answer):
            raise CellError(
                f"the comma in the answer '{answer}' may be a decimal comma. Say whether it is "
                "with dataset.decimal_comma=true or false."
            )
        return answer


def has_broken_text(*texts: str) -> bool:
    return any(_HALF_CHARACTER.search(text) for text in texts if not text.isascii())


def _spoken(turns: list[Turn]) -> list[str]:
    return [text for t in turns if t["role"] != "system" if (text := t["content"].strip())]


def _squeezed(text: str) -> str:
    return "".join(text.split())


def _is_media(value: Any) -> bool:
    """A short text that names no such file, as a container's `image` does, is none."""
    if isinstance(value, list):
        return any(map(_is_media, value))
    if isinstance(value, str):
        return len(value) > 200 or bool(_MEDIA_TEXT.search(value))
    return isinstance(value, bytes) or (isinstance(value, dict) and any(value.values()))
