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
        if not _names_in(self.user):
            raise ValueError("`user` must hold {problem}, which stands for the problem's text")

    def turns(self, row: Question | str, escape: Callable = lambda value: value) -> Turns:
        """Return the whole prompt. `user` shapes the row's last turn; `system` precedes its own.

        `escape` is applied to all that comes from the row.
        """
        if isinstance(row, str):
            if "{problem}" not in self.user:
                raise RredcotError("A problem given as text has no columns. Use {problem}.")
            earlier, values = [], {"problem": row}
        else:
            earlier, values = escape(list(row.turns[:-1])), self._values(row)
        values = {name: escape(text) for name, text in values.items()}
        if self.fill_columns:
            system, user = _fill(self.system or "", values), _fill(self.user, values)
        else:
            system, user = self.system or "", self.user.replace("{problem}", values["problem"])
        if system:
            if earlier and earlier[0]["role"] == "system":  # Both are said, unless they are equal.
                system = BETWEEN_PARTS.join(dict.fromkeys([system, earlier.pop(0)["content"]]))
            earlier.insert(0, {"role": "system", "content": system})
        return [*earlier, {"role": "user", "content": user}]

    def check(self, rows: Sequence[Question], source: str) -> None:
        """Raise or warn where a name in braces is no column, or the problem is not shown."""
        if not rows:
            return
        for name in self._names:
            lacking = [row.id for row in rows if _column(row, name) is None]
            if 0 < len(lacking) < len(rows):
                raise RredcotError(
                    f"model.prompt names {{{name}}}, which {len(lacking)} rows of {source} lack, "
                    f"such as id {lacking[0]}. Give them that column, empty if need be."
                )
            if lacking and len(name) > 1:  # A single letter in braces is mathematics.
                _report_unknown(name, {"problem", *rows[0].parts, *rows[0].extra}, source)
        if "problem" not in self._names:
            parts = {_key(name) for row in rows for name in row.parts} or {"problem"}
            left_out = parts - self._keys
            if "question" in self._keys:
                left_out.discard("problem")
            if left_out == parts:
                raise RredcotError(
                    f"model.prompt.user omits the problems of {source}. Add {{problem}}."
                )
            for name in left_out:
                log.warning("model.prompt.user leaves %s out of the problem.", name)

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
        return _names_in(f"{self.user}\n{self.system or ''}")

    @property
    def _keys(self) -> set[str]:
        """The columns that the template places beside `{problem}`."""
        return set(map(_key, self._names)) - {"problem"}

    def _values(self, row: Question) -> dict[str, str]:
        """Return the text for `{problem}`, and for each other name that is a column of the row."""
        values = {name: text for name in self._names if (text := _column(row, name)) is not None}
        # A part of the problem that the template places, such as `{choices}`, is not said twice.
        rest = [text for name, text in row.parts.items() if _key(name) not in self._keys]
        if len(rest) < len(row.parts):
            values["problem"] = BETWEEN_PARTS.join(rest)
        else:
            values["problem"] = row.turns[-1]["content"] if row.turns else row.problem
        return values


@cache
def _names_in(template: str) -> list[str]:
    names = {match["name"] for match in _BRACES.finditer(template) if match["name"]}
    if "{problem}" in template:  # It is filled even inside LaTeX.
        names.add("problem")
    return sorted(names)


def _fill(template: str, values: Mapping[str, str]) -> str:
    """Fill all names in one pass, so that braces in a row's own text stay."""

    def filled(match: re.Match) -> str:
        return values.get(match["name"], match[0].replace("{problem}", values["problem"]))

    return _BRACES.sub(filled, template)


def _column(row: Question, name: str) -> str | None:
    """Return the text of a row's column, or None if it has none. The answer is never one."""
    own = {
        "id": row.id,
        "problem": row.problem,
        "question": row.parts.get("problem", row.problem),
        "solution": next(iter(row.solutions), ""),
    }
    for columns in row.parts, row.extra, own:
        # An exact name goes before one that differs in case.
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


def _report_unknown(name: str, columns: set[str], source: str) -> None:
    """Raise for a likely misspelling. Any other name may be meant as text."""
    close = get_close_matches(name, columns, cutoff=0.72)
    if close and _key(name) != "answer":
        raise RredcotError(
            f"model.prompt names {{{name}}}, but {source} has no such column. "
            f"Did you mean {{{close[0]}}}? Doubled braces stay as typed."
        )
    log.warning(
        "{%s} in model.prompt stays as typed. The columns that a prompt can show are %s.",
        name,
        ", ".join(sorted(columns)),
    )


def _key(name: str) -> str:
    """Names match whatever their case, and a space matches an underscore."""
    return name.casefold().replace(" ", "_")
