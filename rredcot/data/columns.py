"""Which of a table's columns hold the problem, the answer and the rest."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import takewhile
from string import ascii_lowercase
from typing import Any

from rredcot.data.cells import CellError, Record, get, is_blank, listed, unpacked
from rredcot.data.choices import read_options
from rredcot.data.conversations import is_chat, reply
from rredcot.data.tables import Table
from rredcot.errors import RredcotError, did_you_mean
from rredcot.grading.compare import plainly_same
from rredcot.grading.references import answer_finder, marked_gold
from rredcot.models.prompt import as_text
from rredcot.settings import settings

_SAMPLE_ROWS = 200

# Each word below is a pattern for a column's name, in any case and with any spaces, hyphens or
# underscores. `a.b` is a field inside a column.
CHAT_COLUMNS = "messages conversations conversation"
_ANSWERS = (
    "answer final_answer expected_answer ground_truth gold gold_answer gt_answer correct_answer "
    "reference_answer"
)
# The known layouts. Commas part the groups, and a role takes the first that a table has any of.
_USUAL = {
    "id": "id, unique_id, uuid, uid, problem_id, question_id, idx",
    "problem": (
        r"question\.stem, problem question, problem_statement, prompt, query, instruction, input, "
        "problem_text, question_text, question_content, question_stem, stem, messages, "
        "conversations, conversation"
    ),
    "answer": (
        rf"{_ANSWERS}, answers, target, gt, reward.*\.ground_truth, .*\.ground_truth, "
        rf".*\.({_ANSWERS.replace(' ', '|')}|answers|target|gt), answer_key, correct_option, "
        "correct_choice, answer_letter, answer_idx, answer_index, ground_truth_answer, "
        "golden_answer, gold_label"
    ),
    "solution": (
        "solutions solution, reference_solutions reference_solution, worked_solution, rationale, "
        "generated_solution"
    ),
    "completion": "completion, response, generation, model_output, output, trace",
    "choices": r"choices, options, answer_choices, answer_options, endings, question\.choices",
    "other_answers": (
        "other_answers, accepted_answers acceptable_answers answer_aliases alternative_answers"
    ),
}
# These name other things too, so their values decide whether they are the answer.
_LABELS = "label correct cop"
_KNOWN = " ".join([*_USUAL.values(), _LABELS]).replace(",", "")
# What goes before the question, in this order.
_CONTEXT = (
    r"context\d* passage\d* article paragraph story body background scenario setup document ctx "
    r"given facts? rules schema pre_text tables?\d* post_text premise hypothesis starter_code"
)
# What may be a part of the problem, or may as well give the answer away.
_UNCLEAR = (
    r"(sub|follow_up)?(question|problem|input|sentence|statement|instruction)s?(text|part)?\d* "
    "text description code constraints candidates history"
)
_WRONG_ANSWERS = r"((incorrect|wrong)(answer|option|choice)|distractor)s?\d*"
# What precedes the letter or number in a series of columns such as `option_a` or `ending0`.
_OPTION_PREFIXES = "option", "choice", "ending", "opt", "op", "answer", "ans", "sol", ""
_MEDIA = r"(decoded|question)?(image|img|picture|figure|audio|video)s?(\d+|url|path)? .*\.bytes"
# Names that would compete with a row's own fields once it is written out.
_RESERVED = (
    f"id problem question {_ANSWERS} solutions? completion other_answers problem_(parts|turns)"
)


def among(names: list[str], group: str) -> list[str]:
    """Return the `names` that match a word of `group`, in the words' order."""
    keys = {name: _key(name) for name in names}
    words = group.replace("_", "").split()
    return [name for word in words for name in keys if re.fullmatch(word, keys[name])]


def _usual(names: list[str], role: str) -> list[str]:
    groups = (among(names, group) for group in _USUAL[role].split(", "))
    return next(filter(None, groups), [])


def _key(name: str) -> str:
    """`Final Answer`, `final_answer` and `finalAnswer` are one name."""
    return re.sub(r"[\s_\-\u200b]", "", name).casefold()


@settings
class Columns:
    """The column for each role, in any case; None finds a usual name. `a.b` reads inside `a`.

    A list for `problem` is the whole of it, in order. One for `choices` has a column per option.
    """

    id: str | None = None
    problem: str | list[str] | None = None
    answer: str | None = None
    solution: str | None = None
    completion: str | None = None
    choices: str | list[str] | None = None
    other_answers: str | None = None

    def stated(self) -> dict[str, list[str]]:
        return {role: listed(names) for role, names in vars(self).items() if names}

    def known(self, texts: Iterable[str]) -> int:
        """Count the `texts` that are the name of a column that could fill a role."""
        stated = (name.split(".")[0] for names in self.stated().values() for name in names)
        group = " ".join([_KNOWN, *(re.escape(_key(name)) for name in stated)])
        return len(set(among([text for text in texts if len(text) < 200], group)))


