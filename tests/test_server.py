"""The processes of `rollout=vllm_async`: which GPUs each gets, and that none is left behind."""

import os
import re
import signal
import sys
import time
from contextlib import suppress
from types import SimpleNamespace

import psutil
import pytest
import torch

from rredcot.cli import asynchronous
from rredcot.errors import RredcotError
from rredcot.rollout.backends import VllmAsync
from rredcot.rollout.server import free_port, is_up, serving
from rredcot.runs import ranks
from tests.cli.commands import ROOT, start

FAKE_SERVER = {"PYTHONPATH": f"{ROOT}:{ROOT / 'tests' / 'fake_vllm_server'}"}
# The command's own way to start two ranks, of which the first holds a server instead of training.
TWO_RANKS = """
import signal
import time
from pathlib import Path
from rredcot.cli import job
from rredcot.rollout.server import serving
from rredcot.runs import ranks

def wait(name):
    Path(name).touch()
    time.sleep(600)

def hold_server(_):
    if not ranks.is_main():
        wait("second")
    with serving({}, [], Path("server.log")):
        wait("first")

job._run, job.check, job.RunFolder = hold_server, dict, lambda *_: None
if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job ignores it.
    job._run_in_processes(ranks.environments(2), {"output_dir": "run"}, {}, None, [])
"""


@pytest.fixture(autouse=True)
def environment():
    """The code under test sets variables too."""
    earlier = dict(os.environ)
    os.environ.update(FAKE_SERVER)
    yield os.environ
    os.environ.clear()
    os.environ.update(earlier)


@pytest.fixture
def with_gpus(monkeypatch, environment):
    def fake(count):
        monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
        environment["CUDA_VISIBLE_DEVICES"] = ",".join("abcdefgh"[:count])

    return fake


def test_a_server_is_on_loopback_with_its_own_gpus_until_the_trainer_fails(environment, tmp_path):
    environment |= {"http_proxy": f"http://127.0.0.1:{free_port()}", "no_proxy": "other"}
    output = tmp_path / "log"
    with suppress(ZeroDivisionError), serving({"host": "::1"}, ["2", "3"], output) as url:
        assert is_up(url)
        raise ZeroDivisionError
    assert "host=127.0.0.1 gpus=2,3" in output.read_text()
    assert not psutil.pid_exists(int(re.search(r"pid=(\d+)", output.read_text())[1]))


def test_a_server_that_exits_as_it_starts_is_an_error_that_names_its_log(environment, tmp_path):
    environment["TEST_SERVER_FAILS"] = "1"
    with (
        pytest.raises(RredcotError, match=r"did not start.*server\.log"),
        serving({}, [], tmp_path / "server.log"),
    ):
        pass
    assert "no memory" in (tmp_path / "server.log").read_text()


@pytest.mark.parametrize("key", ["host=127.0.0.2", "port=8000"])
def test_the_servers_address_is_not_for_the_user_to_set(cli, local, key):
    with pytest.raises(SystemExit, match=f"rollout.engine.{key[:4]}. Use rollout.url"):
        cli(*local, "rollout=vllm_async", f"+rollout.engine.{key}")


def test_a_setting_that_a_running_server_would_not_get_is_refused(cli, local):
    with pytest.raises(SystemExit, match="server_gpus cannot change the running server"):
        cli(*local, "rollout=vllm_async", "rollout.url=http://127.0.0.1:1", "rollout.server_gpus=2")


