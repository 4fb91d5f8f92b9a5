"""A process for work that can hang. The kernel ends it at the deadline, even inside C code.

It reads JSON lines `[function, texts, timeout]` and replies with `[result, error]`.
"""

import fcntl
import importlib
import json
import logging
import os
import resource
import signal
import subprocess
import sys
import threading
import time
import warnings
import weakref
from contextlib import suppress
from functools import lru_cache
from typing import Any

from rredcot.errors import RredcotError

_START_SECONDS = 120  # Importing sympy from a cluster's file system can be this slow.
_MEMORY_BYTES = 4 * 2**30
_LONGEST_REMEMBERED = 2000  # Whole replies seldom come twice, and would fill the memory.


class WorkerStartError(RredcotError):
    """The worker process cannot start, so nothing that needs it can be graded."""


class Worker:
    """Calls the functions of `module` from any thread, and remembers recent results.

    The process starts when it is needed, and again after a time-out. It is a fresh interpreter, so
    it inherits no CUDA state and never runs the user's script again.
    """

    def __init__(self, module: str) -> None:
        self._module = module
        self._process: _Process | None = None
        self._lock = threading.Lock()
        self._remembered = lru_cache(maxsize=16384)(self._send)

    def ask(self, function: str, *texts: str, timeout: float) -> Any:
        """Return `function(*texts)`. Raise `TimeoutError` after `timeout` seconds."""
        request = json.dumps([function, texts, timeout])
        send = self._remembered if len(request) <= _LONGEST_REMEMBERED else self._send
        with self._lock:
            result, error = send(request, timeout)
        if error == "timeout":
            raise TimeoutError(f"No verdict in {timeout} s.")
        if error:
            raise RuntimeError(error)
        return result

    def close(self) -> None:
        with self._lock:
            if self._process:
                self._process.stop()
            self._process = None

    def _send(self, request: str, timeout: float) -> Any:
        # A process that something else killed says nothing about this request, so ask once more.
        for _ in range(2):
            if self._process is None or self._process.owner != os.getpid():
                self._process = _Process(self._module)
            # If this fails, as on Ctrl-C, the process goes: its late reply would answer the next.
            process, self._process = self._process, None
            start = time.monotonic()
            reply = process.exchange(request)
            if reply:
                self._process = process
                return json.loads(reply)
            if time.monotonic() - start >= timeout:
                return None, "timeout"
        return None, "The grading process died twice."


class _Process:
    """It ends when it is stopped or forgotten, or with the process that started it."""

    def __init__(self, module: str) -> None:
        self.owner = os.getpid()
        lifeline, held = os.pipe()
        self._popen = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, module, str(lifeline)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            pass_fds=[lifeline],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            start_new_session=True,
        )
        os.close(lifeline)
        self.stop = weakref.finalize(self, _stop, self._popen, held, self.owner)
        if not self.exchange(json.dumps(["warm_up", [], _START_SECONDS])):
            raise WorkerStartError(
                "The grading process did not start; its error, if any, is above. "
                f"Check that `{sys.executable} -c 'import {module}'` works."
            )

    def exchange(self, request: str) -> bytes:
        """Return the line of the reply, which is empty if the process has ended."""
        assert self._popen.stdin
        assert self._popen.stdout
        with suppress(BrokenPipeError):
            self._popen.stdin.write(f"{request}\n".encode())
            self._popen.stdin.flush()
        return self._popen.stdout.readline()


def _stop(process: subprocess.Popen[bytes], held: int, owner: int) -> None:
    os.close(held)
    if os.getpid() == owner:  # A fork of the owner must leave the owner's process alone.
        with suppress(BrokenPipeError), process:
            process.kill()


def _serve(name: str, lifeline: int) -> None:
    replies = os.dup(1)
    os.dup2(2, 1)  # A library that prints must not be taken for a reply.
    logging.disable()
    warnings.simplefilter("ignore")
    # Each of these ends the process. Linux sends SIGIO when the owner's end of `lifeline` closes.
    for number in signal.SIGALRM, signal.SIGIO, signal.SIGPIPE:
        signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    fcntl.fcntl(lifeline, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)
    with suppress(ValueError, OSError):  # macOS has no such limit; a lower one may be in force.
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_BYTES, _MEMORY_BYTES))
    signal.alarm(_START_SECONDS)
    module = importlib.import_module(name)
    for line in sys.stdin:
        function, texts, timeout = json.loads(line)
        signal.setitimer(signal.ITIMER_REAL, timeout)
        try:
            reply = [getattr(module, function)(*texts), None]
        except Exception as error:
            reply = [None, type(error).__name__]
        signal.alarm(0)
        os.write(replies, f"{json.dumps(reply)}\n".encode())


if __name__ == "__main__":
    _serve(sys.argv[1], int(sys.argv[2]))
