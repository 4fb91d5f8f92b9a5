"""A real one-node Slurm on loopback. `make test-slurm` needs root, Slurm and munge."""

import os
import socket
import time
from contextlib import ExitStack

import pytest

from tests.cli.commands import finish, lines, start, summary
from tests.vllm_server import free_port

pytestmark = pytest.mark.slurm

CONF = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthInfo=socket={folder}/munge,cred_expire=5
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/node.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8192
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
LAUNCHER = {"gpus_per_node": "null", "tasks_per_node": 2, "cpus_per_task": 1, "mem_gb": 4}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder, host = tmp_path_factory.mktemp("slurm"), socket.gethostname().split(".")[0]
    (folder / "slurm.conf").write_text(
        CONF.format(host=host, folder=folder, ports=[free_port(), free_port()])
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
            ["slurmd", "-D"],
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
        job = finish("-h", "-t", "R", "-o", "%i", program=["squeue"], env=cluster).split()[0]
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
    # This Slurm keeps no accounts, from which the sweep would learn of the failure.
    with start(*command, env=cluster, cwd=tmp_path) as sweep:
        deadline, state = time.monotonic() + 300, ""
        while "FAILED" not in state and sweep.poll() is None and time.monotonic() < deadline:
            time.sleep(1)
            state = finish("-h", "-t", "all", "-o", "%T", program=["squeue"], env=cluster)
        sweep.kill()
    assert "FAILED" in state
    assert any(
        "ZeroDivisionError" in log.read_text() for log in tmp_path.glob("sweep/.submitit/*/*.err")
    )
