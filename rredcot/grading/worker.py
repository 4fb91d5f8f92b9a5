"""The process that does the algebra: a JSON line `[gold, given]` in, a status line out.

A supervisor imports sympy once and forks a child that answers. The kernel kills the child at the
deadline, even inside C code, and the supervisor forks the next in milliseconds.
"""

import json
import logging
import os
import resource
import select
import signal
import sys
import warnings
from contextlib import suppress
from typing import NoReturn

from rredcot.grading.algebra import holds
from rredcot.grading.compare import same

_MEMORY_BYTES = 4 * 2**30
# sympy loads much on first use. Loaded here, every child inherits it.
_WARM_UP = [(r"\frac{\sqrt{2}}{2}", "0.5"), ("x+y=1", "2x+2y=2")]


def main(parent: int, timeout: float) -> None:
    replies = os.dup(1)
    os.dup2(2, 1)  # A library that prints must not be taken for a reply.
    logging.disable()
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    for pair in _WARM_UP:
        same(*pair, holds)
    with suppress(BrokenPipeError):
        os.write(replies, b"ready\n")
        # Any other end may have come between questions, where a reply would answer the next one.
        while _supervise(parent, replies, timeout) == -signal.SIGALRM:
            os.write(replies, b"timeout\n")


def _supervise(parent: int, replies: int, timeout: float) -> int:
    """Run one child to its end and return its exit code, which is 0 once nobody is asking."""
    ended, alive = os.pipe()
    if (child := os.fork()) == 0:
        _serve(replies, timeout)
    os.close(alive)
    while not select.select([ended], [], [], 0.2)[0]:
        if os.getppid() != parent:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
            return 0
    os.close(ended)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def _serve(replies: int, timeout: float) -> NoReturn:
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGALRM])
    with suppress(ValueError, OSError):  # macOS has no such limit; a lower one may be in force.
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_BYTES, _MEMORY_BYTES))
    with suppress(BrokenPipeError):
        for line in sys.stdin.buffer:
            signal.setitimer(signal.ITIMER_REAL, timeout)
            try:
                gold, given = json.loads(line)
                status = b"correct\n" if same(gold, given, holds) else b"wrong\n"
            except Exception:
                status = b"error\n"
            signal.setitimer(signal.ITIMER_REAL, 0)
            os.write(replies, status)
    os._exit(0)


if __name__ == "__main__":
    main(int(sys.argv[1]), float(sys.argv[2]))
