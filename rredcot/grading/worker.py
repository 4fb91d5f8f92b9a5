"""A process for work that can hang, even inside C code. An alarm ends it at the deadline."""

import copy
import importlib
import logging
import os
import resource
import signal
import subprocess
import sys
import threading
import weakref
from contextlib import suppress
from functools import lru_cache
from multiprocessing.connection import Connection, Pipe
from typing import Any

from rredcot.errors import RredcotError

_START_SECONDS = 120  # Importing sympy from a cluster's file system can be this slow.
_MEMORY_BYTES = 4 * 2**30
_LONGEST_REMEMBERED = 2000  # Whole replies seldom come twice, and would fill the memory.
# Sets then have one order in every process. A thread for each core would exceed the memory.
_ENVIRONMENT = {"PYTHONHASHSEED": "0", "OPENBLAS_NUM_THREADS": "1"}


class WorkerStartError(RredcotError):
    """The worker process cannot start, so nothing that needs it can be graded."""


class Worker:
    """Calls the functions of `module` from any thread, and remembers recent results.

    The process starts when it is needed, and again after a time-out. It is a fresh interpreter
    and no pool's, so it inherits no CUDA state and never runs the user's script again.
    """

    def __init__(self, module: str) -> None:
        self._module = module
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()
        self._remembered = lru_cache(maxsize=16384)(self._result)

    def ask(self, function: str, *texts: str, timeout: float) -> Any:
        """Return `function(*texts)`. Raise `TimeoutError` after `timeout` seconds."""
        call = self._remembered if sum(map(len, texts)) <= _LONGEST_REMEMBERED else self._result
        with self._lock:
            result = call(timeout, function, *texts)
        if isinstance(result, Exception):
            raise copy.copy(result)  # The remembered one would gather every traceback.
        return result

    def close(self) -> None:
        if self._process:
            _stop(self._process)

    def _result(self, *request: Any) -> Any:
        """Return the function's result or an exception, so that both are remembered."""
        # A process that something else killed says nothing about this request, so ask once more.
        for _ in range(2):
            # In a fork of the owner, `poll` reports the owner's process as ended.
            if not self._process or self._process.poll() is not None:
                self._process = self._start()
            try:
                self._connection.send(request)
                return self._connection.recv()
            except (EOFError, OSError):
                if _stop(self._process) == -signal.SIGALRM:
                    return TimeoutError(f"No verdict in {request[0]} s.")
            except BaseException:  # Or the late reply would answer the next request.
                self.close()
                raise
        return RuntimeError("The grading process died twice.")

    def _start(self) -> subprocess.Popen[bytes]:
        self._connection, theirs = Pipe()
        with theirs:
            process = subprocess.Popen(
                [sys.executable, "-P", "-W", "ignore", "-m", __name__, self._module],
                stdin=theirs.fileno(),
                env=os.environ | _ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                start_new_session=True,
            )
        weakref.finalize(self, _stop, process)
        try:
            self._connection.recv()
        except EOFError as error:
            raise WorkerStartError(
                "The grading process did not start; its error, if any, is above. "
                f"Check that `{sys.executable} -c 'import {self._module}'` works."
            ) from error
        return process


def _stop(process: subprocess.Popen[bytes]) -> int:
    process.kill()
    return process.wait()


def _serve(name: str) -> None:
    """Answer requests on stdin, which is a socket, until the owner closes it or dies."""
    logging.disable()
    with suppress(ValueError, OSError):  # macOS has no such limit; a lower one may be in force.
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_BYTES, _MEMORY_BYTES))
    signal.signal(signal.SIGALRM, signal.SIG_DFL)  # The kernel then ends the process by itself.
    signal.alarm(_START_SECONDS)
    module = importlib.import_module(name)
    module.warm_up()
    result: Any = "ready"
    with Connection(0) as connection, suppress(EOFError, ConnectionError):
        while True:
            signal.alarm(0)
            connection.send(result)
            timeout, function, *texts = connection.recv()
            signal.setitimer(signal.ITIMER_REAL, timeout)
            try:
                result = getattr(module, function)(*texts)
            except Exception as error:
                result = RuntimeError(type(error).__name__)


if __name__ == "__main__":
    _serve(sys.argv[1])
