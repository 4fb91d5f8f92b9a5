"""Calling a user's reward function: with the arguments that it names, and within a time limit."""

import inspect
import itertools
import logging
import math
import signal
import threading
import traceback
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence, Set
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from rredcot.errors import RredcotError

log = logging.getLogger(__name__)

Reward = Callable[..., Any]

# Seconds for the rewards of one batch. It is as long as torch lets ranks wait for each other.
REWARD_TIMEOUT = 1800
_SLOW_SECONDS = 60

# TRL holds rewards in float32, where anything larger is infinite.
_LARGEST_REWARD = 3.4e38


class RewardError(RredcotError):
    """A reward raised an exception, or ran out of time."""


class _Overdue(BaseException):
    """Not an `Exception`, so that a reward's own `except Exception: retry` lets it pass."""


class RewardLimit:
    """Interrupts rewards that take more than `seconds`. None is no limit."""

    def __init__(self, seconds: float | None) -> None:
        self.seconds = math.inf if seconds is None else seconds

    @contextmanager
    def watching(self, rewards: Sequence[Reward]) -> Iterator[None]:
        """Only the main thread can be interrupted, so in another there is no limit."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        names, done = " or ".join(map(_name_of, rewards)), threading.Event()

        def interrupt(*_: object) -> None:
            if not done.is_set():
                raise _Overdue

        # Rewards and math-verify set alarms of their own, which would cancel one on SIGALRM.
        earlier_handler = signal.signal(signal.SIGVTALRM, interrupt)
        watchdog = threading.Thread(target=self._watch, args=(names, done), daemon=True)
        watchdog.start()
        try:
            yield
        except _Overdue as overdue:
            done.set()
            raise self.error(rewards) from overdue
        finally:
            done.set()
            watchdog.join()
            signal.signal(signal.SIGVTALRM, earlier_handler or signal.SIG_DFL)

    def error(self, rewards: Sequence[Reward]) -> RewardError:
        return RewardError(
            f"The reward {' or '.join(map(_name_of, rewards))} gave no result within "
            f"{self.seconds:g} seconds. Mend it, or raise reward_timeout."
        )

    def _watch(self, names: str, done: threading.Event) -> None:
        for waited in itertools.count(1):
            if done.wait(1):
                return
            if waited == _SLOW_SECONDS:
                log.info("Still waiting for the reward %s.", names)
            if waited >= self.seconds:
                signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGVTALRM)


def check_arguments(reward: Reward, given: Collection[str], source: str = "this batch") -> None:
    for name, parameter in _named_parameters(reward).items():
        if parameter.default is parameter.empty and name not in given:
            raise RredcotError(
                f"The reward {_name_of(reward)} wants `{name}`, but for {source} it gets only "
                f"{', '.join(given)}. Rename that argument, give it a value, or add such a column."
            )


def check_picklable(function: Callable) -> None:
    """Raise unless a reward or a tool can be sent to the asynchronous trainer's second process."""
    import cloudpickle

    try:
        cloudpickle.dumps(function)
    except Exception as error:  # Each object refuses in its own way.
        raise RredcotError(
            f"{_name_of(function)} cannot be sent to the process that samples and rewards "
            f"({error}). Have it make its clients, locks and connections at its first call."
        ) from None


def checked(reward: Reward) -> Reward:
    """Return a function that leaves out the keywords that `reward` lacks, and checks its result."""
    named = _named_parameters(reward)
    takes_all = any(p.kind is p.VAR_KEYWORD for p in inspect.signature(reward).parameters.values())

    def call(given: dict[str, Any]) -> Any:
        check_arguments(reward, given)
        return reward(**{name: v for name, v in given.items() if takes_all or name in named})

    def plain(**given: Any) -> list[float | None]:
        with _naming_errors(reward):
            return _as_rewards(call(given), len(given["completions"]), reward)

    async def awaited(**given: Any) -> list[float | None]:
        with _naming_errors(reward):
            return _as_rewards(await call(given), len(given["completions"]), reward)

    function = _unwrapped(reward)
    is_async = any(map(inspect.iscoroutinefunction, (function, type(function).__call__)))
    return awaited if is_async else plain


@contextmanager
def _naming_errors(reward: Reward) -> Iterator[None]:
    try:
        yield
    except RredcotError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        # This function and the wrappers above it come first, and then the reward's own code.
        own = next((frame for frame in frames if frame.filename != __file__), frames[-1])
        raise RewardError(
            f"The reward {_name_of(reward)} raised {type(error).__name__}: {error!s:.300} "
            f"({own.filename}, line {own.lineno}). Have it return None where it has no opinion."
        ) from error


def _as_rewards(result: Any, count: int, reward: Reward) -> list[float | None]:
    numbers = None
    # These can be iterated, but that would give their keys or characters, or lose the order.
    if not isinstance(result, Mapping | Set | str | bytes):
        with suppress(OverflowError, TypeError, ValueError):
            numbers = [None if value is None else float(value) for value in result]
    if numbers is None or len(numbers) != count:
        raise RredcotError(
            f"The reward {_name_of(reward)} returned {result!r:.80} for {count} completions. "
            "Return a list with a number, or None, for each. If the function makes the reward, "
            "annotate it `-> Callable`."
        )
    for number in filter(None, numbers):
        if abs(number) > _LARGEST_REWARD:
            raise RredcotError(
                f"The reward {_name_of(reward)} returned {number}, which would leave its whole "
                "group without an advantage. Return a finite number, or None for no opinion."
            )
    return numbers


def _unwrapped(reward: Reward) -> Reward:
    return reward.func if isinstance(reward, partial) else reward


def _name_of(reward: Reward) -> str:
    function = _unwrapped(reward)
    return getattr(function, "__name__", type(function).__name__)


def _named_parameters(reward: Reward) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(reward).parameters.values()
    return {p.name: p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
