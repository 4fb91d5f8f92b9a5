import itertools
import re
from dataclasses import fields, replace
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from trl import GRPOConfig

from experiments.bench.gpu import workload
from experiments.bench.plan import measured_gb
from rredcot.cli.tasks import plan
from rredcot.models.model import Model
from rredcot.rollout.backends import VllmAsync
from rredcot.training.plan import budget, estimate_hours, rollout_lengths, suggest_overrides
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
    assert all(row["fits"] for row in eight["compared"])
    command[1] += "_async"
    split = summary(cli(*command, "plan.gpus=8", output="split"))
    assert (split["gpus"], split["server_gpus"], split["fits"]) == (4, 4, True)
    assert split["tokens"] == one["tokens"]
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


def test_the_check_before_asynchronous_training_plans_for_its_ranks(
    cli, small, monkeypatch, capsys
):
    def check(job):
        work, _ = plan.check_memory(job.config, prompt=100)
        assert (work.gpus, work.rollouts) == (2, 4)
        assert budget(work).peak < 0.1 * 80  # The server's share of 0.85 is on other GPUs.

    monkeypatch.setattr(plan, "run", check)
    monkeypatch.setattr(plan, "ranks", Mock(count=lambda: 2, is_sharded=lambda _: False))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: Mock(total_memory=80 << 30))
    cli("task=plan", *small, "rollout=vllm_async")
    assert "It fits" in capsys.readouterr().err


def test_no_more_sequences_are_decoded_at_once_than_the_cache_holds(four_b):
    work = replace(four_b, rollouts=128)
    small, large = (
        estimate_hours(replace(work, gpu_gb=gb), {"update": 0}, 8000, 1, [])["generation"]
        for gb in (80, 8000)
    )
    # 15.5 GB hold 13 sequences. With room for all, the longest would end after 25,000 steps.
    # Each further step reads 8 GB of weights at 2 TB/s.
    further = 128 * 8000 / 13 - 25_000
    assert 3600 * (small - large) == pytest.approx(further * 8.04e9 / 2.01e12, rel=0.01)


@pytest.mark.parametrize("mean", [100, 8000, 20_000, 25_000])
def test_lengths_have_the_given_mean_within_their_limit(mean):
    lengths = rollout_lengths(mean, 25_000)
    assert lengths.mean() == pytest.approx(mean, rel=0.005)
    assert lengths.max() <= 25_000


class Decoder:
    """Simulates H100s that decode Qwen3-4B's rollouts, a few tokens at a time."""

    def __init__(self, work, gpus, mean, rng):
        self.work, self.gpus, self.rng, self.tick = work, gpus, rng, mean // 16
        self.room = gpus * (work.vllm_share * 80 * 2**30 - 8.04e9 - 2**30) / 147_456  # In tokens.
        # This scale gives the lengths their mean after they are cut.
        self.scale = {1600: 1162, 8000: 6200}[mean]
        self.rollouts = np.zeros((0, 3))  # For each: its group, its length and the tokens so far.

    def add(self, group, count):
        lengths = np.minimum(self.scale * self.rng.lognormal(0, 0.8, count), self.work.completion)
        self.rollouts = np.r_[self.rollouts, [[group, length, 0] for length in lengths]]

    def decode(self, most=128):
        """Advance the oldest rollouts that the cache holds, and return the seconds."""
        contexts = self.work.prompt + self.rollouts[:most, 2]
        contexts = contexts[contexts.cumsum() < self.room]
        self.rollouts[: len(contexts), 2] += self.tick
        self.rollouts = self.rollouts[self.rollouts[:, 2] + self.tick / 2 < self.rollouts[:, 1]]
        return self.tick * (8.04e9 + contexts.sum() * 147_456 / self.gpus) / 2.01e12


