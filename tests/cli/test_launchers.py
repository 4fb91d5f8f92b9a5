import sys

import pytest

from tests.cli.commands import RREDCOT, finish, lines, start, summary, wandb_runs
from tests.vllm_server import free_port

pytestmark = pytest.mark.full


def test_ranks_that_start_seconds_apart_have_one_folder_and_one_writer(small, rows_file, tmp_path):
    command = [*small, "logger=wandb", "eval=file", f"eval.benchmarks.file.path={rows_file}"]
    world = {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1"}
    world["MASTER_PORT"] = str(free_port())
    late = ["sh", "-c", 'sleep 2; exec "$@"', "-", *RREDCOT]
    first, second = ({"RANK": rank, "LOCAL_RANK": rank} | world for rank in "01")
    with start(*command, program=late, cwd=tmp_path, env=second) as other:
        try:
            finish(*command, cwd=tmp_path, env=first)
            assert other.wait(60) == 0
        finally:
            other.kill()
    [run] = tmp_path.glob("outputs/*/*")
    assert [line["step"] for line in lines(run / "metrics.jsonl")] == [1, 2]
    assert len(lines(run / summary(run)["samples"])) == 6 * 4
    assert len(wandb_runs(run)) == 1


def test_a_sweep_through_submitit(small, tmp_path):
    script = [sys.executable.rsplit("/", 1)[0] + "/rredcot"]
    command = ["-m", *small, "hydra/launcher=submitit_local", "seed=1,2", "logger=wandb"]
    finish(*command, "output_dir=sweep", program=script, cwd=tmp_path)
    assert [summary(tmp_path / "sweep" / job)["seed"] for job in "01"] == [1, 2]
    assert [run["group"] for run in wandb_runs(tmp_path)] == ["sweep", "sweep"]


def test_the_slurm_preset_starts_a_rank_for_each_gpu():
    shown = finish("hydra/launcher=slurm", "--cfg=hydra", "--package=hydra.launcher", "--resolve")
    assert "SlurmLauncher" in shown
    assert "tasks_per_node: 4" in shown
