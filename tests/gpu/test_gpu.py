"""The paths that need CUDA. Install the `vllm` and `deepspeed` extras, and run `make test-gpu`."""

import os
import shutil
import sys
from importlib.util import find_spec

import numpy as np
import pytest
import torch
from trl.trainer.utils import add_fused_lm_head

from experiments.bench import gpu
from rredcot.credit.scoring.scorer import Scorer
from rredcot.models.model import Model
from rredcot.training.packing import Pack, TrainingSample
from tests import tiny
from tests.cli.commands import ROOT, finish, lines, two_ranks, weights
from tests.cli.test_vllm import GAP, served
from tests.credit.test_scorer import workload
from tests.training.rigs import flat_gradient
from tests.vllm_server import free_port, vllm_server

pytestmark = [pytest.mark.gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")]
two_gpus = pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")


def needs(module):
    return pytest.mark.skipif(not find_spec(module), reason=f"needs {module}")


@pytest.fixture
def command(small, rows_file, tmp_path):
    """Large updates, so that stale weights show, with an evaluation between them."""
    return [
        *small,
        f"model.path={served(tmp_path / 'model', tie_word_embeddings=True)}",
        *("trainer.learning_rate=0.02", "trainer.max_steps=3", "trainer.save_steps=1"),
        *("eval=file", f"eval.benchmarks.file.path={rows_file}", "eval.every=2"),
        f"output_dir={tmp_path / 'run'}",
    ]


def assert_followed(run):
    metrics = lines(run / "metrics.jsonl")
    assert all(line[GAP] < 0.1 and line["grad_norm"] > 0 for line in metrics)
    assert not weights(run / "final").float().equal(weights(run.parent / "model"))


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-3), (torch.bfloat16, 0.05)])
def test_the_scorer_equals_the_cpus(dtype, tolerance):
    model, (contexts, queries) = tiny.model(initializer_range=0.05), workload()
    wanted = Scorer(model).score(contexts, lambda i, _: queries[i])
    found = Scorer(model.to("cuda", dtype), 200).score(contexts, lambda i, _: queries[i])
    for a, b in zip(found, wanted, strict=True):
        for query in b:
            np.testing.assert_allclose(a[query], b[query], atol=tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-3), (torch.bfloat16, 0.05)])
def test_a_packed_pass_gives_the_cpus_gradient(dtype, tolerance):
    samples = [
        TrainingSample(tuple(range(5, 25 + i % 2)), range(30, 40 + 50 * i)) for i in range(4)
    ]
    gradients = []
    for device, kind in ("cpu", torch.float32), ("cuda", dtype):
        model = tiny.model(initializer_range=0.05).to(device, kind)
        add_fused_lm_head(model)
        pack = Pack(samples, model.device)
        with pack.attention(model):
            sum(logps.mean() for logps, _ in pack.forward(model)).backward()
        gradients.append(flat_gradient(model).float().cpu())
    assert (gradients[1] - gradients[0]).norm() < tolerance * gradients[0].norm()


def test_the_benchmarks_checks_hold_under_autocast_and_checkpointing():
    assert gpu.main(["--tiny", "--tokens=300", "--repeats=1"]) == 0


@needs("vllm")
@pytest.mark.parametrize(
    "extra",
    [
        "estimator=reference",
        "+recipe=subgoals",
        "+recipe=recommended segmenter=lines",
        "estimator=mc sigma=centered",
        "model.lora.rank=8",
        "trainer.gradient_checkpointing_kwargs.offload=true",
        pytest.param("model.attention=flash_attention_2", marks=needs("flash_attn")),
    ],
)
def test_colocated_vllm_with_sleep(command, extra, tmp_path):
    finish(*command, "rollout=vllm", *extra.split())
    assert_followed(tmp_path / "run")


@needs("bitsandbytes")
def test_a_paged_optimiser_is_adamw_also_across_a_resume(command, tmp_path):
    wide = tiny.save(tmp_path / "wide", intermediate_size=4096)  # Small weights are never paged.
    command += [f"model.path={wide}", "trainer.learning_rate=1e-4", "resume=true"]
    assert "Dry run" in finish(*command, f"output_dir={tmp_path / 'plain'}")
    for steps in 2, 3:
        finish(*command, "trainer.optim=paged_adamw_32bit", f"trainer.max_steps={steps}")
    start, plain, paged = (
        weights(tmp_path / name) for name in ("wide", "plain/final", "run/final")
    )
    assert (paged - plain).norm() < 0.1 * (plain - start).norm()