@pytest.mark.parametrize(
    ("gpus", "updates", "mean"),
    [(8, 1, 1600), (8, 4, 1600), (8, 2, 8000), (1, 1, 8000), (1, 4, 1600), (1, 4, 8000)],
)
def test_synchronous_hours_are_those_of_a_simulation(four_b, gpus, updates, mean):
    work = replace(four_b, gpus=gpus, rollouts=32 // gpus, updates=updates)
    rng = np.random.default_rng(0)

    def one_gpu():
        decoder, seconds = Decoder(work, 1, mean, rng), 0
        decoder.add(0, updates * work.rollouts)
        while len(decoder.rollouts):
            seconds += decoder.decode()
        return seconds

    simulated = np.mean([max(one_gpu() for _ in range(gpus)) for _ in range(20)]) / updates
    planned = estimate_hours(work, {"update": 0}, mean, 1, [])["generation"]
    assert 3600 * planned == pytest.approx(simulated, rel=0.2)


def simulate_asynchronous(work, mean, training_seconds, steps=100):
    """Return a step's seconds. A group begins whenever the trainer takes one, or drops it."""
    server, groups = work.server, work.batch // work.group
    decoder = Decoder(work, work.server_gpus, mean, np.random.default_rng(0))
    versions, untaken = [], set()  # The step at which each group began.
    now = step = taken = 0
    busy_until = None
    while step < steps:
        while len(untaken) < max(server.max_staleness / 2, 1) * groups:
            decoder.add(len(versions), work.group)
            untaken.add(len(versions))
            versions.append(step)
        now += decoder.decode(server.concurrency)
        if busy_until and now >= busy_until:
            step, taken, busy_until = step + 1, 0, None
        for group in sorted(untaken - set(decoder.rollouts[:, 0])):
            if taken < groups:
                untaken.remove(group)
                taken += step - versions[group] <= server.max_staleness
        if taken == groups and not busy_until:
            busy_until = now + training_seconds
    return now / steps


@pytest.mark.parametrize(
    ("trainers", "servers", "mean", "settings"),
    [
        (4, 4, 1600, {}),
        (1, 7, 1600, {}),  # The trainer is the slower.
        (4, 1, 8000, {}),  # The cache is full.
        (4, 4, 8000, {}),
        (4, 4, 1600, {"concurrency": 16}),
        (4, 4, 1600, {"max_staleness": 8}),
        (4, 4, 1600, {"max_staleness": 1}),
    ],
)
def test_asynchronous_hours_are_those_of_a_simulation(four_b, trainers, servers, mean, settings):
    work = replace(four_b, server=VllmAsync(**settings), server_gpus=servers, vllm_share=0.85)
    work = replace(work, gpus=trainers, rollouts=32 // trainers)
    hours = estimate_hours(work, {"update": 32 * mean, "credit": 500_000}, mean, 1, [])
    training = 3600 * (hours["credit"] + hours["update"])
    simulated = simulate_asynchronous(work, mean, training)
    assert training + 3600 * hours["idle"] == pytest.approx(simulated, rel=0.2)


def test_a_server_takes_no_memory_of_the_trainer_but_must_hold_the_model(four_b):
    work = replace(four_b, generator="server", server=VllmAsync(), vllm_share=0.85)
    assert budget(work).phases == budget(replace(work, server=None, vllm_share=0)).phases
    assert budget(work).fits
    assert not budget(replace(work, vllm_share=0.1)).fits  # 8 GB, and the weights take 7.5.


@pytest.fixture
def planned(cli, small):
    """Returns the plan's summary for steps of 12 prompts and 24 rollouts."""
    command = ["task=plan", *small, "prompts_per_step=12", "trainer.max_completion_length=200"]
    command += ["plan.mean_tokens=20"]
    folders = (f"plan_{i}" for i in itertools.count())
    return lambda *more: summary(cli(*command, *more, output=next(folders)))


def test_each_compared_row_is_the_plan_of_its_overrides(planned):
    rows = planned("plan.nodes=2", "plan.gpus=1")["compared"]
    # Each of 2 ranks makes 3 micro-batches a step.
    assert [row["overrides"].split()[-1] for row in rows[1:]] == [
        "trainer.steps_per_generation=6",
        "trainer.steps_per_generation=12",
        "rollout.server_gpus=1",
    ]
    for row in rows:
        hours = planned("plan.gpus=2", *row["overrides"].split())["hours"]
        assert sum(hours.values()) == pytest.approx(row["hours"])


def test_the_server_has_at_most_a_node_and_the_other_gpus_share_a_step_evenly(planned):
    cluster = ["rollout=vllm_async", "plan.nodes=2", "plan.gpus=4"]
    found = planned(*cluster, "rollout.server_gpus=2")
    assert (found["gpus"], found["server_gpus"]) == (6, 2)
    assert found["tokens"]["generation"] == 24 * 200
    splits = {row["overrides"][-1]: row["hours"] for row in found["compared"][3:]}
    assert splits.keys() <= {"2", "4"}  # 5 or 7 ranks cannot share 24 rollouts.
    assert splits["2"] == pytest.approx(sum(found["hours"].values()))
    with pytest.raises(SystemExit, match="shared evenly by 5 GPUs"):
        planned(*cluster, "rollout.server_gpus=3")
    with pytest.raises(SystemExit, match="server_gpus to 4 or less"):
        planned(*cluster, "rollout.server_gpus=5")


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
