"""bfloat16 is taken only where the CPU has instructions for it."""

import pytest
import torch

from tests import tiny
from tests.cli.commands import finish_forked, lines, summary, weights

FASTEST = ["model.dtype=fastest", "trainer.bf16=true"]


def claim(monkeypatch, bfloat16):
    features = {"avx2": True, "avx512_bf16": bfloat16, "amx_bf16": False}
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: features)


@pytest.mark.full
@pytest.mark.parametrize("native", [True, False])
def test_the_fastest_run_is_the_one_in_the_cpus_own_precision(cli, small, monkeypatch, native):
    claim(monkeypatch, native)
    dtype = "bfloat16" if native else "float32"
    found = weights(cli(*small, *FASTEST) / "final")
    named = cli(*small, f"model.dtype={dtype}", f"trainer.bf16={native}", output="named")
    assert found.dtype == getattr(torch, dtype)
    assert found.equal(weights(named / "final"))


@pytest.mark.full
def test_a_run_goes_on_with_another_cpu_and_says_what_changed(cli, small, monkeypatch, capsys):
    command = [*small, *FASTEST, "model.lora.rank=4", "resume=true"]
    claim(monkeypatch, True)
    cli(*command)
    assert "model.dtype=fastest is bfloat16" in capsys.readouterr().err
    claim(monkeypatch, False)
    run = cli(*command, "trainer.max_steps=3")
    assert [line["step"] for line in lines(run / "metrics.jsonl")] == [1, 2, 3]
    said = capsys.readouterr().err
    assert "model.dtype=fastest is float32" in said
    assert "takes trainer.bf16=false" in said


@pytest.mark.full
def test_a_plan_for_a_gpu_does_not_depend_on_this_cpu(cli, small, monkeypatch):
    claim(monkeypatch, False)
    command = ["task=plan", *small, "plan.gpus=1", "trainer.bf16=true"]
    fastest, half, full = (
        summary(cli(*command, f"model.dtype={dtype}", output=dtype))["peak_gb"]
        for dtype in ("fastest", "bfloat16", "float32")
    )
    assert fastest == half != full


@pytest.mark.full
def test_vllm_leaves_a_checkpoints_bfloat16_where_it_would_be_emulated(small, tmp_path):
    folder = tiny.save(tmp_path / "model", hidden_size=128, head_dim=32, initializer_range=0.05)
    tiny.model(hidden_size=128, head_dim=32).bfloat16().save_pretrained(folder)
    script = (
        "import torch; from rredcot.run import main; has = torch.cpu.get_capabilities(); "
        "torch.cpu.get_capabilities = lambda: {k: 'bf16' not in k and has[k] for k in has}; main()"
    )
    command = [*small, f"model.path={folder}", "rollout=vllm", f"output_dir={tmp_path / 'run'}"]
    (tmp_path / "emulating.py").write_text(script)
    assert "vLLM takes float32" in finish_forked(*command, module="emulating", cwd=tmp_path)
    steps = lines(tmp_path / "run/metrics.jsonl")
    assert max(line["sampling/sampling_logp_difference/mean"] for line in steps) < 1e-4
