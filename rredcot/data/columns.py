"""Which of a table's columns hold the problem, the answer and the rest."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import lru_cache
from string import ascii_lowercase
from typing import Any, TypeVar

from rredcot.data.answers import Finder, answer_finder, marked_gold
from rredcot.data.cells import CellError, Record, get, is_blank, listed, unpacked
from rredcot.data.choices import read_options
from rredcot.data.conversations import messages_in, reply
from rredcot.errors import RredcotError, did_you_mean
from rredcot.grading.compare import plainly_same
from rredcot.models.prompt import as_text
from rredcot.settings import settings

T = TypeVar("T")

# How far down a header may stand.
TITLE_LINES = 50
CHAT_COLUMNS = "messages conversations conversation"
_ANSWERS = (
    "answer final_answer expected_answer ground_truth gold gold_answer gt_answer correct_answer "
    "reference_answer"
)
# The known layouts. A role takes the first group that a table has any of, and commas part the
# groups. Each word is a pattern for a column's `key`; `a.b` is a field inside a column.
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
    # These name other things too, so their values decide whether they are the answer.
    "label": "label, correct, cop",
}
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
_MEDIA = r"(decoded|question)?(image|img|picture|figure|audio|video)s?(\d+|url|path)?"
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
        """Count the roles that `names` could fill."""
        keys = tuple(key(name) for name in names if 0 < len(name) < 200)
        stated = {role for role, name in self._stated() if key(name.split(".")[0]) in keys}
        return len(stated | _usual_roles(keys))

    def header(self, candidates: Mapping[T, Sequence[str]], source: str) -> T:
        """Return the first candidate that names two roles, or else one."""

        def fit(candidate: T) -> tuple[int, bool]:
            cells = candidates[candidate]
            return min(self.known(cells), 2), sum(map(bool, cells)) > 1

        if not candidates:
            raise RredcotError(f"{source} has no rows. Check that it is the right file.")
        best = max(candidates, key=fit)
        if not self.known(candidates[best]):
            raise no_column(source, "problem", candidates[best])
        return best

    def resolve(self, names: Sequence[str], source: str) -> dict[str, list[str]]:
        """Return the columns that can fill each role, best first; or those listed for it."""
        stated: dict[str, list[str]] = {}
        for role, wanted in self._stated():
            found = [name for name in names if key(name) == key(wanted)]
            if not found and wanted.split(".")[0] not in names:
                hint = did_you_mean(wanted, names)
                raise RredcotError(f"{source} has no column '{wanted}' for the {role}. {hint}")
            stated.setdefault(role, []).extend(found or [wanted])
        free = _unused(names, stated)
        return {role.name: usual(free, role.name) for role in fields(self)} | stated

    def _stated(self) -> Iterable[tuple[str, str]]:
        for role, wanted in vars(self).items():
            for name in [wanted] if isinstance(wanted, str) else wanted or []:
                yield role, name


@dataclass
class Layout:
    """What each column of one table is for."""

    # The columns for each role. Those of `problem` and `answer` are alternatives.
    roles: dict[str, list[str]]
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

    def taken(self) -> dict[str, list[str]]:
        roles = self.roles | ({"problem": self.parts} if len(self.parts) > 1 else {})
        return {role: names for role, names in roles.items() if names}


def find_layout(
    source: str, names: Sequence[str], sample: list[Record], columns: Columns, *, grading: bool
) -> Layout:
    """`sample` has the table's first records. In `grading`, a completion is never a reference."""
    roles = columns.resolve([*names, *_nested_names(sample)], source)
    if "." in "".join(roles["answer"][:1]):  # Fields are no alternatives, as columns are.
        del roles["answer"][1:]
    finished = "problem_parts" in names
    if finished:
        roles |= {"choices": [], "other_answers": among(names, "other_answers")}
        parts = roles["problem"][:1]
    else:
        parts = _find_parts(roles, columns, names)
        _find_options(roles, columns, names, sample)
        _find_references(roles, columns, names, sample, grading=grading)

    spent = {name for role in ("id", "problem", "answer", "solution") for name in roles[role]}
    spent.update(roles["completion"], among(names, _RESERVED))
    spent.difference_update(among(names, "generated_solution"))
    rest = [] if finished or grading else _unused(names, roles | {"parts": parts})
    media = among(rest, _MEDIA) + [name for name in rest if _most(sample, name, _has_bytes)]
    unclear = [name for name in among(rest, _UNCLEAR) if _adds_to(parts, name, sample)]
    return Layout(
        roles,
        parts,
        find_answer=answer_finder(_solutions(roles, sample)),
        extras=[name for name in names if name not in spent],
        media=[] if isinstance(columns.problem, list) else media,
        unclear=[] if columns.problem else unclear,
        finished=finished,
    )


