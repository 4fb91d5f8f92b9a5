"""Calling tools and `reset` so that a failure costs one turn or one episode, and not the run."""

import asyncio
import inspect
import logging
import signal
import threading
import time
from collections.abc import Callable, Coroutine, Iterator, Mapping
from concurrent.futures import Future, wait
from contextlib import contextmanager
from functools import partial, wraps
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


class ToolLimits:
    """Wraps tools so that they fail only by raising an `Exception`, which becomes their reply.

    Attributes:
        seconds: How long one call may take. None is no limit.
        max_tokens: Those of a whole episode. A reply that is far longer is cut.
        takes_images: Whether the model can be shown a reply with an image.
        timeouts: How many calls have run out of time.
    """

    def __init__(
        self, seconds: float | None, max_tokens: int | None = None, takes_images: bool = False
    ) -> None:
        self.seconds, self.max_tokens, self.takes_images = seconds, max_tokens, takes_images
        self.timeouts = 0
        self._logged: set[tuple[str, type]] = set()

    def limited(self, tool: Tool) -> Tool:
        @wraps(tool)
        def plain(**arguments: object) -> object:
            with self._reporting(tool):
                return self._as_reply(self._in_time(partial(tool, **arguments)))

        @wraps(tool)
        async def awaited(**arguments: object) -> object:
            with self._reporting(tool):
                deadline = asyncio.timeout(self.seconds)
                try:
                    async with deadline:
                        return self._as_reply(await tool(**arguments))
                except TimeoutError:
                    if deadline.expired():
                        raise _Interrupted from None
                    raise

        return awaited if inspect.iscoroutinefunction(tool) else plain

    def start(self, tools: Mapping[str, Tool], name: str, arguments: Any) -> Coroutine:
        """Run a plain tool now, or an async one when the result is awaited.

        Every reply and every error is awaited alike, so gathering them keeps the calls' order.
        """
        try:
            if name not in tools:
                raise ValueError(f"Tool {name} not found.")
            result = self.limited(tools[name])(**arguments)
        except Exception as error:
            result = error
        return result if inspect.iscoroutine(result) else _settled(result)

    @contextmanager
    def _reporting(self, tool: Tool) -> Iterator[None]:
        try:
            yield
        except (Exception, SystemExit, asyncio.CancelledError, _Interrupted) as error:
            message = self._as_text(error)
            if isinstance(error, _Interrupted):
                self.timeouts += 1
                message = f"The tool gave no reply within {self.seconds:g} seconds."
            if (tool.__name__, type(error)) not in self._logged:
                self._logged.add((tool.__name__, type(error)))
                log.warning(
                    "The tool %s failed, and the model is told so: %.200s (%s). Further failures "
                    "of this kind are only counted.",
                    tool.__name__,
                    message,
                    type(error).__name__.lstrip("_"),
                )
            raise RuntimeError(message) from error

    def _in_time(self, call: Callable[[], object]) -> object:
        if self.seconds is None:
            return call()
        if threading.current_thread() is not threading.main_thread():
            return _in_thread(call, self.seconds)
        with _alarm(self.seconds):
            return call()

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


class ResetFailures:
    """Lets `reset` fail for some episodes, but not for all.

    Attributes:
        in_a_row: How many of the latest resets have failed.
    """

    def __init__(self) -> None:
        self.in_a_row = 0
        self._has_worked = False
        self._latest: Exception | None = None

    def attempt(self, reset: Callable[[], Any]) -> tuple[bool, Any]:
        """Return whether `reset` worked, and what it returned."""
        try:
            result = reset()
        except RredcotError:  # It is used wrongly.
            raise
        except Exception as error:
            if type(error) is not type(self._latest):
                log.warning("The environment's reset failed, which costs an episode: %.200r", error)
            self.in_a_row, self._latest = self.in_a_row + 1, error
            return False, None
        self.in_a_row, self._has_worked = 0, True
        return True, result

    def check(self) -> None:
        """After a batch of resets, raise if none has ever worked or they have stopped working."""
        if self.in_a_row >= (_MAX_FAILED_RESETS_IN_A_ROW if self._has_worked else 1):
            raise RredcotError(
                f"The environment's reset has failed {self.in_a_row} times in a row, last with "
                f"{self._latest!r:.200}. Mend it, or what it depends on."
            ) from self._latest


async def _settled(outcome: object) -> object:
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


@contextmanager
def _alarm(seconds: float) -> Iterator[None]:
    is_running = True

    def interrupt(*_: object) -> None:
        if is_running:
            raise _Interrupted

    began = time.monotonic()
    earlier_handler = signal.signal(signal.SIGALRM, interrupt)
    delay, interval = signal.setitimer(signal.ITIMER_REAL, seconds, _REPEAT_SECONDS)
    try:
        yield
    finally:
        is_running = False
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, earlier_handler or signal.SIG_DFL)
        if delay:  # Someone else's alarm was pending.
            left = max(delay - (time.monotonic() - began), _REPEAT_SECONDS)
            signal.setitimer(signal.ITIMER_REAL, left, interval)


def _in_thread(call: Callable[[], object], seconds: float) -> object:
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
