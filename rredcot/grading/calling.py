"""Calling a user's reward function with the arguments that it names."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from rredcot.errors import RredcotError

Reward = Callable[..., Any]


def _unwrapped(reward: Reward) -> Reward:
    return reward.func if isinstance(reward, partial) else reward


def _name_of(reward: Reward) -> str:
    function = _unwrapped(reward)
    return getattr(function, "__name__", type(function).__name__)


def taking_anything(reward: Reward) -> Reward:
    """Return a function that leaves out the keywords that `reward` lacks, and checks its result."""
    parameters = inspect.signature(reward).parameters.values()
    named = {p.name: p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    takes_all = any(p.kind is p.VAR_KEYWORD for p in parameters)

    def call(given: dict[str, Any]) -> Any:
        if missing := [n for n, p in named.items() if p.default is p.empty and n not in given]:
            raise RredcotError(
                f"The reward {_name_of(reward)} wants `{missing[0]}`, but gets only "
                f"{', '.join(given)}. Rename that argument, or add such a column."
            )
        return reward(**{name: v for name, v in given.items() if takes_all or name in named})

    def plain(**given: Any) -> Any:
        return _checked(call(given), len(given["completions"]), reward)

    async def awaited(**given: Any) -> Any:
        return _checked(await call(given), len(given["completions"]), reward)

    function = _unwrapped(reward)
    waits = any(map(inspect.iscoroutinefunction, (function, type(function).__call__)))
    return awaited if waits else plain


def _checked(values: Any, count: int, reward: Reward) -> list[float | None]:
    try:
        numbers = [None if value is None else float(value) for value in values]
    except (TypeError, ValueError):
        numbers = []
    if len(numbers) != count:
        raise RredcotError(
            f"The reward {_name_of(reward)} returned {values!r:.80} for {count} completions. "
            "Return a list with a number, or None, for each."
        )
    return numbers
