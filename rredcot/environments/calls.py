"""Calling a tool so that whatever it does costs the model one turn, and never the run."""

import asyncio
import inspect
import logging
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any

log = logging.getLogger(__name__)

Tool = Callable[..., Any]

# A tool may catch the first interruption and go on, so it is repeated.
_REPEAT_SECONDS = 0.1


class _Interrupted(BaseException):
    """Not an `Exception`, so that a tool's own `except Exception: retry` lets it pass."""


class ToolLimits:
    """Wraps tools so that they fail only by raising an `Exception`, which becomes their reply.

    Attributes:
        seconds: How long one call may take. None is no limit.
        timeouts: How many calls have run out of time.
    """

    def __init__(self, seconds: float | None) -> None:
        self.seconds = seconds
        self.timeouts = 0
        self._logged: set[tuple[str, type]] = set()
        self._warned_of_thread = False

    def limited(self, tool: Tool) -> Tool:
        @wraps(tool)
        def plain(**arguments: object) -> object:
            with self._reporting(tool), self._alarm():
                return _as_reply(tool(**arguments))

        @wraps(tool)
        async def awaited(**arguments: object) -> object:
            with self._reporting(tool):
                deadline = asyncio.timeout(self.seconds)
                try:
                    async with deadline:
                        return _as_reply(await tool(**arguments))
                except TimeoutError:
                    if deadline.expired():
                        raise _Interrupted from None
                    raise

        return awaited if inspect.iscoroutinefunction(tool) else plain

    @contextmanager
    def _reporting(self, tool: Tool) -> Iterator[None]:
        try:
            yield
        except (Exception, SystemExit, asyncio.CancelledError, _Interrupted) as error:
            message = _encodable(str(error))
            if isinstance(error, _Interrupted):
                self.timeouts += 1
                message = f"The tool gave no reply within {self.seconds:g} seconds."
            if (tool.__name__, type(error)) not in self._logged:
                self._logged.add((tool.__name__, type(error)))
                log.warning(
                    "The tool %s failed, and the model is told so: %.200s (%s). Further failures "
                    "of this kind are only counted.",
                    *(tool.__name__, message, type(error).__name__.lstrip("_")),
                )
            raise RuntimeError(message) from error

    @contextmanager
    def _alarm(self) -> Iterator[None]:
        """A signal stops the tool. In a thread it would run on, and change its state later."""
        if self.seconds is None or not self._can_signal():
            yield
            return
        is_running = True

        def interrupt(*_: object) -> None:
            if is_running:
                raise _Interrupted

        began = time.monotonic()
        earlier_handler = signal.signal(signal.SIGALRM, interrupt)
        delay, interval = signal.setitimer(signal.ITIMER_REAL, self.seconds, _REPEAT_SECONDS)
        try:
            yield
        finally:
            is_running = False
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, earlier_handler or signal.SIG_DFL)
            if delay:  # Someone else's alarm was pending.
                left = max(delay - (time.monotonic() - began), _REPEAT_SECONDS)
                signal.setitimer(signal.ITIMER_REAL, left, interval)

    def _can_signal(self) -> bool:
        if threading.current_thread() is threading.main_thread():
            return True
        if not self._warned_of_thread:
            log.warning("Outside the main thread, only async tools have a time limit.")
            self._warned_of_thread = True
        return False


def _as_reply(result: object) -> object:
    """TRL takes any list for content blocks, such as images. Templates fail on other lists."""
    is_list = isinstance(result, list) and len(result) > 0
    if is_list and all(_is_content_block(part) for part in result):  # type: ignore[attr-defined]
        return result
    return _encodable(str(result))


def _is_content_block(part: object) -> bool:
    return isinstance(part, dict) and part.get("type") in ("text", "image") and part["type"] in part


def _encodable(text: str) -> str:
    """A tokenizer refuses half a character, which a model can send as a JSON escape."""
    return text.encode(errors="replace").decode()