@pytest.mark.full
@pytest.mark.parametrize(
    ("kill", "number", "code"),
    [
        (os.killpg, signal.SIGINT, 130),
        (os.kill, signal.SIGTERM, 143),
        (os.kill, signal.SIGKILL, -9),
    ],
)
def test_no_rank_and_no_server_outlives_the_command(tmp_path, kill, number, code):
    (tmp_path / "command.py").write_text(TWO_RANKS)
    program = [sys.executable, "command.py"]
    with start(program=program, cwd=tmp_path, start_new_session=True) as command:
        while not ((tmp_path / "first").exists() and (tmp_path / "second").exists()):
            assert command.poll() is None, command.stdout.read()
            time.sleep(0.05)
        started = psutil.Process(command.pid).children(recursive=True)
        kill(command.pid, number)
        try:
            assert command.wait(60) == code
        finally:
            command.kill()
    assert len(started) >= 4  # Two ranks, the server and its watcher.
    deadline = time.monotonic() + 30
    while left := [each for each in started if is_running(each)]:
        assert time.monotonic() < deadline, [each.cmdline() for each in left]
        time.sleep(0.1)


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize(
    ("gpus", "launched", "keys", "to_start", "of_server"),
    [
        (0, None, {}, 1, ""),
        (2, None, {}, 1, "b"),
        (8, None, {}, 4, "efgh"),
        (8, None, {"server_gpus": 6}, 2, "cdefgh"),
        (8, None, {"trainer_gpus": 2, "server_gpus": 2}, 2, "gh"),
        (2, 1, {}, 0, "b"),
        (8, 6, {}, 0, "gh"),
        (8, 8, {"url": "http://127.0.0.1:1"}, 0, ""),
    ],
)
def test_on_one_machine_the_server_has_the_gpus_that_the_ranks_leave(
    environment, with_gpus, gpus, launched, keys, to_start, of_server
):
    with_gpus(gpus)
    rollout = VllmAsync(**keys)
    if launched:  # As torchrun and `accelerate launch` do.
        environment["LOCAL_WORLD_SIZE"] = str(launched)
    assert asynchronous.ranks_to_start(SimpleNamespace(rollout=rollout)) == to_start
    if to_start > 1:
        environment |= ranks.environments(to_start)[0]
    assert asynchronous._server_gpus(rollout) == list(of_server)


@pytest.mark.parametrize(("gpus", "launched"), [(1, 1), (2, 2), (8, 8)])
def test_ranks_that_leave_no_gpu_are_refused(environment, with_gpus, gpus, launched):
    with_gpus(gpus)
    environment["LOCAL_WORLD_SIZE"] = str(launched)
    with pytest.raises(RredcotError, match="Start fewer ranks"):
        asynchronous._server_gpus(VllmAsync())


@pytest.fixture
def roles(environment, with_gpus, monkeypatch):
    """Return the number of ranks in a Slurm job, and the GPUs of each task that serves."""

    def of_tasks(nodes, tasks_per_node=8, **keys):
        with_gpus(8)
        tasks, idle = nodes * tasks_per_node, {}
        environment.update(
            SUBMITIT_EXECUTOR="slurm", SLURM_NTASKS=str(tasks), SLURM_JOB_NUM_NODES=str(nodes)
        )
        monkeypatch.setattr(
            "rredcot.rollout.slurm.stand_by",
            lambda gpus: idle.update({int(environment["SLURM_PROCID"]): gpus}),
        )
        for task in range(tasks):
            environment["SLURM_PROCID"] = str(task)
            gives_way = asynchronous.gives_way(SimpleNamespace(rollout=VllmAsync(**keys)))
            assert gives_way == (task in idle) == (task >= ranks.count())
        return ranks.count(), {task: "".join(gpus) for task, gpus in idle.items() if gpus}

    return of_tasks


def test_under_slurm_the_last_task_serves_and_the_first_ones_train(roles):
    assert roles(2) == (8, {15: "abcdefgh"})
    assert roles(4) == (24, {31: "abcdefgh"})
    assert roles(1) == (4, {7: "efgh"})
    assert roles(2, server_gpus=4) == (12, {15: "efgh"})
    assert roles(2, url="http://127.0.0.1:1") == (16, {})
    with pytest.raises(RredcotError, match="server_gpus to 8 or less"):
        roles(2, server_gpus=12)
    with pytest.raises(RredcotError, match="4 tasks, and each sees 8 GPUs"):
        roles(2, tasks_per_node=4)
