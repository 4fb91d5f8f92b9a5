"""The process that does the algebra: JSON lines `[question, texts, timeout]` in, replies out.

A reply is `["ok", answer]`, `["timeout", null]` or `["error", message]`. A supervisor imports sympy
once and forks a child that answers. The kernel kills the child at the deadline, even inside C code,
and the supervisor forks the next in milliseconds.
"""

import json
import logging
import os
import resource
import select
import signal
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from rredcot.grading import library
from rredcot.grading.algebra import holds
from rredcot.grading.compare import same

QUESTIONS: dict[str, Callable[..., object]] = {
    "same": lambda gold, given: same(gold, given, holds),
    "library_verify": library.verify,
    "library_parses": library.parses,
    "library_same": library.same_in_full,
    "library_reads": library.reads_in_full,
}
_MEMORY_BYTES = 4 * 2**30
# sympy loads much on first use. Loaded here, every child inherits it.
_WARM_UP = [(r"\frac{\sqrt{2}}{2}", "0.5"), ("x+y=1", "2x+2y=2")]


def main(parent: int) -> None:
    replies = os.dup(1)
    os.dup2(2, 1)  # A library that prints must not be taken for a reply.
    logging.disable()
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    for pair in _WARM_UP:
        same(*pair, holds)
    library.verify("1", r"\boxed{x}")
    with suppress(BrokenPipeError):
        os.write(replies, b"ready\n")
        # Any other end may have come between questions, where a reply would answer the next one.
        while _supervise(parent, replies) == -signal.SIGALRM:
            os.write(replies, b'["timeout", null]\n')


def _supervise(parent: int, replies: int) -> int:
    """Run one child to its end and return its exit code, which is 0 once nobody is asking."""
    ended, alive = os.pipe()
    if (child := os.fork()) == 0:
        _serve(replies)
    os.close(alive)
    while not select.select([ended], [], [], 0.2)[0]:
        if os.getppid() != parent:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
            return 0
    os.close(ended)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def _serve(replies: int) -> NoReturn:
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGALRM])
    with suppress(ValueError, OSError):  # macOS has no such limit; a lower one may be in force.
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_BYTES, _MEMORY_BYTES))
    with suppress(BrokenPipeError):
        for line in sys.stdin.buffer:
            question, texts, timeout = json.loads(line)
            signal.setitimer(signal.ITIMER_REAL, timeout)
            try:
                reply = json.dumps(["ok", QUESTIONS[question](*texts)])
            except Exception as error:
                reply = json.dumps(["error", type(error).__name__])
            signal.setitimer(signal.ITIMER_REAL, 0)
            os.write(replies, f"{reply}\n".encode())
    os._exit(0)


if __name__ == "__main__":
    main(int(sys.argv[1]))
