"""A real two-node Slurm on loopback. `make test-slurm` needs root, Slurm and munge."""

import json
import os
import re
import socket
import time
from contextlib import ExitStack, contextmanager

import psutil
import pytest

from rredcot.training.checkpoints import last_checkpoint
from tests import tiny
from tests.cli.commands import finish, lines, start, summary
from tests.test_server import FAKE_SERVER, is_running
from tests.vllm_server import free_port

pytestmark = pytest.mark.slurm

CONF = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket={folder}/munge,cred_expire=5
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/%n
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
NodeName=DEFAULT CPUs=2 RealMemory=8192
NodeName=127.0.0.1 Port={ports[1]}
NodeName=127.0.0.2 NodeAddr=127.0.0.1 Port={ports[2]}
PartitionName=all Nodes=ALL Default=YES
"""
REWARDS = """
import os, time
def slow(completion_ids):
    time.sleep(1)
    return [ids[0] for ids in completion_ids]
def fragile(completions):
    return [1 / (int(os.environ["RANK"]) - 1)] * len(completions)
"""
# Each rank trains in a child of its task, and there needs the stand-ins for a CPU.
ASYNC_REWARD = """
import multiprocessing, time
if multiprocessing.parent_process():
    from tests import async_on_cpu as cpu
    vars(cpu.async_grpo_trainer).update(cpu.STAND_INS | cpu.FORKING)
def slow(completion_ids):
    time.sleep(0.3)
    return [ids[0] for ids in completion_ids]
