"""`rollout=vllm_async` from the command line: with real vLLM, and with a scripted server."""

import json
import signal
import time
from itertools import count
from statistics import fmean

import psutil
import pytest
from safetensors.torch import load_file

from rredcot.report.dashboard import panel_metrics
from rredcot.training.checkpoints import last_checkpoint
from tests import tiny
from tests.cli.commands import finish_forked, lines, start_forked, summary
from tests.stand_in_server import stand_in_server

pytestmark = pytest.mark.full

ON_CPU = "tests.async_on_cpu"
FORKED = {"module": ON_CPU, "env": {"TEST_FORKS": "1"}}
REWARDS = """
def even(completion_ids, trainer_state, fails_at=None):
    if fails_at and trainer_state.global_step >= fails_at:
        raise ValueError("no more")
    return [sum(token % 2 == 0 for token in ids) / len(ids) for ids in completion_ids]
"""
TOKENIZER = tiny.tokenizer()


@pytest.fixture
def command(rows_file, tmp_path):
    (tmp_path / "own.py").write_text(REWARDS)
    model, weights = tmp_path / "model", tiny.model(head_dim=32, initializer_range=0.05)
    # One feature favours the even tokens, so that a small adapter can learn to write them.
    weights.lm_head.weight.data[::2, 0] += 0.7
    weights.save_pretrained(model)
    TOKENIZER.save_pretrained(model)
    return [
        *("rollout=vllm_async", "model=hf", f"model.path={model}", "model.lora.rank=8"),
        *("dataset=file", f"dataset.path={rows_file}", "model.prompt.user='{problem}'"),
        *("reward=custom", "reward._target_=own.even", "logger=none", "output_dir=run"),
        *("segmenter=fixed", "segmenter.k=4", "trainer.max_completion_length=16"),
    ]


@pytest.fixture
def server(tmp_path):
    """Of four rollouts in a row, one is long, so that the ranks have unequal probes to score."""
    numbers = count()

    def reply(request):
        length = [15, 2, 1, 3][next(numbers) % 4]
        return [*TOKENIZER.encode("r" * length, add_special_tokens=False), TOKENIZER.eos_token_id]

    with stand_in_server(tmp_path / "model", reply) as running:
        yield running


def stopped(tmp_path, stop, *command, step=2, **options):
    """Call `stop(process)` after `step`. Once all has ended, return the code and the output."""
    log, metrics = tmp_path / "log", tmp_path / "run" / "metrics.jsonl"
    log.write_text("")
    process = start_forked(*command, "trainer.max_steps=500", cwd=tmp_path, log=log, **options)
    try:
        while not (metrics.exists() and len(lines(metrics)) >= step):
            assert process.is_alive(), log.read_text()
            time.sleep(0.05)
        children = psutil.Process(process.pid).children(recursive=True)
        stop(process)
        process.join(120)
    finally:
        process.kill()
    deadline = time.monotonic() + 20
    while left := [each for each in children if is_running(each)]:
        assert time.monotonic() < deadline, [each.cmdline() for each in left]
        time.sleep(0.1)
    assert children
    return process.exitcode, log.read_text()


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def assert_last_step_is_saved(run):
    processes = json.loads((run / "provenance.json").read_text())["processes"]
    step = lines(run / "metrics.jsonl")[-1]["step"]
    assert last_checkpoint(run, processes) == run / f"checkpoint-{step}"


def test_with_real_vllm_the_reward_rises_through_a_stop_and_a_resume(command, rows_file, tmp_path):
    command += [
        "trainer.learning_rate=1e-3",
        "trainer.max_completion_length=8",
        "prompts_per_step=8",
    ]
    command += ["eval=file", f"eval.benchmarks.file.path={rows_file}"]
    code, output = stopped(tmp_path, lambda process: process.terminate(), *command, module=ON_CPU)
    assert code == 128 + signal.SIGTERM, output
    assert "To go on, add: resume=true" in output
    assert_last_step_is_saved(run := tmp_path / "run")

    finish_forked("resume=true", "output_dir=run", "trainer.max_steps=16", cwd=tmp_path, **FORKED)
    metrics = lines(run / "metrics.jsonl")
    assert [line["step"] for line in metrics] == list(range(1, 17))
    first, last = (fmean(line["reward"] for line in part) for part in (metrics[:2], metrics[-2:]))
    assert last > first + 0.2
    assert max(line["credit/nonuniformity"] for line in metrics) > 0.1
    # Before any update, vLLM's log-probabilities are the trainer's.
    assert metrics[0]["sampling/sampling_logp_difference/mean"] < 0.02
    # The evaluation, too, has sampled from the trained adapter.
    before, after = (line["eval/file/reward"] for line in lines(run / "evaluations.jsonl"))
    assert after > before + 0.15
    assert panel_metrics(tools=False, baseline=False, asynchronous=True) - set().union(
        *metrics
    ) == {
        *("accuracy", "grading/timeouts"),  # These are the verifier's.
        "time/reward",  # The trainer does not wait for it.
    }
    assert summary(run)["steps"] == 16
    assert (run / "report.html").exists()
    assert "http://127.0.0.1:" in (run / "server.log").read_text()


