"""A process for work that can hang, even inside C code. It is killed at the deadline."""

import fcntl
import importlib
import logging
import os
import resource
import signal
import subprocess
import sys
import threading
import warnings
import weakref
from contextlib import suppress
from functools import lru_cache
from multiprocessing.connection import Connection, Pipe
from typing import Any

from rredcot.errors import RredcotError

_START_SECONDS = 120  # Importing sympy from a cluster's file system can be this slow.
_MEMORY_BYTES = 4 * 2**30
_LONGEST_REMEMBERED = 2000  # Whole replies seldom come twice, and would fill the memory.


class WorkerStartError(RredcotError):
    """The worker process cannot start, so nothing that needs it can be graded."""


class Worker:
    """Calls the functions of `module` from any thread, and remembers recent results.

    The process starts when it is needed, and again after a time-out.
    """

    def __init__(self, module: str) -> None:
        self._module = module
        self._process: _Process | None = None
        self._lock = threading.Lock()
        self._remembered = lru_cache(maxsize=16384)(self._send)

    def ask(self, function: str, *texts: str, timeout: float) -> Any:
        """Return `function(*texts)`. Raise `TimeoutError` after `timeout` seconds."""
        send = self._remembered if sum(map(len, texts)) <= _LONGEST_REMEMBERED else self._send
        with self._lock:
            result, error = send(function, texts, timeout)
        if error:
            raise error(result)
        return result

    def close(self) -> None:
        with self._lock:
            if self._process:
                self._process.stop()
            self._process = None

    def _send(self, function: str, texts: tuple[str, ...], timeout: float) -> Any:
        """Return a result and None, or a message and the type of its error."""
        # A process that something else killed says nothing about this request, so ask once more.
        for _ in range(2):
            process, self._process = self._process, None
            if process is None or process.owner != os.getpid():
                process = _Process(self._module)
            try:
                reply = process.exchange(function, texts, timeout)
            except TimeoutError:
                return f"No verdict in {timeout} s.", TimeoutError
            except (EOFError, OSError):
                continue
            self._process = process  # Only now, or a late reply would answer the next request.
            return reply
        return "The grading process died twice.", RuntimeError


class _Process:
    """A fresh interpreter, so it inherits no CUDA state and never runs the user's script again.

    It ends when it is stopped or forgotten, and with its owner.
    """

    def __init__(self, module: str) -> None:
        self.owner = os.getpid()
        self._connection, theirs = Pipe()
        with theirs:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, module, str(theirs.fileno())],
                stdin=subprocess.PIPE,
                pass_fds=[theirs.fileno()],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                start_new_session=True,
            )
        self.stop = weakref.finalize(self, _stop, process, self.owner)
        try:
            self.exchange("warm_up", (), _START_SECONDS)
        except (EOFError, OSError) as error:
            raise WorkerStartError(
                "The grading process did not start; its error, if any, is above. "
                f"Check that `{sys.executable} -c 'import {module}'` works."
            ) from error

    def exchange(self, function: str, texts: tuple[str, ...], timeout: float) -> Any:
        self._connection.send((function, texts, timeout))
        if not self._connection.poll(timeout):
            self.stop()
            raise TimeoutError
        return self._connection.recv()


def _stop(process: subprocess.Popen[bytes], owner: int) -> None:
    if os.getpid() == owner:  # A fork of the owner must leave the owner's process alone.
        with process:
            process.kill()


def _serve(name: str, connection: Connection) -> None:
    logging.disable()
    warnings.simplefilter("ignore")
    # When the owner dies, stdin closes, and Linux ends this process with SIGIO.
    fcntl.fcntl(sys.stdin, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(sys.stdin, fcntl.F_SETFL, os.O_ASYNC)
    with suppress(ValueError, OSError):  # macOS has no such limit; a lower one may be in force.
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_BYTES, _MEMORY_BYTES))
    module = importlib.import_module(name)
    with suppress(EOFError, ConnectionError):
        while True:
            function, texts, timeout = connection.recv()
            signal.alarm(int(timeout) + _START_SECONDS)  # Elsewhere, this ends an orphan.
            try:
                connection.send((getattr(module, function)(*texts), None))
            except Exception as error:
                connection.send((type(error).__name__, RuntimeError))
            signal.alarm(0)


if __name__ == "__main__":
    _serve(sys.argv[1], Connection(int(sys.argv[2])))