class Layout:
    """What each column of one table is for, going by the names and by the first records.

    Without `answers`, rows need none. In `grading` they need no problem, and a completion is never
    taken for a reference. A column that the rows need and the table lacks stops the run.

    Attributes:
        roles: The columns for each role. Those of `problem` and `answer` are alternatives.
        parts: The columns that make up the problem, in order. `roles["problem"][0]` is one.
        finished: Whether rredcot wrote the table, so that nothing is left to join or to review.
        find_answer: Finds the answer in a solution, where no column states it.
        extras: The columns that templates and rewards can read.
        media: Those that must not hold an image.
        unclear: Those that may belong to the problem.
    """

    def __init__(self, table: Table, columns: Columns, *, answers: bool, grading: bool) -> None:
        self.table, self.needs_answers = table, answers
        self._sample = list(table.head(_SAMPLE_ROWS))
        self._names = table.columns + _nested_names(self._sample[:20])
        stated = {role: list(map(self._find, names)) for role, names in columns.stated().items()}
        roles: dict[str, list[str]] = {"system": [], "wrong_answers": [], **stated}
        self.roles = roles
        self.parts: list[str] = []
        not_stated = self.unused()
        for role in _USUAL:
            roles.setdefault(role, _usual(not_stated, role))
        if not set(roles["answer"]) <= set(table.columns):
            del roles["answer"][1:]  # Nested fields are no alternatives, as columns are.

        self.finished = "problem_parts" in table.columns
        is_listed = isinstance(columns.problem, list)
        if self.finished:
            self.parts, roles["choices"] = roles["problem"][:1], []
        else:
            self._find_parts(columns)
            if not columns.choices and not is_listed:
                self._find_options()
            self._find_references(columns, grading)
        if not self.parts and not grading:
            raise self._no_column("problem")
        if answers and not (roles["answer"] or roles["solution"] or roles["other_answers"]):
            raise self._no_column("answer", " To train without answers, use reward=custom.")

        # Where rows need no answer, a solution of one line may well be code, and no bare answer.
        self.find_answer = answer_finder(self._solutions()) if answers else marked_gold
        # Columns that became a row's own fields are no extras.
        own = [*roles["id"], *roles["problem"], *roles["answer"], *roles["solution"]]
        own += roles["completion"] + among(table.columns, _RESERVED)
        kept = among(
            table.columns, "generated_solution"
        )  # It stays an extra, as stored runs have it.
        self.extras = [name for name in table.columns if name not in own or name in kept]
        # What the user or rredcot has settled is not questioned.
        rest = [] if self.finished or grading else self.unused()
        self.media = [] if is_listed else among(rest, _MEDIA)
        unclear = [] if columns.problem else among(rest, _UNCLEAR)
        self.unclear = list(filter(self._adds_to_problem, unclear))

    def unused(self) -> list[str]:
        """Return the columns and fields that have no role yet, nor hold a field that has one."""
        used = set(self.parts).union(*self.roles.values())
        used |= {name.split(".")[0] for name in used}
        return [name for name in self._names if name not in used]

    def _find(self, stated: str) -> str:
        """Return the table's own spelling of a name that the user gave."""
        by_key = {_key(name): name for name in self._names}
        if _key(stated) not in by_key and stated.split(".")[0] not in self._names:
            hint = did_you_mean(stated, self._names)
            raise RredcotError(f"{self.table.name} has no column '{stated}'. {hint}")
        return by_key.get(_key(stated), stated)

    def _no_column(self, role: str, more: str = "") -> RredcotError:
        return RredcotError(
            f"{self.table.name} has no {role} column; it has {self.table.columns!r:.600}. "
            f"Name it with dataset.columns.{role}=NAME, or add a header row.{more}"
        )

    def _find_parts(self, columns: Columns) -> None:
        """Take the parts that the user lists, or else the question with its usual context."""
        roles = self.roles
        if isinstance(columns.problem, list):
            if not columns.choices:
                roles["choices"] = _usual(roles["problem"], "choices")
            self.parts = [name for name in roles["problem"] if name not in roles["choices"]]
            roles["problem"] = _usual(self.parts, "problem")[:1] or self.parts[-1:]
            return
        self.parts = main = roles["problem"][:1]
        free = self.unused()
        # Beside other columns, `system` may well name the model that wrote a completion.
        has_system = among(main, f"instruction {CHAT_COLUMNS}")
        roles["system"] = among(free, "system_prompt system" if has_system else "system_prompt")
        if main and not columns.problem:
            after = among(free, "input") if among(main, "instruction") else []
            self.parts = among(free, _CONTEXT) + main + after

    def _find_options(self) -> None:
        """Look for one column of options, then for wrong answers and for a series of columns."""
        roles = self.roles
        roles["choices"] = self._mostly(read_options, roles["choices"][:1])
        if roles["choices"]:
            return
        free = self.unused()
        roles["wrong_answers"] = among(free, _WRONG_ANSWERS)
        series, answers = _series(free), roles["answer"] or among(free, _LABELS)
        # `a` and `b` may be operands, and `answer1` a sample. Then the answers must point at them.
        is_named = among(series, "(op|choice|ending).*") or series[:3] == list("ABC")
        is_indexed = among(series, "(ans|sol).*") and among(answers, _LABELS)
        if is_named or is_indexed or self._mostly(_is_letter, answers):
            roles["choices"] = series

    def _find_references(self, columns: Columns, grading: bool) -> None:
        """A stated answer outranks a box. Where there is neither, a reply is the solution."""
        roles = self.roles
        replies = self._mostly(_reply, roles["problem"])
        if not (roles["solution"] or columns.problem or grading):
            roles["solution"] = among(replies, CHAT_COLUMNS)
        # Beside a completion, true or false judges it. The completion is then no reference.
        verdicts = among(self._names, "label correct is_correct") if roles["completion"] else []
        verdicts = self._mostly(_is_verdict, verdicts)
        if not roles["answer"]:
            labels = among(self.unused(), _LABELS if roles["choices"] else "label")
            labels = [name for name in labels if name not in verdicts]
            roles["answer"] = list(filter(self._agrees_with_boxes, labels[:1]))
        if roles["answer"] or roles["other_answers"] or roles["solution"] or grading:
            return
        roles["solution"] = replies
        if not (replies or verdicts or columns.completion):
            roles["solution"], roles["completion"] = roles["completion"], []

    def _agrees_with_boxes(self, label: str) -> bool:
        """A label that most boxes contradict is no answer, but something else, such as a topic."""
        pairs = zip(map(marked_gold, self._solutions()), self._sample, strict=True)
        agree = [plainly_same(gold, as_text(record.get(label))) for gold, record in pairs if gold]
        return 2 * sum(agree) >= len(agree)

    def _solutions(self) -> list[str]:
        """Return the text of each sampled record's solutions."""
        cells = ([get(record, name) for name in self.roles["solution"]] for record in self._sample)
        return ["".join(_reply(cell) or as_text(cell) for cell in row).strip() for row in cells]

    def _adds_to_problem(self, name: str) -> bool:
        """Say whether a column holds more than a tag, and no copy of the problem."""
        first = self._sample[0]
        text = as_text(first.get(name)).strip()
        asked = "\n".join(as_text(get(first, part)).strip() for part in self.parts)
        return not (re.fullmatch(r"[\w-]{0,24}", text) or text in asked or asked in text)

    def _mostly(self, test: Callable, names: list[str]) -> list[str]:
        """Return the columns in which over half of the filled cells pass `test`, with no error."""

        def passes(name: str) -> bool:
            cells = [cell for record in self._sample if not is_blank(cell := get(record, name))]
            passed = 0
            for cell in cells:
                with suppress(CellError):
                    passed += bool(test(cell))
            return 2 * passed > len(cells)

        return list(filter(passes, names))


