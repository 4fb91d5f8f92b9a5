"""Starting, asking and stopping the process in `worker.py`."""

import json
import os
import selectors
import signal
import subprocess
import sys
import threading
import weakref
from contextlib import suppress
from functools import lru_cache
from typing import Any

from rredcot.errors import RredcotError

_START_SECONDS = 120  # Importing sympy from a cluster's file system can be this slow.
_GRACE_SECONDS = 10
_LONGEST_REMEMBERED = 2000  # Whole replies seldom come twice, and would fill the memory.


class WorkerStartError(RredcotError):
    """The worker process cannot start, so nothing that needs it can be graded."""


class Client:
    """Asks from any thread. Starts a worker when first needed, and remembers recent answers."""

    def __init__(self) -> None:
        self._worker: _Worker | None = None
        self._lock = threading.Lock()
        self._remembered = lru_cache(maxsize=16384)(self._send)

    def ask(self, question: str, *texts: str, timeout: float) -> Any:
        """Return the answer to one of `worker.QUESTIONS`. Raise `TimeoutError` at the deadline."""
        request = json.dumps([question, texts, timeout])
        send = self._remembered if len(request) <= _LONGEST_REMEMBERED else self._send
        with self._lock:
            status, answer = json.loads(send(request, timeout))
        if status == "timeout":
            raise TimeoutError(f"No verdict in {timeout} s.")
        if status == "error":
            raise RuntimeError(answer)
        return answer

    def close(self) -> None:
        with self._lock:
            self._stop()

    def _send(self, request: str, timeout: float) -> str:
        # A worker that something else killed says nothing about this answer, so ask once more.
        reply = self._send_once(request, timeout) or self._send_once(request, timeout)
        return reply or json.dumps(["error", "The grading process died twice."])

    def _send_once(self, request: str, timeout: float) -> str | None:
        if self._worker is None or self._worker.owner != os.getpid():
            self._worker = _Worker()
        reply = None
        try:
            reply = self._worker.ask(request, timeout)
        finally:
            if reply is None:  # Also on Ctrl-C: a late reply would answer the next question.
                self._stop()
        return reply

    def _stop(self) -> None:
        if self._worker:
            self._worker.stop()
        self._worker = None


class _Worker:
    """A fresh interpreter, so it inherits no CUDA state and never re-runs the user's script."""

    def __init__(self) -> None:
        self.owner = os.getpid()
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "rredcot.grading.worker", str(self.owner)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            start_new_session=True,
        )
        self.stop = weakref.finalize(self, _stop, self._process, self.owner)
        if self._reply(_START_SECONDS) != "ready":
            self.stop()
            raise WorkerStartError(
                "The grading process did not start; its error, if any, is above. "
                f"Check that `{sys.executable} -c 'import math_verify'` works."
            )

    def ask(self, request: str, timeout: float) -> str | None:
        """Return the line of the reply, or None if the process is gone or silent."""
        assert self._process.stdin
        try:
            self._process.stdin.write(request.encode() + b"\n")
            self._process.stdin.flush()
        except BrokenPipeError:
            return None
        return self._reply(timeout + _GRACE_SECONDS)

    def _reply(self, seconds: float) -> str | None:
        assert self._process.stdout
        with selectors.DefaultSelector() as selector:
            selector.register(self._process.stdout, selectors.EVENT_READ)
            if not selector.select(seconds):
                return None
        return self._process.stdout.readline().decode().strip() or None


def _stop(process: subprocess.Popen[bytes], owner: int) -> None:
    if os.getpid() != owner:  # A fork of the owner must leave the owner's worker alone.
        return
    with suppress(ProcessLookupError, PermissionError, BrokenPipeError), process:
        os.killpg(process.pid, signal.SIGKILL)
