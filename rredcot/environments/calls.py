"""Calling tools and `reset` so that a failure costs one turn or one episode, and not the run."""

import asyncio
import inspect
import logging
import signal
import threading
from collections.abc import Callable, Coroutine, Iterator, Mapping
from concurrent.futures import Future, wait
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from rredcot.errors import RredcotError

log = logging.getLogger(__name__)

Tool = Callable[..., Any]

TOOL_TIMEOUT = 30.0  # Seconds.
# A tool may catch the first interruption and go on, so it is repeated.
_REPEAT_SECONDS = 0.1
# Text has about 4, so a reply that is cut would hardly have fitted.
_MAX_CHARS_PER_TOKEN = 16
_MAX_FAILED_RESETS_IN_A_ROW = 100


class _Interrupted(BaseException):
    """Not an `Exception`, so that a tool's own `except Exception: retry` lets it pass."""


@dataclass
class ToolLimits:
    """Calls tools so that they fail only by raising an `Exception`, which becomes their reply.

    Attributes:
        seconds: How long one call may take. None is no limit.
        max_tokens: Those of a whole episode. A reply that is far longer is cut.
        takes_images: Whether the model can be shown a reply with an image.
        timeouts: How many calls have run out of time.
    """

    seconds: float | None
    max_tokens: int | None = None
    takes_images: bool = False
    timeouts: int = 0
    _logged: set[str] = field(default_factory=set)

    def call(self, tool: Tool, /, **arguments: object) -> object:
        """Run a plain tool, and return its reply."""
        with self._reporting(tool):
            return self._as_reply(_in_time(partial(tool, **arguments), self.seconds))

    def start(self, tools: Mapping[str, Tool], name: str, arguments: Any) -> Coroutine:
        """Run a plain tool now, or an async one when the result is awaited.

        Every reply and every error is awaited alike, so gathering them keeps the calls' order.
        """
        try:
            if name not in tools:
                raise ValueError(f"Tool {name} not found.")
            if inspect.iscoroutinefunction(tools[name]):
                return self._call_async(tools[name], arguments)
            return _finished(self.call(tools[name], **arguments))
        except Exception as error:
            return _finished(error)

    async def _call_async(self, tool: Tool, arguments: Any) -> object:
        with self._reporting(tool):
            try:
                async with asyncio.timeout(self.seconds) as deadline:
                    return self._as_reply(await tool(**arguments))
            except TimeoutError:
                if deadline.expired():
                    raise _Interrupted from None
                raise  # It is the tool's own.

    @contextmanager
    def _reporting(self, tool: Tool) -> Iterator[None]:
        try:
            yield
        except (Exception, SystemExit, asyncio.CancelledError, _Interrupted) as error:
            message = self._as_text(error)
            if isinstance(error, _Interrupted):
                self.timeouts += 1
                message = f"The tool gave no reply within {self.seconds:g} seconds."
            kind = f"The tool {tool.__name__} failed ({type(error).__name__.lstrip('_')})"
            if kind not in self._logged:
                self._logged.add(kind)
                log.warning("%s: %.200s. More of this kind are only counted.", kind, message)
            raise RuntimeError(message) from error

    def _as_reply(self, result: object) -> object:
        """TRL takes any list for content blocks, on which a text model's template fails."""
        if not (isinstance(result, list) and result and all(map(_is_content_block, result))):
            return self._as_text(result)
        if all(block["type"] == "text" for block in result):
            return self._as_text("".join(str(block["text"]) for block in result))
        if not self.takes_images:
            raise ValueError("The reply holds an image, and only text can be shown.")
        return result

    def _as_text(self, result: object) -> str:
        text = str(result)
        if self.max_tokens and len(text) > self.max_tokens * _MAX_CHARS_PER_TOKEN:
            text = text[: self.max_tokens * _MAX_CHARS_PER_TOKEN] + " [cut off]"
        # A tokenizer refuses half a character, which a model can send as a JSON escape.
        return text.encode(errors="replace").decode()


@dataclass
class ResetFailures:
    """Lets `reset` fail for some episodes, but not for all."""

    _in_a_row: int = 0
    _has_worked: bool = False
    _latest: Exception | None = None

    def attempt(self, reset: Callable) -> tuple[bool, Any]:
        """Return whether `reset` worked, and what it returned."""
        try:
            result = reset()
        except RredcotError:  # It is used wrongly.
            raise
        except Exception as error:
            if type(error) is not type(self._latest):
                log.warning("The environment's reset failed, which costs an episode: %.200r", error)
            self._in_a_row, self._latest = self._in_a_row + 1, error
            return False, None
        self._in_a_row, self._has_worked = 0, True
        return True, result

    def check(self) -> None:
        """After a batch of resets, raise if none has ever worked or they have stopped working."""
        if self._in_a_row >= (_MAX_FAILED_RESETS_IN_A_ROW if self._has_worked else 1):
            raise RredcotError(
                f"The environment's reset has failed {self._in_a_row} times in a row, last with "
                f"{self._latest!r:.200}. Mend it, or what it depends on."
            ) from self._latest


async def _finished(outcome: object) -> object:
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def _in_time(call: Callable, seconds: float | None) -> object:
    """Return `call()`, or raise `_Interrupted` once it has taken `seconds`."""
    if seconds is None:
        return call()
    if threading.current_thread() is not threading.main_thread():
        return _in_thread(call, seconds)
    is_running = True

    def interrupt(*_: object) -> None:
        if is_running:
            raise _Interrupted

    earlier_handler = signal.signal(signal.SIGALRM, interrupt)
    earlier_timer = signal.setitimer(signal.ITIMER_REAL, seconds, _REPEAT_SECONDS)
    try:
        return call()
    finally:
        is_running = False
        signal.setitimer(signal.ITIMER_REAL, *earlier_timer)
        signal.signal(signal.SIGALRM, earlier_handler or signal.SIG_DFL)


def _in_thread(call: Callable, seconds: float) -> object:
    """Only the main thread gets signals. Elsewhere a call cannot be stopped, only left behind."""
    future: Future[object] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()  # A pool's thread would hold up the exit.
    if wait([future], seconds).not_done:
        raise _Interrupted
    return future.result()


def _is_content_block(part: object) -> bool:
    return isinstance(part, dict) and part.get("type") in ("text", "image") and part["type"] in part
