"""Which of a table's columns hold the problem, the answer and the rest."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile
from string import ascii_lowercase
from typing import Any, TypeVar

from rredcot.data.cells import CellError, Record, get, is_blank, listed, unpacked
from rredcot.data.choices import read_options
from rredcot.data.conversations import messages_in, reply
from rredcot.data.table import Table
from rredcot.errors import RredcotError, did_you_mean
from rredcot.grading.compare import plainly_same
from rredcot.grading.references import Finder, answer_finder, marked_gold
from rredcot.models.prompt import as_text
from rredcot.settings import settings

T = TypeVar("T")
Roles = dict[str, list[str]]

# How far down a header may stand.
TITLE_LINES = 50
_SAMPLE_ROWS = 200
CHAT_COLUMNS = "messages conversations conversation"
_ANSWERS = (
    "answer final_answer expected_answer ground_truth gold gold_answer gt_answer correct_answer "
    "reference_answer"
)
# The known layouts. A role takes the first group that a table has any of, and commas part the
# groups. Each word is a pattern for a column's `_key`; `a.b` is a field inside a column.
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
_MEDIA = r"(decoded|question)?(image|img|picture|figure|audio|video)s?(\d+|url|path)? .*\.bytes"
# What precedes the letter or number in columns such as `option_a` or `ending0`.
_OPTION_PREFIXES = ["option", "choice", "ending", "opt", "op", "answer", "ans", "sol", ""]
# Names that would compete with a row's own fields once it is written out.
_RESERVED = (
    f"id problem question {_ANSWERS} solutions? completion other_answers problem_(parts|turns)"
)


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

    def known(self, names: Iterable[str]) -> int:
        """Count the `names` that could fill a role."""
        stated = {_key(name.split(".")[0]) for wanted in self._stated().values() for name in wanted}
        short = [name for name in names if len(name) < 200]  # Longer ones are a row's cells.
        return len({*among(short, _KNOWN), *(name for name in short if _key(name) in stated)})

    def header(self, candidates: Mapping[T, Sequence[str]], source: str) -> T:
        """Return the first of a sheet's lines that names two known columns, or else one."""

        def fit(line: T) -> tuple[int, bool]:
            return min(self.known(candidates[line]), 2), sum(map(bool, candidates[line])) > 1

        if not candidates:
            raise RredcotError(f"{source} has no rows. Check that it is the right file.")
        best = max(candidates, key=fit)
        if not self.known(candidates[best]):
            raise _no_column(source, "problem", candidates[best])
        return best

    def resolve(self, names: list[str], source: str) -> Roles:
        """Return the columns that can fill each role, best first; or those listed for it."""
        by_key = {_key(name): name for name in names}

        def find(wanted: str) -> str:
            if _key(wanted) not in by_key and wanted.split(".")[0] not in names:
                hint = did_you_mean(wanted, names)
                raise RredcotError(f"{source} has no column '{wanted}'. {hint}")
            return by_key.get(_key(wanted), wanted)

        stated = {role: list(map(find, wanted)) for role, wanted in self._stated().items()}
        return {role: _usual(_unused(names, stated), role) for role in _USUAL} | stated

    def _stated(self) -> Roles:
        return {role: listed(wanted) for role, wanted in vars(self).items() if wanted}


@dataclass
class Layout:
    """What each column of one table is for."""

    # The columns for each role. Those of `problem` and `answer` are alternatives.
    roles: Roles
    # The columns that make up the problem, in order. Its main one is `roles["problem"][0]`.
    parts: list[str]
    # Finds the answer in a solution, where no column states it.
    find_answer: Finder
    # Those that templates and rewards can read.
    extras: list[str]
    # Those that must not hold an image, and those that may belong to the problem.
    media: list[str]
    unclear: list[str]
    # Written by rredcot, so that nothing is left to join or to review.
    finished: bool


