"""The part that each column plays, where names alone cannot tell and the first rows must."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from string import ascii_lowercase
from typing import Any, Literal

from rredcot.data.cells import CellError, get, is_blank, unpacked
from rredcot.data.choices import read_options
from rredcot.data.columns import CHAT_COLUMNS, WEAK_ANSWERS, Columns, among, is_reserved, key, usual
from rredcot.data.conversations import messages_in, reply
from rredcot.data.gold import closing_answer, is_bare, marked
from rredcot.data.table import Record, Table

_SAMPLE_ROWS = 200
_CONTEXT = "context passage article paragraph story body"
_OPTION = re.compile(r"(|op|opt|option|choice|answer|ans|ending|sol)([a-z]|\d+)")
_WRONG = re.compile(r"(?:(?:incorrect|wrong)(?:answer|option|choice)|distractor)s?\d*")
_MEDIA = re.compile(
    r"(?:decoded|question)?(?:image|img|picture|figure|audio|video)s?(?:\d+|url|path)?"
)
_LOOKS_LIKE_PROBLEM = re.compile(
    r".*(?:context|passage|paragraph|option|choice|premise|hypothesis|instruction)(?:e?s|text)?\d*"
    r"|(?:sub|followup)?(?:question|problem|prompt|query|input|sentence|task)s?"
    r"(?:text|body|statement|description|(?:part)?\d+)?"
    r"|article|story|body|background|scenario|setup|given|facts?|rules|table|text|document|ctx"
    r"|description|statements?|constraints|hints?|history|candidates|(?:starter)?code|schema|tools"
    r"|(?:pre|post)text|system(?:prompt|message)?"
)
# Named like a part of the problem, but more often a tag such as `algebra`.
_TAG = re.compile(r"\s*[\w-]{0,24}\s*")


@dataclass
class Layout:
    """`roles` has the columns for each role. Those of `problem` and `answer` are alternatives."""

    roles: dict[str, list[str]]
    # The columns that make up the problem, in order. Its main one is `roles["problem"][0]`.
    parts: list[str] = field(default_factory=list)
    # Where no column states the answer: in a solution's box, on its last line, or all of it.
    answer_in: Literal["box", "last_line", "whole"] = "box"
    # Not taken, yet they look like part of the problem.
    doubtful: list[str] = field(default_factory=list)
    media: list[str] = field(default_factory=list)
    extras: list[str] = field(default_factory=list)
    # Written by `task=data`, so that nothing is left to join.
    finished: bool = False

    def taken(self) -> dict[str, list[str]]:
        roles = self.roles | ({"problem": self.parts} if len(self.parts) > 1 else {})
        return {role: names for role, names in roles.items() if names}

    def left_out(self, names: Sequence[str]) -> list[str]:
        taken = {name for found in self.taken().values() for name in found}
        taken |= {name.split(".")[0] for name in taken} | {"problem_parts", "problem_turns"}
        return [name for name in names if name not in taken]


def find_layout(table: Table, columns: Columns, *, answers: bool, grading: bool) -> Layout:
    """Without `answers`, none is guessed at. In `grading`, a completion is never a reference."""
    names, sample = list(table.columns), list(islice(table.records, _SAMPLE_ROWS))
    roles = columns.resolve(names, table.name)
    roles.update(system=[], wrong_answers=[])
    layout = Layout(roles, finished="problem_parts" in names)
    if layout.finished:
        roles["choices"], layout.parts = [], roles["problem"][:1]
        roles["other_answers"] = among(names, "other_answers")
    else:
        _find_problem(layout, columns, names, sample)
        _find_answer(layout, columns, names, sample, guess=answers, grading=grading)
        _find_options(layout, columns, names, sample)
    spent = {
        n for role in ("id", "problem", "answer", "solution", "completion") for n in roles[role]
    }
    spent -= set(among(names, "generated_solution") if columns.solution is None else ())
    layout.extras = [name for name in names if name not in spent and not is_reserved(name)]
    if not layout.finished and not grading:
        rest = layout.left_out(names)
        layout.doubtful += [name for name in rest if _LOOKS_LIKE_PROBLEM.fullmatch(key(name))]
        media = [n for n in rest if _MEDIA.fullmatch(key(n)) or _most(sample, n, _has_bytes)]
        (layout.doubtful if isinstance(columns.problem, list) else layout.media).extend(media)
    return layout


def is_tag(name: str, text: str) -> bool:
    return key(name) in ("task", "system", "code", "schema") and bool(_TAG.fullmatch(text))


def _find_problem(layout: Layout, columns: Columns, names: list[str], sample: list[Record]) -> None:
    roles = layout.roles
    if not roles["problem"]:
        return
    if isinstance(columns.problem, list):
        listed = roles["problem"]
        roles["choices"] = roles["choices"] if columns.choices else usual(listed, "choices")
        layout.parts = [name for name in listed if name not in roles["choices"]] or listed
        roles["problem"] = usual(layout.parts, "problem")[:1] or layout.parts[-1:]
        return
    main = roles["problem"][0]
    if _most(sample, main, lambda value: isinstance(value, dict) and "stem" in value):
        roles["problem"] = [f"{main}.stem"]
        roles["choices"] = roles["choices"] or [f"{main}.choices"]
    free = [name for name in names if not any(name in found for found in roles.values())]
    before, after = among(free, _CONTEXT), among(free, "input") * (key(main) == "instruction")
    before = [name for name in before if not _most(sample, name, _is_nested)]
    if columns.problem is not None:
        before = after = []
    layout.parts = [*before, roles["problem"][0], *after]
    # Elsewhere, `system` may well name the model that wrote a completion.
    own = "system" if among([main], f"instruction {CHAT_COLUMNS}") else ""
    roles["system"] = among(free, f"system_prompt {own}")[:1]


def _find_answer(
    layout: Layout,
    columns: Columns,
    names: list[str],
    sample: list[Record],
    *,
    guess: bool,
    grading: bool,
) -> None:
    roles = layout.roles
    chat = [name for name in roles["problem"] if _most(sample, name, messages_in)]
    replies = [name for name in chat if _most(sample, name, _as_text)]
    if not roles["solution"] and columns.problem is None and not grading:
        roles["solution"] = among(replies, CHAT_COLUMNS)

    def solutions(test: Callable[[str], Any]) -> bool:
        return any(_most(sample, n, lambda v: test(_as_text(v))) for n in roles["solution"])

    if roles["answer"] or (solutions(marked) and roles["solution"] != replies):
        return
    free = [name for name in names if not any(name in found for found in roles.values())]
    # Beside a completion, a `label` of true or false judges it.
    verdicts = among(free, "label correct is_correct") if roles["completion"] else []
    verdicts = [name for name in verdicts if _most(sample, name, _is_verdict)]
    weak = [name for name in among(free, WEAK_ANSWERS) if name not in verdicts]
    if not _has_options(roles, names):
        weak = [name for name in weak if key(name) not in ("correct", "cop", "answeridx")]
        weak = [] if solutions(marked) else weak
    roles["answer"] = (_nested_answers(free, sample) or weak)[:1]
    if roles["answer"] or roles["other_answers"]:
        return
    if not roles["solution"] and not grading:
        roles["solution"] = replies
        if not replies and not verdicts and columns.completion is None:
            roles["solution"], roles["completion"] = roles["completion"], []
    if guess and not solutions(marked):
        if solutions(closing_answer):
            layout.answer_in = "last_line"
        elif solutions(is_bare):
            layout.answer_in = "whole"


def _nested_answers(names: list[str], sample: list[Record]) -> list[str]:
    """Find verl's `reward_model.ground_truth` and its like."""
    found = []
    for name in sorted(names, key=lambda name: not key(name).startswith("reward")):
        values = (unpacked(record.get(name)) for record in sample[:10])
        fields = {str(inner) for value in values if isinstance(value, dict) for inner in value}
        found += [f"{name}.{inner}" for inner in usual(sorted(fields), "answer")]
    # A table that was flattened has the dots in its names.
    return [name for name in names if key(name).endswith(".groundtruth")] + found