@two_gpus
@needs("bitsandbytes")
def test_under_ddp_a_paged_optimiser_resumes_to_the_same_weights(command, tmp_path):
    wide = tiny.save(tmp_path / "wide", intermediate_size=4096)
    command += [f"model.path={wide}", "trainer.optim=paged_adamw_32bit", "resume=true"]
    command += ["trainer.learning_rate=1e-4"]
    for steps, name in (3, "whole"), (2, "run"), (3, "run"):
        more = [f"trainer.max_steps={steps}", f"output_dir={tmp_path / name}"]
        finish(*command, *more, program=two_ranks("-m", "rredcot.run"))
    start, whole, resumed = (weights(tmp_path / n) for n in ("wide", "whole/final", "run/final"))
    assert (resumed - whole).norm() < 0.1 * (whole - start).norm()


@needs("vllm")
@pytest.mark.parametrize("family", ["smollm3", "olmo3"])
def test_a_model_that_vllm_runs_through_transformers_trains(command, family, tmp_path):
    served(tmp_path / "model", family, **tiny.FAMILIES[family])
    finish(*command, "rollout=vllm")
    assert_followed(tmp_path / "run")


@needs("vllm")
def test_an_evaluation_by_vllm_needs_no_cuda_compiler(command, tmp_path):
    folders = os.environ["PATH"].split(os.pathsep)
    path = os.pathsep.join(each for each in folders if not shutil.which("nvcc", path=each))
    no_toolkit = {"PATH": path, "CUDA_HOME": str(tmp_path), "CUDA_PATH": str(tmp_path)}
    finish(*command, "task=eval", "eval.every=0", "rollout=vllm", env=no_toolkit)
    assert lines(tmp_path / "run" / "samples.jsonl")


@needs("vllm")
def test_the_smoke_command_reaches_every_stage_on_the_one_gpu_that_it_names(local, tmp_path):
    model = f"model.path={served(tmp_path / 'model')}"
    smoke = [sys.executable, "-m", "rredcot.smoke"]
    report = finish(*local, model, "rollout=vllm", program=smoke, cwd=tmp_path)
    assert f"Hardware: 1 × {torch.cuda.get_device_name()}" in report


@pytest.mark.parametrize("family", ["gemma3_text", "lfm2", "qwen3_5_text"])
def test_the_forked_scorer_equals_the_cpus(family):
    model, (contexts, queries) = tiny.family(family, initializer_range=0.05), workload()
    wanted = Scorer(model).score(contexts, lambda i, _: queries[i])
    for a, b in zip(
        Scorer(model.cuda()).score(contexts, lambda i, _: queries[i]), wanted, strict=True
    ):
        for query in b:
            np.testing.assert_allclose(a[query], b[query], atol=5e-3)


def test_outside_training_a_float32_model_computes_in_bfloat16(model_folder):
    model = Model(path=str(model_folder)).load()
    assert (model.dtype, model(torch.tensor([[5]]).cuda()).logits.dtype) == (
        torch.float32,
        torch.bfloat16,
    )


@two_gpus
@needs("vllm")
def test_server_mode_and_a_dead_server(command, tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "1")
    monkeypatch.setenv("VLLM_SERVER_DEV_MODE", "1")
    options = ["--weight-transfer-config", '{"backend": "nccl"}']
    options += ["--logprobs-mode", "processed_logprobs"]
    first = {"CUDA_VISIBLE_DEVICES": "0"}
    with vllm_server(tmp_path / "model", *options, log=tmp_path / "log") as url:
        command += ["rollout=vllm_server", f"rollout.url={url}"]
        finish(*command, env=first)
    assert_followed(tmp_path / "run")
    output = finish(*command, "resume=true", "trainer.max_steps=4", code=1, env=first)
    assert "is not running" in output


@two_gpus
@needs("vllm")
@pytest.mark.parametrize(
    "config", ["ddp", "fsdp2", pytest.param("zero3", marks=needs("deepspeed"))]
)
@pytest.mark.parametrize("extra", ["rollout.sleep=false", "rollout.tensor_parallel=2"])
def test_two_gpus_train_and_resume(command, config, extra, tmp_path):
    launch = [sys.executable, "-m", "accelerate.commands.launch", "--num_processes=2"]
    launch += [f"--config_file=experiments/accelerate/{config}.yaml"]
    launch += [f"--main_process_port={free_port()}", "-m", "rredcot.run"]
    for steps in 3, 4:
        more = ["rollout=vllm", extra, "resume=true", f"trainer.max_steps={steps}"]
        finish(*command, *more, program=launch, cwd=ROOT)
    assert [line["step"] for line in lines(tmp_path / "run" / "metrics.jsonl")] == [1, 2, 3, 4]
    assert_followed(tmp_path / "run")