def find_layout(table: Table, columns: Columns, *, answers: bool, grading: bool) -> Layout:
    """Go by the names and the first records, and stop if a column that rows need is missing.

    In `grading`, rows need no problem, and a completion is never a reference.
    """
    names, sample = table.columns, list(table.head(_SAMPLE_ROWS))
    every = names + _nested_names(sample[:20])
    roles = columns.resolve(every, table.name)
    if not set(roles["answer"]) <= set(names):  # Fields are no alternatives, as columns are.
        del roles["answer"][1:]
    finished = "problem_parts" in names
    if finished:
        roles |= {"choices": [], "other_answers": among(names, "other_answers")}
        parts, rest = roles["problem"][:1], []
    else:
        parts = _find_parts(roles, columns, names)
        if not columns.choices and not isinstance(columns.problem, list):
            _find_options(roles, names, sample)
        _find_references(roles, columns, names, sample, grading=grading)
        rest = [] if grading else _unused(every, roles | {"parts": parts})
    if not parts and not grading:
        raise _no_column(table.name, "problem", names)
    if answers and not (roles["answer"] or roles["solution"] or roles["other_answers"]):
        own = "" if grading else " Rows without answers need reward=custom."
        raise _no_column(table.name, "answer", names, own)

    spent = {name for role in ("id", "problem", "answer", "solution") for name in roles[role]}
    spent.update(roles["completion"], among(names, _RESERVED))
    spent.difference_update(among(names, "generated_solution"))
    unclear = [name for name in among(rest, _UNCLEAR) if _adds_to(parts, name, sample[0])]
    solutions = [_solution(roles, record) for record in sample]
    return Layout(
        roles,
        parts,
        # Where rows need no answer, a solution of one line may well be code.
        find_answer=answer_finder(solutions) if answers else marked_gold,
        extras=[name for name in names if name not in spent],
        media=[] if isinstance(columns.problem, list) else among(rest, _MEDIA),
        unclear=[] if columns.problem else unclear,
        finished=finished,
    )


def _nested_names(records: list[Record]) -> list[str]:
    """Return `a.b` for each field `b` inside a column `a`."""
    cells = ((name, unpacked(value)) for record in records for name, value in record.items())
    objects = ((name, cell) for name, cell in cells if isinstance(cell, dict))
    return sorted({f"{name}.{field}" for name, cell in objects for field in cell})


def _find_parts(roles: Roles, columns: Columns, names: list[str]) -> list[str]:
    if isinstance(columns.problem, list):
        if not columns.choices:
            roles["choices"] = _usual(roles["problem"], "choices")
        parts = [name for name in roles["problem"] if name not in roles["choices"]]
        roles["problem"] = _usual(parts, "problem")[:1] or parts[-1:]
        return parts
    main, free = roles["problem"][:1], _unused(names, roles)
    # Beside other columns, `system` may well name the model that wrote a completion.
    has_system = among(main, f"instruction {CHAT_COLUMNS}")
    roles["system"] = among(free, "system_prompt system" if has_system else "system_prompt")
    if columns.problem or not main:
        return main
    after = among(free, "input") if among(main, "instruction") else []
    return among(free, _CONTEXT) + main + after


def _find_options(roles: Roles, names: list[str], sample: list[Record]) -> None:
    roles["choices"] = [name for name in roles["choices"][:1] if _most(sample, name, read_options)]
    if roles["choices"]:
        return
    free = _unused(names, roles)
    roles["wrong_answers"] = among(free, _WRONG_ANSWERS)
    series = _series(free)
    # `a` and `b` may be operands, and `answer1` a sample. Then the answers must point at them.
    is_named = among(series, "(op|choice|ending).*") or series[:3] == ["A", "B", "C"]
    answers = roles["answer"] or among(free, _LABELS)
    is_indexed = among(series, "(ans|sol).*") and among(answers, _LABELS)
    if is_named or is_indexed or any(_most(sample, name, _is_letter) for name in answers):
        roles["choices"] = series


def _series(names: list[str]) -> list[str]:
    """Return columns such as `A`, `B`, `C` or `option1`, `option2`, in order."""
    by_key = {_key(name): name for name in names}
    for prefix in _OPTION_PREFIXES:
        for ends in ascii_lowercase, range(26), range(1, 27):
            series = list(takewhile(bool, (by_key.get(f"{prefix}{end}", "") for end in ends)))
            if len(series) > 1:
                return series
    return []


