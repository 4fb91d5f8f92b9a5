"""Calling a user's reward function with the arguments that it names, and checking its result."""

import inspect
from collections.abc import Callable, Collection, Mapping, Set
from functools import partial
from typing import Any

from rredcot.errors import RredcotError

Reward = Callable[..., Any]

# TRL holds rewards in float32, where anything larger is infinite.
_LARGEST_REWARD = 3.4e38


def check_arguments(reward: Reward, given: Collection[str], source: str = "this batch") -> None:
    for name, parameter in _named_parameters(reward).items():
        if parameter.default is parameter.empty and name not in given:
            raise RredcotError(
                f"The reward {_name_of(reward)} wants `{name}`, but for {source} it gets only "
                f"{', '.join(given)}. Rename that argument, give it a value, or add such a column."
            )


def checked(reward: Reward) -> Reward:
    """Return a function that leaves out the keywords that `reward` lacks, and checks its result."""
    named = _named_parameters(reward)
    takes_all = any(p.kind is p.VAR_KEYWORD for p in inspect.signature(reward).parameters.values())

    def call(given: dict[str, Any]) -> Any:
        check_arguments(reward, given)
        return reward(**{name: v for name, v in given.items() if takes_all or name in named})

    def plain(**given: Any) -> list[float | None]:
        return _as_rewards(call(given), len(given["completions"]), reward)

    async def awaited(**given: Any) -> list[float | None]:
        return _as_rewards(await call(given), len(given["completions"]), reward)

    function = _unwrapped(reward)
    is_async = any(map(inspect.iscoroutinefunction, (function, type(function).__call__)))
    return awaited if is_async else plain


def _as_rewards(result: Any, count: int, reward: Reward) -> list[float | None]:
    numbers = _as_numbers(result)
    if numbers is None or len(numbers) != count:
        factory = " If it makes the reward, annotate it `-> Callable`." if callable(result) else ""
        raise RredcotError(
            f"The reward {_name_of(reward)} returned {result!r:.80} for {count} completions. "
            f"Return a list with a number, or None, for each.{factory}"
        )
    for number in numbers:
        if number is not None and abs(number) > _LARGEST_REWARD:
            raise RredcotError(
                f"The reward {_name_of(reward)} returned {number}, which would leave its whole "
                "group without an advantage. Return a finite number, or None for no opinion."
            )
    return numbers


def _as_numbers(result: Any) -> list[float | None] | None:
    # These can be iterated, but that would give their keys or characters, or lose the order.
    if isinstance(result, Mapping | Set | str | bytes):
        return None
    try:
        return [None if value is None else float(value) for value in result]
    except (OverflowError, TypeError, ValueError):
        return None


def _unwrapped(reward: Reward) -> Reward:
    return reward.func if isinstance(reward, partial) else reward


def _name_of(reward: Reward) -> str:
    function = _unwrapped(reward)
    return getattr(function, "__name__", type(function).__name__)


def _named_parameters(reward: Reward) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(reward).parameters.values()
    return {p.name: p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
