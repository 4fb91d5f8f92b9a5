import os
import re
import sys
import time

import pytest
from hydra import compose, initialize_config_dir

from rredcot.cli.overrides import CONF
from tests.cli.commands import (
    ROOT,
    WITHOUT_VLLM,
    finish,
    finish_forked,
    lines,
    start_forked,
    summary,
    wandb_runs,
)
from tests.vllm_server import free_port

pytestmark = pytest.mark.full


def test_ranks_that_start_seconds_apart_have_one_folder_and_one_writer(small, rows_file, tmp_path):
    command = [*small, "logger=wandb", "eval=file", f"eval.benchmarks.file.path={rows_file}"]
    world = {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1"}
    world["MASTER_PORT"] = str(free_port())
    first, second = ({"RANK": rank, "LOCAL_RANK": rank} | world for rank in "01")
    early = start_forked(*command, cwd=tmp_path, env=first)
    try:
        time.sleep(2)
        finish_forked(*command, cwd=tmp_path, env=second)
        early.join(60)
        assert early.exitcode == 0
    finally:
        early.kill()
    [run] = tmp_path.glob("outputs/*/*")
    assert [line["step"] for line in lines(run / "metrics.jsonl")] == [1, 2]
    assert len(lines(run / summary(run)["samples"])) == 6 * 4
    assert len(wandb_runs(run)) == 1


def test_a_sweep_through_submitit(small, tmp_path):
    script = [sys.executable.rsplit("/", 1)[0] + "/rredcot"]
    command = ["-m", *small, "hydra/launcher=submitit_local", "seed=1,2", "logger=wandb"]
    finish(*command, "output_dir=sweep", program=script, cwd=tmp_path, env=WITHOUT_VLLM)
    assert [summary(tmp_path / "sweep" / job)["seed"] for job in "01"] == [1, 2]
    assert [run["group"] for run in wandb_runs(tmp_path)] == ["sweep", "sweep"]


def test_the_slurm_preset_starts_a_rank_for_each_gpu():
    with initialize_config_dir(str(CONF), version_base="1.3"):
        overrides = ["hydra/launcher=slurm", "hydra.launcher.gpus_per_node=2"]
        launcher = compose("config", overrides, return_hydra_config=True).hydra.launcher
    assert launcher._target_.endswith("SlurmLauncher")
    assert launcher.tasks_per_node == 2


@pytest.mark.parametrize("script", ["table1.sh", "table2.sh"])
def test_one_command_makes_a_table_of_the_paper(cli, script, local, rows_file, tmp_path):
    """The script's own commands, collected by a stand-in for `python` and run in this process."""
    (tmp_path / "python").write_text('#!/bin/sh\nshift 2; echo "$@"\n')
    (tmp_path / "python").chmod(0o755)
    sizes = ["trainer.max_steps=1", "trainer.max_completion_length=8", "eval.max_tokens=8"]
    sizes += ["rollout=transformers", "eval=file", f"eval.benchmarks.file.path={rows_file}"]
    env = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "LAUNCH": "python", "OUT": "out"}
    commands = finish(
        *local, *sizes, "logger=none", program=[ROOT / "experiments" / script], env=env
    )
    for command in commands.splitlines():
        table = cli(*command.split(), output=re.search(r"output_dir=(\S+)", command)[1])
    assert len(summary(table)["methods"]) == 3
    assert "RREDCoT" in (table / "table_ranked.tex").read_text()


@pytest.mark.parametrize("name", ["ddp", "fsdp2", "zero3"])
def test_accelerate_reads_the_shipped_configs(name):
    from accelerate.commands.config.config_args import load_config_from_file

    config = load_config_from_file(str(ROOT / "experiments" / "accelerate" / f"{name}.yaml"))
    kinds = {"ddp": "MULTI_GPU", "fsdp2": "FSDP", "zero3": "DEEPSPEED"}
    assert config.distributed_type == kinds[name]
