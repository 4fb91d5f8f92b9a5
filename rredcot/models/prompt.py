"""From a row to the turns of its prompt, through a template that may name its columns."""

import json
import logging
import re
from collections.abc import Callable, Mapping, Sequence
from difflib import get_close_matches
from functools import cache
from typing import Any, Protocol

from rredcot.errors import RredcotError
from rredcot.settings import settings

log = logging.getLogger(__name__)

BETWEEN_PARTS = "\n\n"

Turns = list[dict[str, str]]

_GROUP = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*\}"
# LaTeX with its arguments, doubled braces, or else a name. A shell leaves `\n` as two characters.
_BRACES = re.compile(
    rf"(?:\\(?![nt]\{{)[a-zA-Z]+\*?(?:\[\w*\])?|[_^])(?:{_GROUP})+|\\\{{|\{{{_GROUP}\}}"
    r"|\{(?P<name>\w[\w .-]*)\}"
)


class Question(Protocol):
    """What a prompt is made from. `rredcot.data.rows.Row` is one."""

    @property
    def id(self) -> str: ...
    @property
    def problem(self) -> str: ...
    @property
    def solutions(self) -> Sequence[str]: ...
    @property
    def turns(self) -> Sequence[dict[str, str]]: ...
    @property
    def parts(self) -> Mapping[str, str]: ...
    @property
    def extra(self) -> Mapping[str, Any]: ...


def as_text(value: Any) -> str:
    """Return a column's value as a prompt shows it: a list of texts has one a line."""
    if value is None or value != value:  # An empty cell may be NaN.
        return ""
    if isinstance(value, list) and all(isinstance(item, str) for item in value):
        return "\n".join(value)
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    return str(value)


@settings
class Prompt:
    """The messages around a problem. `{problem}` stands for its text, `{name}` for a column.

    Attributes:
        system: A system message, if there is to be one.
        user: The user's message.
        allow_solution: Whether a benchmark's prompts may show its solutions.
        fill_columns: If false, only `{problem}` in `user` is filled, and all else stays as typed.
    """

    system: str | None = None
    user: str = "{problem}\nPlease reason step by step, and put your final answer within \\boxed{}."
    allow_solution: bool | None = None
    fill_columns: bool = True

    def __post_init__(self) -> None:
        if not _names(self.user):
            raise ValueError("`user` must hold {problem}, which stands for the problem's text")

    def turns(self, row: Question | str, escape: Callable[[Any], Any] | None = None) -> Turns:
        """Return the whole prompt. `user` shapes the row's last turn; `system` precedes its own.

        `escape` is applied to all that comes from the row.
        """
        if isinstance(row, str):
            earlier, values = [], {"problem": row}
        else:
            earlier = [dict(turn) for turn in row.turns[:-1]]
            values = {n: text for n in self._names if (text := _column(row, n)) is not None}
            values["problem"] = row.turns[-1]["content"] if row.turns else row.problem
            placed = {_key(name) for name in self._names} - {"problem"}
            if placed.intersection(map(_key, row.parts)):  # Those are not said twice.
                rest = (text for name, text in row.parts.items() if _key(name) not in placed)
                values["problem"] = BETWEEN_PARTS.join(rest)
        if isinstance(row, str) and "{problem}" not in self.user:
            raise RredcotError("A problem given as text has no columns. Put {problem} in `user`.")
        if escape:
            earlier, values = escape(earlier), {name: escape(text) for name, text in values.items()}
        system, user = self.system or "", self.user.replace("{problem}", values["problem"])
        if self.fill_columns:
            system, user = _fill(system, values), _fill(self.user, values)
        if system:
            if earlier and earlier[0]["role"] == "system":
                system = BETWEEN_PARTS.join(dict.fromkeys([system, earlier.pop(0)["content"]]))
            earlier.insert(0, {"role": "system", "content": system})
        return [*earlier, {"role": "user", "content": user}]

    def check(self, rows: Sequence[Question], source: str) -> None:
        """Raise or warn where a name in braces is not a column of every row."""
        for name in self._names if rows else ():
            lacking = [row for row in rows if _column(row, name) is None]
            if lacking and len(lacking) < len(rows):
                raise RredcotError(
                    f"model.prompt names {{{name}}}, which {len(lacking)} rows of {source} lack, "
                    f"such as id {lacking[0].id}. Give them that column, empty if need be."
                )
            if lacking and len(name) > 1:
                _unknown(name, {n for row in rows for n in (*row.parts, *row.extra)}, source)
        if "{problem}" in self.user or not rows:
            return
        parts = {name for row in rows for name in row.parts} or {"problem"}
        placed = set(map(_key, self._names))
        placed |= {"problem"} if "question" in placed else set()
        lost = sorted(name for name in parts if _key(name) not in placed)
        if len(lost) == len(parts):
            raise RredcotError(
                f"model.prompt.user omits the problems of {source}. Add {{problem}}."
            )
        if lost:
            log.warning("model.prompt.user leaves %s out of the problem.", " and ".join(lost))

    def references_shown(self, rows: Sequence[Question], answers: Sequence[str]) -> list[str]:
        """Return the names in braces that stand for a solution, or for a column in `answers`."""
        return [
            name
            for name in self._names
            if _key(name) == "solution" or any(_is_reference(row, name, answers) for row in rows)
        ]

    @property
    def _names(self) -> list[str]:
        if not self.fill_columns:
            return ["problem"]
        return _names(f"{self.user}\n{self.system or ''}")


@cache
def _names(template: str) -> list[str]:
    names = [match["name"] for match in _BRACES.finditer(template) if match["name"]]
    return list(dict.fromkeys(["problem"] * ("{problem}" in template) + names))


def _fill(template: str, values: Mapping[str, str]) -> str:
    """One pass, so that braces in a row's own text stay."""

    def filled(match: re.Match[str]) -> str:
        return values.get(match["name"], match[0].replace("{problem}", values["problem"]))

    return _BRACES.sub(filled, template)


def _column(row: Question, name: str) -> str | None:
    """Return None if the row has no such column. The answer is never one."""
    own = {"id": row.id, "problem": row.problem, "solution": next(iter(row.solutions), "")}
    own["question"] = row.parts.get("problem", row.problem)
    for columns in row.parts, row.extra, own:
        for column in [name] if name in columns else columns:
            if _key(column) == _key(name):
                return as_text(columns[column])
    value: Any = row.extra
    for field in name.split("."):
        if not isinstance(value, Mapping) or field not in value:
            return None
        value = value[field]
    return as_text(value)


def _is_reference(row: Question, name: str, answers: Sequence[str]) -> bool:
    text = _column(row, name)
    if not text:
        return False
    # `{reward_model}` holds `reward_model.ground_truth`.
    holds_answer = any(f"{_key(column)}.".startswith(f"{_key(name)}.") for column in answers)
    return holds_answer or (name != "problem" and text.strip() in row.solutions)


def _unknown(name: str, columns: set[str], source: str) -> None:
    if _key(name) == "answer":
        log.warning("{%s} in model.prompt stays as typed, lest it give the answer away.", name)
    elif close := get_close_matches(name, sorted({"problem", *columns}), n=1, cutoff=0.72):
        raise RredcotError(
            f"model.prompt names {{{name}}}, but {source} has no such column. "
            f"Did you mean {{{close[0]}}}? Doubled braces stay as typed."
        )
    else:
        log.warning(
            "{%s} in model.prompt stays as typed, since %s has no such column. It has: %s.",
            *(name, source, ", ".join(sorted(columns))),
        )


def _key(name: str) -> str:
    return name.casefold().replace(" ", "_")