def _nested_names(sample: list[Record]) -> list[str]:
    names = {}
    for record in sample[:10]:
        for outer, value in record.items():
            inside = unpacked(value)
            if isinstance(inside, dict):
                names.update({f"{outer}.{inner}": None for inner in inside})
    return list(names)


def _find_parts(roles: dict[str, list[str]], columns: Columns, names: Sequence[str]) -> list[str]:
    if isinstance(columns.problem, list):
        listed = roles["problem"]
        roles["choices"] = roles["choices"] if columns.choices else usual(listed, "choices")
        parts = [name for name in listed if name not in roles["choices"]] or listed
        roles["problem"] = usual(parts, "problem")[:1] or parts[-1:]
        return parts
    main, free = roles["problem"][:1], _unused(names, roles)
    # Beside other columns, `system` may well name the model that wrote a completion.
    has_system = among(main, f"instruction {CHAT_COLUMNS}")
    roles["system"] = among(free, "system_prompt system" if has_system else "system_prompt")[:1]
    if columns.problem or not main:
        return main
    after = among(free, "input") if among(main, "instruction") else []
    return among(free, _CONTEXT) + main + after


def _find_options(
    roles: dict[str, list[str]], columns: Columns, names: Sequence[str], sample: list[Record]
) -> None:
    if columns.choices or isinstance(columns.problem, list):
        return
    roles["choices"] = [name for name in roles["choices"][:1] if not _most(sample, name, _is_other)]
    free = _unused(names, roles)
    roles["wrong_answers"] = [] if roles["choices"] else among(free, _WRONG_ANSWERS)
    if roles["choices"] or roles["wrong_answers"]:
        return
    series = _series(free)
    # `a` and `b` may be operands, and `answer1` a sample. Then the answers must point at them.
    answers = roles["answer"] or usual(free, "label")
    is_named = among(series[:1], "(op|choice|ending).*") or series[:3] == ["A", "B", "C"]
    if is_named or among(answers, "label") or any(_most(sample, n, _is_letter) for n in answers):
        roles["choices"] = series


def _series(names: list[str]) -> list[str]:
    """Return columns such as `A`, `B`, `C` or `option1`, `option2`, in order."""
    by_key = {key(name): name for name in names}
    for prefix in _OPTION_PREFIXES:
        for ends in (ascii_lowercase, range(26), range(1, 27)) if prefix else (ascii_lowercase,):
            series = [by_key.get(f"{prefix}{end}", "") for end in ends] + [""]
            if series.index("") > 1:
                return series[: series.index("")]
    return []


def _find_references(
    roles: dict[str, list[str]],
    columns: Columns,
    names: Sequence[str],
    sample: list[Record],
    *,
    grading: bool,
) -> None:
    """A stated answer outranks a box. Where there is neither, a reply is the solution."""
    replies = [name for name in roles["problem"] if _most(sample, name, _has_reply)]
    if not roles["solution"] and not columns.problem and not grading:
        roles["solution"] = among(replies, CHAT_COLUMNS)
    label = usual(_unused(names, roles), "label")[:1]
    # Beside a completion, true or false judges it. It is then no reference.
    verdicts = among(names, "label correct is_correct") if roles["completion"] else []
    verdicts = [name for name in verdicts if _most(sample, name, _is_verdict)]
    if not roles["answer"] and (roles["choices"] or among(label, "label")):
        roles["answer"] = [
            name for name in label if name not in verdicts and _is_answer(name, roles, sample)
        ]
    if roles["answer"] or roles["other_answers"] or roles["solution"] or grading:
        return
    roles["solution"] = replies
    if not replies and not verdicts and not columns.completion:
        roles["solution"], roles["completion"] = roles["completion"], []


