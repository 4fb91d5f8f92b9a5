"""Real engines on two CPU ranks."""

import json
from importlib.util import find_spec

import pytest
import yaml

from rredcot.cli.overrides import CONF
from tests import tiny
from tests.cli.commands import ROOT, finish_forked, lines, summary, weights
from tests.cli.test_families import saved

pytestmark = pytest.mark.full

_PRESET = yaml.safe_load((CONF / "hydra" / "launcher" / "slurm_fsdp.yaml").read_text())
FSDP2 = dict(word.split("=") for line in _PRESET["setup"] for word in line.split()[1:])
ON_FSDP = {"ranks": 2, "module": "tests.cli.fsdp_on_cpu"}


def test_fsdp2_trains_evaluates_and_resumes_as_ddp_does(small, rows_file, tmp_path):
    model = tiny.save(tmp_path / "model", tie_word_embeddings=True)
    command = [*small, f"model.path={model}", "eval=file", f"eval.benchmarks.file.path={rows_file}"]
    command += ["eval.samples=1", "plan.gpu_gb=8"]
    command += ["scorer.token_budget=24", "trainer.num_iterations=2", "resume=true"]
    sharded = tmp_path / "sharded"
    for steps in 1, 3:
        more = ["trainer.fsdp=true", f"trainer.max_steps={steps}", f"output_dir={sharded}"]
        finish_forked(*command, *more, **ON_FSDP)
    assert (sharded / "checkpoint-3" / "pytorch_model_fsdp.bin").exists()
    finish_forked(
        *command,
        "trainer.max_steps=3",
        f"output_dir={tmp_path / 'ddp'}",
        ranks=2,
    )
    assert not weights(sharded / "final").equal(weights(model))
    found, wanted = (
        [line["grad_norm"] for line in lines(run / "metrics.jsonl")]
        for run in (sharded, tmp_path / "ddp")
    )
    assert found == pytest.approx(wanted, rel=1e-3)
    assert len(lines(sharded / summary(sharded)["samples"])) == 6


def test_fsdp2_with_colocated_vllm_trains_and_resumes(small, rows_file, tmp_path):
    model = tiny.save(tmp_path / "model", head_dim=32, tie_word_embeddings=True)
    command = [*small, f"model.path={model}", "rollout=vllm", "rollout.engine.dtype=float32"]
    command += ["eval=file", f"eval.benchmarks.file.path={rows_file}", "eval.samples=1"]
    command += ["trainer.learning_rate=0.02", "resume=true", f"output_dir={tmp_path / 'run'}"]
    env = FSDP2 | {"VLLM_CPU_KVCACHE_SPACE": "1", "VLLM_CPU_OMP_THREADS_BIND": "nobind"}
    for steps in 1, 3:
        finish_forked(*command, f"trainer.max_steps={steps}", **ON_FSDP, env=env)
    metrics = lines(tmp_path / "run" / "metrics.jsonl")
    assert [line["grad_norm"] > 0 for line in metrics] == [True] * 3
    # vLLM has the trainer's weights at every step, also after the resume.
    assert max(line["sampling/sampling_logp_difference/mean"] for line in metrics) < 1e-3
    assert (tmp_path / "run" / "checkpoint-3" / "pytorch_model_fsdp.bin").exists()


def test_ddp_does_not_wait_for_a_vision_tower(small, tmp_path):
    command = [
        *small,
        f"model.path={saved(tmp_path / 'model', 'gemma3')}",
        f"output_dir={tmp_path / 'run'}",
    ]
    finish_forked(*command, ranks=2)
    assert summary(tmp_path / "run")["steps"] == 2


@pytest.mark.skipif(not find_spec("deepspeed"), reason="needs deepspeed")
def test_zero3_trains_evaluates_and_resumes(small, rows_file, model_folder, tmp_path):
    settings = json.loads((ROOT / "experiments" / "accelerate" / "zero3.json").read_text())
    (tmp_path / "zero3.json").write_text(json.dumps(settings | {"bf16": {"enabled": False}}))
    command = [*small, "eval=file", f"eval.benchmarks.file.path={rows_file}", "eval.samples=1"]
    command += [f"trainer.deepspeed={tmp_path / 'zero3.json'}", "trainer.optim=adamw_torch"]
    command += [
        "scorer.token_budget=24",
        "plan.gpu_gb=8",
        "resume=true",
        f"output_dir={tmp_path / 'run'}",
    ]
    for steps in 1, 2:
        finish_forked(
            *command,
            f"trainer.max_steps={steps}",
            ranks=2,
            module="tests.cli.zero3_on_cpu",
            env={"DS_ACCELERATOR": "cpu"},
        )
    assert [line["grad_norm"] > 0 for line in lines(tmp_path / "run" / "metrics.jsonl")] == [
        True,
        True,
    ]
    assert list(tmp_path.glob("run/checkpoint-2/global_step2/zero_pp_rank_1_*"))
    assert not weights(tmp_path / "run" / "final").equal(weights(model_folder))