"""
LAUNCHER = {"gpus_per_node": "null", "tasks_per_node": 2, "cpus_per_task": 1, "mem_gb": 4}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder, host = tmp_path_factory.mktemp("slurm"), socket.gethostname().split(".")[0]
    (folder / "slurm.conf").write_text(
        CONF.format(host=host, folder=folder, ports=[free_port() for _ in range(3)])
    )
    (folder / "key").write_bytes(os.urandom(64))
    (folder / "key").chmod(0o600)
    env = {"SLURM_CONF": str(folder / "slurm.conf")}
    files = [f"--{name}-file={folder / name}" for name in ("key", "pid", "seed")]
    with ExitStack() as stack:
        log = stack.enter_context((folder / "log").open("w"))
        for program in (
            ["munged", "-Ff", f"--socket={folder}/munge", *files],
            ["slurmctld", "-D"],
            # The tasks find each other by their nodes' names, so these are loopback's.
            ["slurmd", "-D", "-N", "127.0.0.1"],
            ["slurmd", "-D", "-N", "127.0.0.2"],
        ):
            daemon = stack.enter_context(start(program=program, env=env, stdout=log))
            stack.callback(daemon.terminate)
            time.sleep(1)
            assert daemon.poll() is None, (folder / "log").read_text()
        yield env


@pytest.fixture
def command(small, tmp_path):
    launcher = [f"hydra.launcher.{key}={value}" for key, value in LAUNCHER.items()]
    return ["-m", *small, "hydra/launcher=slurm", *launcher, f"output_dir={tmp_path / 'sweep'}"]


def test_a_sweep_whose_first_job_is_requeued(cluster, command, tmp_path):
    (tmp_path / "own.py").write_text(REWARDS)
    command += ["reward=custom", "reward._target_=own.slow", "trainer.max_steps=8", "seed=1,2"]
    first = tmp_path / "sweep" / "0"
    with start(*command, env=cluster, cwd=tmp_path) as sweep:
        while not (first / "metrics.jsonl").exists():
            assert sweep.poll() is None, sweep.stdout.read()
            time.sleep(0.1)
        job = min(finish("-h", "-t", "R", "-o", "%i", program=["squeue"], env=cluster).split())
        finish("requeue", job, program=["scontrol"], env=cluster)
        try:
            output = sweep.communicate(timeout=400)[0]
        finally:
            sweep.kill()
    assert sweep.returncode == 0, output
    assert [summary(tmp_path / "sweep" / job)["seed"] for job in "01"] == [1, 2]
    assert [line["step"] for line in lines(first / "metrics.jsonl")] == [*range(1, 9)]
    assert "Resuming from step" in (first / "run.log").read_text()


def test_a_rank_that_fails_ends_the_job(cluster, command, tmp_path):
    (tmp_path / "own.py").write_text(REWARDS)
    command += ["reward=custom", "reward._target_=own.fragile"]
    with submitted(command, cluster, tmp_path) as sweep:
        wait_for_failure(sweep, cluster, tmp_path)
    assert any(
        "ZeroDivisionError" in log.read_text() for log in tmp_path.glob("sweep/.submitit/*/*.err")
    )


@pytest.fixture
def asynchronous(command, tmp_path):
    """The server is a stand-in, which prints where it runs."""
    (tmp_path / "own.py").write_text(ASYNC_REWARD)
    model = tiny.save(tmp_path / "model", head_dim=32)
    return [
        *command,
        *("rollout=vllm_async", f"model.path={model}", "model.lora.rank=8"),
        *("reward=custom", "reward._target_=own.slow"),
    ]


def test_one_node_trains_and_the_other_serves_through_a_requeue(cluster, asynchronous, tmp_path):
    command = [*asynchronous, "hydra.launcher.nodes=2", "trainer.max_steps=8"]
    run = tmp_path / "sweep" / "0"
    with submitted(command, cluster | FAKE_SERVER, tmp_path) as sweep:
        wait_until((run / "metrics.jsonl").exists, sweep)
        finish("requeue", job_of(tmp_path), program=["scontrol"], env=cluster)
        output = sweep.communicate(timeout=900)[0]
    assert sweep.returncode == 0, output
    assert [line["step"] for line in lines(run / "metrics.jsonl")] == [*range(1, 9)]
    assert json.loads((run / "provenance.json").read_text())["processes"] == 2
    assert "Resuming from step" in (run / "run.log").read_text()
    assert "has no authentication" in (run / "run.log").read_text()
    assert (run / "server.log").read_text().count("host=127.0.0.1 gpus= node=1") == 2
    assert not any(map(is_running, servers(run)))


def test_real_vllm_on_the_other_node_is_sent_the_adapter(cluster, asynchronous, tmp_path):
    pytest.importorskip("vllm")
    command = [*asynchronous, "hydra.launcher.nodes=2", "hydra.launcher.tasks_per_node=1"]
    with submitted(command, cluster, tmp_path) as sweep:
        wait_until(lambda: sweep.poll() is not None or has_failed(cluster, tmp_path))
        assert sweep.poll() == 0, main_errors(tmp_path)
    assert summary(tmp_path / "sweep" / "0")["steps"] == 2
    assert "load_lora_adapter" in (tmp_path / "sweep" / "0" / "server.log").read_text()


def test_a_server_that_dies_ends_the_job_with_its_steps_saved(cluster, asynchronous, tmp_path):
    command, run = [*asynchronous, "trainer.max_steps=500"], tmp_path / "sweep" / "0"
    with submitted(command, cluster | FAKE_SERVER, tmp_path) as sweep:
        wait_until((run / "metrics.jsonl").exists, sweep)
        servers(run)[0].kill()
        errors = wait_for_failure(sweep, cluster, tmp_path)
    assert "Error: The vLLM server at http://127.0.0.1:" in errors
    assert "authentication" not in errors
    step = lines(run / "metrics.jsonl")[-1]["step"]
    assert last_checkpoint(run, 1) == run / f"checkpoint-{step}"


def test_a_server_that_does_not_start_ends_the_job(cluster, asynchronous, tmp_path):
    command = [*asynchronous, "hydra.launcher.nodes=2", "hydra.launcher.tasks_per_node=1"]
    with submitted(command, cluster | FAKE_SERVER | {"TEST_SERVER_FAILS": "1"}, tmp_path) as sweep:
        errors = wait_for_failure(sweep, cluster, tmp_path)
    assert "Error: The vLLM server did not start" in errors


@contextmanager
def submitted(command, env, folder):
    with start(*command, env=env, cwd=folder) as sweep:
        try:
            yield sweep
        finally:
            sweep.kill()
            finish("--me", "--signal=KILL", program=["scancel"], env=env)


def wait_until(is_so, sweep=None):
    deadline = time.monotonic() + 900
    while not is_so():
        assert not sweep or sweep.poll() is None, sweep.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.5)


def job_of(folder):
    return max((path.name for path in folder.glob("sweep/.submitit/[0-9]*")), default=None)


def has_failed(cluster, folder):
    """This Slurm keeps no accounts, from which the sweep would learn of a failure."""
    jobs = finish("-h", "-t", "F", "-o", "%i", program=["squeue"], env=cluster)
    return job_of(folder) in jobs.split()


def main_errors(folder):
    return next(folder.glob("sweep/.submitit/*/*_0_log.err")).read_text()


def wait_for_failure(sweep, cluster, folder):
    wait_until(lambda: has_failed(cluster, folder), sweep)
    return main_errors(folder)


def servers(run):
    pids = map(int, re.findall(r"pid=(\d+)", (run / "server.log").read_text()))
    return [psutil.Process(pid) for pid in pids if psutil.pid_exists(pid)]