def _is_answer(label: str, roles: dict[str, list[str]], sample: list[Record]) -> bool:
    """A label that most boxes contradict is something else, such as a topic."""
    golds = map(marked_gold, _solutions(roles, sample))
    pairs = zip(golds, (as_text(record.get(label)) for record in sample), strict=True)
    agree = [plainly_same(gold, text) for gold, text in pairs if gold]
    return 2 * sum(agree) >= len(agree)


def _solutions(roles: dict[str, list[str]], sample: list[Record]) -> list[str]:
    """Return each record's solutions as one text."""
    texts = []
    for record in sample:
        values = (get(record, name) for name in roles["solution"])
        texts.append("\n".join(_reply_or_text(value) for value in values).strip())
    return texts


def _reply_or_text(value: Any) -> str:
    try:
        messages = messages_in(value)
        return reply(messages) or "" if messages else as_text(value)
    except CellError:  # It is raised again, with its place, when the row is converted.
        return "?"


def _has_reply(value: Any) -> bool:
    return bool(messages_in(value) and _reply_or_text(value))


def _adds_to(parts: list[str], name: str, sample: list[Record]) -> bool:
    """Say whether a column mostly holds more than one word, and no copy of the problem."""
    adds = 0
    for record in sample:
        text = squeezed(as_text(record.get(name)))
        asked = squeezed("".join(as_text(get(record, part)) for part in parts))
        is_tag = re.fullmatch(r"[\w-]{0,24}", as_text(record.get(name)).strip())
        adds += not (is_tag or text in asked or asked in text)
    return 2 * adds > len(sample)


def _most(sample: list[Record], name: str, test: Callable[[Any], Any]) -> bool:
    """Say whether more than half of a column's filled cells pass the `test`."""
    values = [value for record in sample if not is_blank(value := get(record, name))]
    return 2 * sum(bool(test(value)) for value in values) > len(values)


def _is_other(value: Any) -> bool:
    """Say whether a column named like options holds something else, such as settings."""
    try:
        read_options(value)
    except CellError:
        return True
    return False


def _is_verdict(value: Any) -> bool:
    return str(value).strip().lower() in ("true", "false", "0", "1", "0.0", "1.0")


def _is_letter(value: Any) -> bool:
    return bool(re.fullmatch(r"\(?[A-Ja-j][).]?", str(value).strip()))


def _has_bytes(value: Any) -> bool:
    return any(isinstance(item, dict) and "bytes" in item for item in listed(value))


def no_column(source: str, role: str, names: Sequence[str], more: str = "") -> RredcotError:
    found = ", ".join(f"{name!r:.40}" for name in names[:30])
    return RredcotError(
        f"{source} has no {role} column; it has {found}. "
        f"Name it with dataset.columns.{role}=NAME, or add a header row.{more}"
    )


def _unused(names: Iterable[str], roles: dict[str, list[str]]) -> list[str]:
    return [name for name in names if not any(name in found for found in roles.values())]


@lru_cache  # Every line of a JSONL file asks.
def _usual_roles(names: tuple[str, ...]) -> set[str]:
    return {role for role in _USUAL if usual(names, role)}


def usual(names: Sequence[str], role: str) -> list[str]:
    groups = (among(names, group) for group in _USUAL[role].split(", "))
    return next(filter(None, groups), [])


def among(names: Sequence[str], group: str) -> list[str]:
    """Return the `names` that match a word of `group`, in the words' order."""
    patterns = map(re.compile, group.replace("_", "").split())
    return [name for pattern in patterns for name in names if pattern.fullmatch(key(name))]


def key(name: str) -> str:
    """`Final Answer`, `final_answer` and `finalAnswer` are one name."""
    return re.sub(r"[\s_\-\u200b]", "", name).casefold()


def squeezed(text: str) -> str:
    return "".join(text.split())
