import re
from dataclasses import fields

import pytest
from trl import GRPOConfig

from experiments.bench.plan import measured_gb
from tests import real_configs, tiny
from tests.cli.commands import summary, weights


@pytest.mark.full
def test_the_papers_4b_command_fits_one_gpu_and_is_the_same_on_eight(cli, tmp_path):
    command = ["task=plan", "+experiment=qwen3_4b_numina"]
    command += [f"model.path={real_configs.save(tmp_path / 'model', 'qwen3_4b')}"]
    one = summary(cli(*command, "plan.gpus=1", "plan.gpu_gb=80"))
    assert one["fits"]
    assert 2 * 15 < one["peak_gb"] < 76  # The weights and their gradients are 15 GB each.
    eight = summary(cli(*command, "plan.gpus=8", "plan.sharded=true", output="eight"))
    assert eight["fits"]
    assert eight["tokens"] == one["tokens"]
    assert eight["disk_gb"] - one["disk_gb"] == pytest.approx(3 * 15, abs=1)
    # Decoding 6,400 tokens reads 8 GB of weights each time, which takes 26 s of each of 500 steps.
    assert 3.5 < eight["hours"]["generation"] < one["hours"]["generation"] < 8
    assert eight["hours"]["update"] == pytest.approx(one["hours"]["update"] / 8)


@pytest.mark.full
def test_the_1p5b_run_gets_onto_24_gb_as_the_docs_say(cli, tmp_path):
    command = ["task=plan", "+experiment=r1_1p5b_open_rs", "plan.gpus=1", "plan.gpu_gb=24"]
    command += [f"model.path={real_configs.save(tmp_path / 'model', 'r1_1p5b')}"]
    found = summary(cli(*command))
    assert not found["fits"]
    overrides = [word for each in found["overrides"] for word in each["override"].split()]
    fixed = summary(cli(*command, *overrides, output="fixed"))
    assert fixed["fits"]
    assert fixed["peak_gb"] == pytest.approx(found["peak_gb_with_overrides"])


@pytest.mark.full
def test_a_plan_is_near_the_allocators_own_peak(cli, small, tmp_path):
    model = tiny.save(tmp_path / "model", hidden_size=256, intermediate_size=4096, eos_token_id=351)
    command = [*small, f"model.path={model}", "trainer.max_completion_length=32"]
    planned = summary(cli(*command, "task=plan", "plan.gpus=0", output="plan"))["peak_gb"]
    measured = measured_gb(lambda: cli(*command))
    assert planned == pytest.approx(measured, rel=0.15)


@pytest.mark.full
def test_training_checks_its_plan_and_rehearses_without_a_trace(cli, small, capsys, monkeypatch):
    rehearsed = cli(*small, "plan.gpu_gb=0.0001")
    assert re.search(r"(?s)Warning: It does not fit.*Rehearsing", capsys.readouterr().err)
    assert weights(rehearsed / "final").equal(weights(cli(*small, output="plain") / "final"))


def test_a_disk_without_room_for_a_checkpoint_is_refused(cli, small, monkeypatch):
    import shutil

    usage = shutil.disk_usage(".")._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(SystemExit, match="Make room"):
        cli(*small)


@pytest.mark.parametrize(
    "name", [field.name for field in fields(GRPOConfig) if field.name.endswith("_checkpointing")]
)
def test_the_plan_follows_checkpointing_by_any_name_that_transformers_has(cli, small, name):
    command = ["task=plan", *small, "plan.gpus=1", "trainer.max_completion_length=200"]
    on, off = (
        summary(cli(*command, f"trainer.{name}={value}", output=f"is_{value}"))["peak_gb"]
        for value in ("true", "false")
    )
    assert on < off
