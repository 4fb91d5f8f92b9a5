"""Starting, asking and stopping the process in `worker.py`."""

import json
import os
import selectors
import signal
import subprocess
import sys
import weakref
from contextlib import suppress

from rredcot.errors import RredcotError

_START_SECONDS = 120  # Importing sympy from a cluster's file system can be this slow.
_GRACE_SECONDS = 10


class Worker:
    """A fresh interpreter, so it inherits no CUDA state and never re-runs the user's script."""

    def __init__(self, timeout: float) -> None:
        self.owner = os.getpid()
        self._timeout = timeout
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "rredcot.grading.worker", str(self.owner), str(timeout)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            start_new_session=True,
        )
        self.stop = weakref.finalize(self, _stop, self._process, self.owner)
        if self._reply(_START_SECONDS) != "ready":
            self.stop()
            raise RredcotError(
                "The grading process did not start; its error, if any, is above. "
                f"Check that `{sys.executable} -c 'import sympy'` works."
            )

    def ask(self, gold: str, given: str) -> str | None:
        """Return a status, or None if the process is gone or silent."""
        assert self._process.stdin
        try:
            self._process.stdin.write(json.dumps([gold, given]).encode() + b"\n")
            self._process.stdin.flush()
        except BrokenPipeError:
            return None
        return self._reply(self._timeout + _GRACE_SECONDS)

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