def _find_options(layout: Layout, columns: Columns, names: list[str], sample: list[Record]) -> None:
    roles = layout.roles
    if columns.choices or isinstance(columns.problem, list):
        return
    roles["choices"] = [n for n in roles["choices"] if not _most(sample, n, _is_not_options)][:1]
    if roles["choices"]:
        return
    rest = layout.left_out(names)
    roles["wrong_answers"] = [name for name in rest if _WRONG.fullmatch(key(name))]
    if roles["wrong_answers"] and roles["answer"]:
        return
    roles["wrong_answers"], series = [], _series(rest)
    if series and (len(series[0]) == 1 or key(series[0]).startswith(("ans", "sol"))):
        # `a` and `b` may be operands, and `answer1` a sample: the answers must point at them.
        answer = next(iter(roles["answer"]), "")
        indexed = len(series) > 2 if len(series[0]) == 1 else key(answer) == "label"
        if (series[0] == "a" or not indexed) and not _most(sample, answer, _is_letter):
            layout.doubtful += series if series[0] == "A" else []
            return
    roles["choices"] = series


def _has_options(roles: dict[str, list[str]], names: list[str]) -> bool:
    return bool(roles["choices"] or _series(names))


def _series(names: list[str]) -> list[str]:
    """Return columns such as `A`, `B`, `C` or `option1`, `option2`, in order."""
    families: dict[str, dict[str, str]] = {}
    for name in names:
        if (match := _OPTION.fullmatch(key(name))) and (match[1] or match[2].isalpha()):
            families.setdefault(match[1], {})[match[2]] = name
    runs: list[list[str]] = [[]]
    for family in families.values():
        for order in ascii_lowercase, map(str, range(26)), map(str, range(1, 27)):
            runs.append([])
            for end in order:
                if end not in family:
                    break
                runs[-1].append(family[end])
    return longest if len(longest := max(runs, key=len)) > 1 else []


def _most(sample: list[Record], name: str, test: Callable[[Any], Any]) -> bool:
    """Say whether more than half of a column's filled cells pass the `test`."""
    values = [value for record in sample if not is_blank(value := get(record, name))]
    return 2 * sum(bool(test(value)) for value in values) > len(values)


def _as_text(value: Any) -> str:
    try:
        if messages := messages_in(value):
            return reply(messages) or ""
    except CellError:  # It is raised again with its place when the row is built.
        return ""
    return "\n".join(map(str, value)) if isinstance(value, list) else str(value).strip()


def _is_not_options(value: Any) -> bool:
    try:
        read_options(value)
    except CellError:
        return True
    return False


def _is_nested(value: Any) -> bool:
    items = value if isinstance(value, list) else [value]
    return any(isinstance(item, dict | list) for item in items)


def _is_verdict(value: Any) -> bool:
    return str(value).strip().lower() in ("true", "false", "0", "1", "0.0", "1.0")


def _is_letter(value: Any) -> bool:
    return bool(re.fullmatch(r"\(?[A-Ja-j][).]?", str(value).strip()))


def _has_bytes(value: Any) -> bool:
    items = value if isinstance(value, list) else [value]
    return any(isinstance(item, dict) and {"bytes", "path"} <= item.keys() for item in items)
