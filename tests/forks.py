"""New processes that have imported the libraries already, which saves each of them 20 seconds."""

import multiprocessing
import os
import runpy
import sys
from contextlib import chdir
from multiprocessing import forkserver
from pathlib import Path


def start_fork_server():
    """Start Python's fork server with `tests.preloaded`, unless it is running."""
    forkserver.set_forkserver_preload(["tests.preloaded"])
    with chdir(Path(__file__).parents[1]):  # The server finds modules only in its own folder.
        forkserver.ensure_running()


def start_forked(*arguments, module="rredcot.run", cwd=None, env=(), log=None):
    """Start `python -m module`. Use `start` where the imports are part of what is tested."""
    start_fork_server()
    job = (module, list(map(str, arguments)), cwd or Path.cwd(), os.environ | dict(env), log)
    process = multiprocessing.get_context("forkserver").Process(target=_run_module, args=job)
    process.start()
    return process


def _run_module(module, arguments, cwd, env, log):
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    sys.path.insert(0, str(cwd))  # As `python -m` does.
    if log:
        output = os.open(log, os.O_WRONLY | os.O_APPEND)
        os.dup2(output, 1)
        os.dup2(output, 2)
    sys.argv = [module, *arguments]
    runpy.run_module(module, run_name="__main__", alter_sys=True)
