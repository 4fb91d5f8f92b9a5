"""Calling a user's reward function with the arguments that it names."""

import inspect
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

from rredcot.errors import RredcotError

Reward = Callable[..., Any]


def _unwrapped(reward: Reward) -> Reward:
    return reward.func if isinstance(reward, partial) else reward


def _name_of(reward: Reward) -> str:
    function = _unwrapped(reward)
    return getattr(function, "__name__", type(function).__name__)


def _named(reward: Reward) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(reward).parameters.values()
    return {p.name: p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}


def check_arguments(reward: Reward, given: Collection[str], source: str = "this batch") -> None:
    for name, parameter in _named(reward).items():
        if parameter.default is parameter.empty and name not in given:
            raise RredcotError(
                f"The reward {_name_of(reward)} wants `{name}`, but for {source} it gets only "
                f"{', '.join(given)}. Rename that argument, give it a value, or add such a column."
            )


def taking_anything(reward: Reward) -> Reward:
    """Return a function that leaves out the keywords that `reward` lacks, and checks its result."""
    named = _named(reward)
    takes_all = any(p.kind is p.VAR_KEYWORD for p in inspect.signature(reward).parameters.values())

    def call(given: dict[str, Any]) -> Any:
        check_arguments(reward, given)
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
        factory = " If it makes the reward, annotate it `-> Callable`." if callable(values) else ""
        raise RredcotError(
            f"The reward {_name_of(reward)} returned {values!r:.80} for {count} completions. "
            f"Return a list with a number, or None, for each.{factory}"
        )
    return numbers
