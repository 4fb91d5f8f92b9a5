import re
from dataclasses import fields, replace

import pytest
import torch
from trl import GRPOConfig

from experiments.bench.gpu import workload
from experiments.bench.plan import measured_gb
from rredcot.cli.tasks import plan
from rredcot.models.model import Model
from rredcot.training.plan import budget, estimate_hours, suggest_overrides
from tests import real_configs, tiny
from tests.cli.commands import summary, weights


@pytest.mark.full
def test_the_papers_4b_command_fits_one_gpu_and_is_the_same_on_eight(cli, tmp_path):
    command = ["task=plan", "+experiment=qwen3_4b_numina"]
    command += [f"model.path={real_configs.save(tmp_path / 'model', 'qwen3_4b')}"]
    one = summary(cli(*command, "plan.gpus=1", "plan.gpu_gb=80"))
    assert one["fits"]
    assert 4 * 15 < one["peak_gb"] < 80  # Weights, gradients and two moments are 15 GB each.
    assert one["host_gb"] == pytest.approx(2 * 15, abs=0.1)
    assert one["paged_gb"] == pytest.approx(one["peak_gb"] - 76)
    eight = summary(cli(*command, "plan.gpus=8", output="eight"))
    assert eight["sharded"]
    assert eight["fits"]
    assert eight["tokens"] == one["tokens"]
    assert eight["disk_gb"] - one["disk_gb"] == pytest.approx(3 * 15, abs=1)
    # Decoding 6,400 tokens reads 8 GB of weights each time, which takes 26 s of each of 500 steps.
    assert 3.5 < eight["hours"]["generation"] < one["hours"]["generation"] < 8
    assert eight["hours"]["update"] == pytest.approx(one["hours"]["update"] / 8)


@pytest.fixture
def four_b(tmp_path):
    """The paper's run on one GPU. Its weights take 15 GB."""
    work = workload(Model(path=str(real_configs.save(tmp_path, "qwen3_4b"))), tokens=25_000)
    return replace(work, gpus=1, optimiser="paged_adamw_32bit", generator="vllm", vllm_share=0.3)


def test_a_paged_optimiser_counts_on_the_gpu_and_on_the_host(four_b):
    one = budget(four_b)
    assert one.fits
    # Running this step on tensors without data takes 77.2 GB.
    assert (one.peak, one.host) == pytest.approx((77.2, 30), rel=0.02)
    assert one.paged == pytest.approx(one.peak - 76)
    assert not budget(replace(four_b, optimiser="adamw_torch")).fits
    ddp = budget(replace(four_b, gpus=8, host_gb=200 / 8))
    assert (ddp.peak, ddp.fits) == (pytest.approx(one.peak + 15, abs=0.1), False)
    overrides, fixed = suggest_overrides(ddp)
    assert [each.text for each in overrides] == ["trainer.fsdp=true"]
    assert (fixed.host, fixed.fits) == (0, True)


@pytest.mark.parametrize("family", tiny.FAMILIES)
def test_every_family_is_planned_with_its_real_weights_and_cache(family, tmp_path):
    model = tiny.family(family)
    model.config.save_pretrained(tmp_path)
    work = workload(Model(path=str(tmp_path)), tokens=4)
    assert work.sizes.weights == sum(weight.nbytes for weight in model.parameters())
    assert budget(work).peak > work.sizes.weights / 2**30
    cache = model(torch.tensor([[5]]), use_cache=True).get("past_key_values")
    if cache and family != "gemma4_text":  # Its layers' heads differ in size.
        keys = [each.keys for each in cache.layers if getattr(each, "keys", None) is not None]
        assert work.sizes.cache == 2 * sum(map(torch.numel, keys))


def test_training_refuses_what_the_host_cannot_hold(cli, small, four_b, monkeypatch):
    monkeypatch.setattr(plan, "workload", lambda *_: four_b)
    monkeypatch.setattr(plan, "_host_gb", lambda: 200)
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "8")
    with pytest.raises(SystemExit, match="30 GB to the host, which has 25 GB for each"):
        cli(*small, "plan.gpu_gb=80")


def test_no_more_sequences_are_decoded_at_once_than_the_cache_holds(four_b):
    work = replace(four_b, rollouts=128)
    small, large = (
        estimate_hours(replace(work, gpu_gb=gb), {"update": 0}, 8000, 1, [])["generation"]
        for gb in (80, 8000)
    )
    # 15.5 GB hold 13 sequences, so 9 more rounds of 8,000 steps read 8 GB of weights at 2 TB/s.
    assert 3600 * (small - large) == pytest.approx(9 * 8000 * 8.04e9 / 2.01e12, rel=0.01)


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
def test_training_checks_its_plan_and_makes_a_dry_run_without_a_trace(
    cli, small, capsys, monkeypatch
):
    dry_run = cli(*small, "plan.gpu_gb=0.0001")
    assert re.search(r"(?s)Warning: It does not fit.*Dry run", capsys.readouterr().err)
    assert weights(dry_run / "final").equal(weights(cli(*small, output="plain") / "final"))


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