def _nested_names(records: list[Record]) -> list[str]:
    """Return `a.b` for each field `b` inside a column `a`."""
    cells = ((name, unpacked(value)) for record in records for name, value in record.items())
    objects = ((name, cell) for name, cell in cells if isinstance(cell, dict))
    return sorted({f"{name}.{field}" for name, cell in objects for field in cell})


def _series(names: list[str]) -> list[str]:
    """Return columns such as `A`, `B`, `C` or `option1`, `option2`, in order."""
    by_key = {_key(name): name for name in names}
    for prefix in _OPTION_PREFIXES:
        for ends in ascii_lowercase, range(26), range(1, 27):
            series = list(takewhile(bool, (by_key.get(f"{prefix}{end}", "") for end in ends)))
            if len(series) > 1:
                return series
    return []


def _reply(cell: Any) -> str | None:
    try:
        return reply(cell) if is_chat(cell) else None
    except CellError:  # Take it for a reply. Converting its row raises again, and names the line.
        return "unreadable"


def _is_verdict(cell: Any) -> object:
    return re.fullmatch(r"(?i)\s*(?:true|false|[01](?:\.0)?)\s*", str(cell))


def _is_letter(cell: Any) -> object:
    return re.fullmatch(r"\s*\(?[A-Ja-j][).]?\s*", str(cell))