def _find_references(
    roles: Roles, columns: Columns, names: list[str], sample: list[Record], *, grading: bool
) -> None:
    """A stated answer outranks a box. Where there is neither, a reply is the solution."""
    replies = [name for name in roles["problem"] if _most(sample, name, _reply)]
    if not roles["solution"] and not columns.problem and not grading:
        roles["solution"] = among(replies, CHAT_COLUMNS)
    # Beside a completion, true or false judges it. It is then no reference.
    verdicts = among(names, "label correct is_correct") if roles["completion"] else []
    verdicts = [name for name in verdicts if _most(sample, name, _is_verdict)]
    if not roles["answer"]:
        free = _unused(names, roles | {"verdict": verdicts})
        labels = among(free, _LABELS if roles["choices"] else "label")
        roles["answer"] = [name for name in labels[:1] if _is_answer(name, roles, sample)]
    if roles["answer"] or roles["other_answers"] or roles["solution"] or grading:
        return
    roles["solution"] = replies
    if not replies and not verdicts and not columns.completion:
        roles["solution"], roles["completion"] = roles["completion"], []


def _is_answer(label: str, roles: Roles, sample: list[Record]) -> bool:
    """A label that most boxes contradict is something else, such as a topic."""
    pairs = ((marked_gold(_solution(roles, record)), record.get(label)) for record in sample)
    agree = [plainly_same(gold, as_text(value)) for gold, value in pairs if gold]
    return 2 * sum(agree) >= len(agree)


def _solution(roles: Roles, record: Record) -> str:
    values = (get(record, name) for name in roles["solution"])
    return "".join(_reply(value) or as_text(value) for value in values).strip()


def _reply(value: Any) -> str | None:
    try:
        return reply(messages_in(value) or [])
    except CellError as error:  # It is raised again, with its place, when the row is converted.
        return str(error)


def _adds_to(parts: list[str], name: str, record: Record) -> bool:
    """Say whether a column holds more than a tag, and no copy of the problem."""
    text = as_text(record.get(name)).strip()
    asked = "\n".join(as_text(get(record, part)).strip() for part in parts)
    return not (re.fullmatch(r"[\w-]{0,24}", text) or text in asked or asked in text)


def _most(sample: list[Record], name: str, test: Callable[[Any], Any]) -> bool:
    """Say whether more than half of a column's filled cells pass the `test` without an error."""
    values = [value for record in sample if not is_blank(value := get(record, name))]
    passed = 0
    for value in values:
        with suppress(CellError):
            passed += bool(test(value))
    return 2 * passed > len(values)


def _is_verdict(value: Any) -> bool:
    return str(value).strip().lower() in ("true", "false", "0", "1", "0.0", "1.0")


def _is_letter(value: Any) -> bool:
    return bool(re.fullmatch(r"\(?[A-Ja-j][).]?", str(value).strip()))


def _no_column(source: str, role: str, names: Sequence[str], more: str = "") -> RredcotError:
    found = ", ".join(f"{name!r:.40}" for name in names[:30])
    return RredcotError(
        f"{source} has no {role} column; it has {found}. "
        f"Name it with dataset.columns.{role}=NAME, or add a header row.{more}"
    )


def _unused(names: Iterable[str], roles: Roles) -> list[str]:
    used = {name for found in roles.values() for name in found}
    used |= {name.split(".")[0] for name in used}
    return [name for name in names if name not in used]


def _usual(names: Sequence[str], role: str) -> list[str]:
    groups = (among(names, group) for group in _USUAL[role].split(", "))
    return next(filter(None, groups), [])


def among(names: Sequence[str], group: str) -> list[str]:
    """Return the `names` that match a word of `group`, in the words' order."""
    keys = {name: _key(name) for name in names}
    words = group.replace("_", "").split()
    return [name for word in words for name in names if re.fullmatch(word, keys[name])]


def _key(name: str) -> str:
    """`Final Answer`, `final_answer` and `finalAnswer` are one name."""
    return re.sub(r"[\s_\-\u200b]", "", name).casefold()