def test_a_server_that_dies_ends_the_run_with_its_steps_saved(command, server, tmp_path):
    def die(process):
        server.is_dead = True

    code, output = stopped(tmp_path, die, *command, f"rollout.url={server.url}", **FORKED)
    assert code == 1
    assert f"Error: The vLLM server at {server.url} failed" in output
    assert "Traceback" not in output
    assert "retry" not in output
    assert_last_step_is_saved(tmp_path / "run")


def test_a_reward_that_raises_ends_both_ranks_with_their_steps_saved(command, server, tmp_path):
    command += [f"rollout.url={server.url}", "reward.fails_at=2", "trainer.max_steps=50"]
    output = finish_forked(*command, ranks=2, code=1, cwd=tmp_path, **FORKED)
    assert "Error: The reward even raised ValueError: no more" in output
    assert "Traceback" not in output
    assert_last_step_is_saved(tmp_path / "run")


def test_two_ranks_with_uneven_probes_equal_one(command, server, tmp_path):
    """One rollout at a time keeps their order. The command itself starts the ranks of DDP."""
    command += [f"rollout.url={server.url}", "rollout.concurrency=1", "prompts_per_step=1"]
    command += ["trainer.max_steps=3", "trainer.optim=sgd", "trainer.learning_rate=0.1"]
    command += ["scorer.token_budget=32", "rollout.max_staleness=1"]

    def adapter_after(name, *more, **options):
        while len(server.requests) % 4:  # The last run has left a group unfinished.
            server.requests.append(server.reply({}))
        finish_forked(*command, *more, f"output_dir={name}", cwd=tmp_path, **options)
        return load_file(tmp_path / name / "final" / "adapter" / "adapter_model.safetensors")

    alone = adapter_after("alone", **FORKED)
    started = adapter_after("ddp", "rollout.trainer_gpus=2", **FORKED)
    on_fsdp = {"module": ON_CPU, "env": FORKED["env"] | {"TEST_MODULE": "tests.cli.fsdp_on_cpu"}}
    sharded = adapter_after("fsdp", "trainer.fsdp=true", ranks=2, **on_fsdp)
    assert json.loads((tmp_path / "ddp" / "provenance.json").read_text())["processes"] == 2
    assert (tmp_path / "fsdp" / "checkpoint-3" / "pytorch_model_fsdp.bin").exists()
    for name in (name for name in alone if "lora_B" in name):
        assert alone[name].norm() > 0
        for other in started, sharded:
            assert (other[name] - alone[name]).norm() < 1e-3 * alone[name].norm()


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("trainer.beta=0.04", "trainer.beta=0.04 cannot be used"),
        ("trainer.num_iterations=2", "trainer.num_iterations=2 cannot be used"),
        ("trainer.top_k=20", "trainer.top_k=20 cannot be used"),
        ("trainer.epsilon_high=0.28", "rollout.score_centering=false"),
        ("objective=bnpo", "loss_type=bnpo"),
        ("objective.supervised_weight=0.1", "objective.supervised_weight"),
        ("estimator=mc", "estimator=mc"),
        ("trainer.max_steps=1", "needs a FlashAttention kernel"),
    ],
)
def test_what_the_engine_would_ignore_is_refused_before_anything_starts(
    cli, local, tmp_path, override, message
):
    with pytest.raises(SystemExit, match=message):
        cli(*local, "rollout=vllm_async", "model.lora.rank=8", override)
    assert not (tmp_path / "run").exists()
