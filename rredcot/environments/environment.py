"""What the `environment` group points at: functions, or a class whose methods are the tools."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from rredcot.data.rows import Row
from rredcot.environments.calls import TOOL_TIMEOUT, Tool
from rredcot.errors import RredcotError
from rredcot.models.chat import Chat

_NOT_TOOLS = ("reset", "get_reward")


@dataclass(frozen=True)
class Environment:
    """The tools that a model may call: functions, or the methods of a class of yours.

    The command line builds this from `environment._target_`, so your class subclasses nothing. It
    is written as for TRL's `environment_factory`:

    - `reset` begins an episode. It gets those columns of the row that it names, and may return a
      text to add to the prompt.
    - `get_reward` is optional, and returns a reward for the episode.
    - Every other public method is a tool.

    A tool needs type hints and a docstring that names each argument, which the model is shown.

    Attributes:
        functions: Tools that keep no state.
        kind: The class. Each episode has an instance to itself.
        arguments: The keyword arguments of its constructor.
        timeout: Seconds for one call. None is no limit.
        max_rounds: How often an episode's calls are answered. None is until its tokens run out.

    Examples:
        >>> class Safe:
        ...     def reset(self, answer: str) -> None:
        ...         self.code = answer
        ...
        ...     def peek(self) -> str:
        ...         '''Read the code.'''
        ...         return self.code
        >>> environment = Environment(kind=Safe)
        >>> [tool.__name__ for tool in environment.tools(environment.new_instance())]
        ['peek']
    """

    functions: tuple[Tool, ...] = ()
    kind: type | None = None
    arguments: Mapping[str, Any] = field(default_factory=dict)
    timeout: float | None = TOOL_TIMEOUT
    max_rounds: int | None = None

    def __post_init__(self) -> None:
        if self.kind and not inspect.isfunction(getattr(self.kind, "reset", None)):
            raise RredcotError(
                f"The environment {self.kind.__name__} has no method `reset`, which begins each "
                "episode. Add `def reset(self, **row): ...`."
            )
        if not self.functions and not self._method_names:
            raise RredcotError("The environment has no tool. Give it a public method, or name one.")

    @property
    def gives_reward(self) -> bool:
        """Whether the class has `get_reward`."""
        return inspect.isfunction(getattr(self.kind, "get_reward", None))

    def new_instance(self) -> Any:
        """Return a new instance of the class, or None if there are only functions."""
        return self.kind(**self.arguments) if self.kind else None

    def tools(self, instance: object) -> list[Tool]:
        """Return all that the model may call: the functions, and the instance's public methods.

        Args:
            instance: What `new_instance` returned.
        """
        return [*self.functions, *(getattr(instance, name) for name in self._method_names)]

    def reset(self, instance: object, row: Row, chat: Chat) -> str:
        """Begin an episode, and return what `reset` adds to the end of the prompt."""
        if self.kind is None:
            return ""
        reset = self.kind.reset  # type: ignore[attr-defined]
        columns = {**row.extra, **row_columns(row, chat)}
        parameters = inspect.signature(reset).parameters
        if not any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
            columns = {name: value for name, value in columns.items() if name in parameters}
        added = reset(instance, **columns)
        if not isinstance(added, str | None):
            raise RredcotError(
                f"{self.kind.__name__}.reset returned {added!r:.60}. Return None, or a text to add "
                "to the prompt."
            )
        return added or ""

    def check_columns(self, row: Row, source: str) -> None:
        """Raise if `reset` wants a column that the row lacks."""
        if self.kind is None:
            return
        _, *parameters = inspect.signature(self.kind.reset).parameters.values()  # type: ignore[attr-defined]
        given = ["prompt", *_own_columns(row), *row.extra]
        for each in parameters:
            is_named = each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)
            if is_named and each.default is each.empty and each.name not in given:
                raise RredcotError(
                    f"{self.kind.__name__}.reset wants `{each.name}`, but row {row.id} of {source} "
                    f"has only {', '.join(given)}. Rename that argument, or add such a column."
                )

    def equip(self, chat: Chat) -> Chat:
        """Return a chat whose prompts list the tools, and whose tokenizer can read their calls."""
        from trl import chat_template_utils as templates

        tokenizer, template = chat.tokenizer, None
        schemas = list(map(_schema, self.tools(self.kind)))
        if not templates.supports_tool_calling(tokenizer):
            raise RredcotError(
                "The model's chat template cannot show calls of tools. Use a model that was "
                "trained with tools, or give another template in model.chat_template."
            )
        try:
            if not getattr(tokenizer, "response_template", None):
                templates.add_response_schema(tokenizer)
            if not templates.is_chat_template_prefix_preserving(tokenizer):
                template = templates.get_training_chat_template(tokenizer)
        except ValueError as error:
            raise RredcotError(
                f"TRL cannot use this model's chat template with tools ({error}). Say how it writes"
                " calls in model.response_template, or give another in model.chat_template."
            ) from None
        return chat.with_template_kwargs(tools=schemas, chat_template=template)

    @property
    def _method_names(self) -> list[str]:
        members = inspect.getmembers(self.kind, inspect.isfunction) if self.kind else []
        return [name for name, _ in members if name not in _NOT_TOOLS and not name.startswith("_")]

    def factory(self, row_of: Callable[[Mapping[str, Any]], Row], chat: Chat) -> Callable | None:
        """Return TRL's `environment_factory`. `row_of` finds the row behind one of its examples."""
        if self.kind is None:
            return None

        def reset(instance: object, /, **example: object) -> str | None:
            return self.reset(instance, row_of(example), chat) or None

        # TRL would give the class's own `reset` every column, whether it names it or not.
        reading_rows = type(self.kind.__name__, (self.kind,), {"reset": reset})
        return lambda: reading_rows(**self.arguments)


def row_columns(row: Row, chat: Chat) -> dict[str, Any]:
    """Return what an environment and a reward get of every row."""
    return {"prompt": chat.messages(row), **_own_columns(row)}


def _own_columns(row: Row) -> dict[str, Any]:
    return {
        "id": row.id,
        "problem": row.problem,
        "answer": row.answer or None,
        "other_answers": list(row.other_answers),
        "solution": next(iter(row.solutions), None),
        "solutions": list(row.solutions),
    }


def _schema(tool: Tool) -> dict[str, Any]:
    from transformers import utils

    try:
        return utils.get_json_schema(tool)
    except (utils.DocstringParsingException, utils.TypeHintParsingException) as error:
        raise RredcotError(
            f"The tool {tool.__name__} cannot be described to the model ({error}). Give it "
            "type hints, and a docstring with an `Args:` section that names each argument."
        ) from None
