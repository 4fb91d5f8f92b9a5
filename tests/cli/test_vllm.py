"""Real vLLM, each engine in a process of its own."""

import json
import signal
import time

import psutil
import pytest

from rredcot import RredcotError
from rredcot.report.dashboard import panel_metrics
from rredcot.rollout.engine import Request, Sampling
from rredcot.rollout.vllm import ServerEngine
from tests import tiny
from tests.cli.commands import (
    finish,
    finish_forked,
    lines,
    start,
    start_forked,
    summary,
    wandb_runs,
)
from tests.vllm_server import vllm_server

pytestmark = pytest.mark.full

GAP = "sampling/sampling_logp_difference/mean"
STOPS = "+trainer.generation_kwargs.stop_strings=[a,e,i,o]"


def served(folder, *args, **overrides):
    """vLLM's attention needs heads of 32 or more."""
    return tiny.save(
        folder, *args, hidden_size=128, head_dim=32, initializer_range=0.05, **overrides
    )


def test_the_main_job_on_a_pretrained_model(smollm2, rows_file, tmp_path):
    finish_forked(
        *("+experiment=smollm2_gsm8k", f"model.path={smollm2}", f"output_dir={tmp_path}"),
        *("dataset=file", f"dataset.path={rows_file}", "trainer.max_steps=2"),
        *("trainer.gradient_accumulation_steps=1", "trainer.max_completion_length=32"),
        *("trainer.save_strategy='no'", "trainer.temperature=0.6"),
    )
    metrics = lines(tmp_path / "metrics.jsonl")
    assert all(line[GAP] < 0.1 and line["grad_norm"] > 0 for line in metrics)
    assert max(line["credit/nonuniformity"] for line in metrics) > 0.1
    [run] = wandb_runs(tmp_path)
    assert panel_metrics(tools=False, baseline=False) <= {
        name for row in run["history"] for name in row
    }


def test_a_sweep_follows_new_weights_and_gives_each_engines_memory_back(small, rows_file, tmp_path):
    """One job has a tied head and full updates, the other LoRA. Both move the model far."""
    model = served(tmp_path / "model", tie_word_embeddings=True)
    command = ["-m", *small, f"model.path={model}", "rollout=vllm", "model.lora.rank=0,8"]
    command += ["rollout.engine.dtype=float32", "trainer.learning_rate=0.02", "trainer.max_steps=3"]
    command += ["trainer.temperature=0.6", "estimator=mc", "estimator.samples=1", "sigma=centered"]
    command += ["eval=file", f"eval.benchmarks.file.path={rows_file}", "eval.every=2"]
    command += [f"output_dir={tmp_path / 'sweep'}"]
    with (tmp_path / "log").open("w") as log, start(*command, stdout=log) as process:
        parent, engines = psutil.Process(process.pid), []
        while process.poll() is None:
            engines.append(_large_jobs(parent))
            time.sleep(0.2)
    assert process.returncode == 0, (tmp_path / "log").read_text()[-4000:]
    assert max(map(len, engines)) == 1
    assert len(set().union(*engines) - {process.pid}) == 2
    for job in tmp_path.glob("sweep/[01]"):
        assert max(line[GAP] for line in lines(job / "metrics.jsonl")) < 1e-3
        before, after = (lines(job / summary(job)[key]) for key in ("samples_before", "samples"))
        assert {s["completion"] for s in before} != {s["completion"] for s in after}


def test_two_jobs_side_by_side_train_alike_though_one_evaluates_first(small, rows_file, tmp_path):
    finish(
        *("-m", *small, f"model.path={served(tmp_path / 'model')}", "rollout=vllm"),
        *("eval=file", f"eval.benchmarks.file.path={rows_file}", "eval.before=true,false"),
        *("hydra/launcher=joblib", "hydra.launcher.n_jobs=2", f"output_dir={tmp_path / 'sweep'}"),
    )
    jobs = [tmp_path / "sweep" / job for job in "01"]
    assert ["accuracy_before" in summary(job) for job in jobs] == [True, False]
    first, second = ([r["completion_ids"] for r in lines(job / "credit.jsonl")] for job in jobs)
    assert first
    assert first == second


def _large_jobs(sweep):
    """Return the jobs that hold much memory, and the sweep itself if it does.

    A job's own children count as that job: between fork and exec each shows all of its memory, and
    the compiler that vLLM starts is large too.
    """
    try:
        families = {job.pid: [job, *job.children(recursive=True)] for job in sweep.children()}
        families[sweep.pid] = [sweep]
        sizes = {pid: max(p.memory_info().rss for p in each) for pid, each in families.items()}
    except psutil.NoSuchProcess:
        return set()
    return {pid for pid, size in sizes.items() if size > 2**29}


def test_the_papers_r1_experiment_with_filtered_sampling_and_stop_strings(rows_file, tmp_path):
    """Top-k makes vLLM's log-probabilities differ, and we say why. Evaluation filters nothing."""
    model, run = served(tmp_path / "model", "qwen2", "deepseek_r1_distill"), tmp_path / "run"
    output = finish_forked(
        *("+experiment=r1_1p5b_open_rs", f"model.path={model}", f"output_dir={run}"),
        *("dataset=file", f"dataset.path={rows_file}", "logger=none", STOPS),
        *("eval=file", f"eval.benchmarks.file.path={rows_file}", "eval.greedy=true"),
        *("trainer.max_steps=2", "trainer.max_completion_length=128", "trainer.top_k=100"),
        "eval.max_tokens=128",
    )
    assert "vLLM and the trainer differ by" in output
    metrics = [line for line in lines(run / "metrics.jsonl") if "reward" in line]
    assert [line["step"] for line in metrics] == [1, 2]
    assert all(line["completions/mean_length"] < 30 for line in metrics)
    assert all(line["completions/clipped_ratio"] == 0 for line in metrics)
    samples = lines(run / summary(run)["samples"])
    assert not any(sample["truncated"] for sample in samples)
    assert sum(sample["length"] for sample in samples) < 30 * len(samples)


def test_an_evaluation_killed_halfway_loses_and_repeats_no_sample(rows_file, tmp_path):
    model, samples = served(tmp_path / "model"), tmp_path / "run" / "samples.jsonl"
    command = ["task=eval", "model=hf", f"model.path={model}", "rollout=vllm", "logger=none"]
    command += ["dataset=file", f"dataset.path={rows_file}", "eval.samples=8", "eval.max_tokens=64"]
    command += ["rollout.engine.max_num_seqs=4", f"output_dir={samples.parent}"]
    process = start_forked(*command)
    while not samples.exists() or samples.read_bytes().count(b"\n") < 20:
        assert process.is_alive()
        time.sleep(0.005)
    process.kill()
    process.join()
    assert process.exitcode == -signal.SIGKILL
    saved = lines(samples)
    finish_forked(*command, "resume=true")
    whole = lines(samples)
    assert whole[: len(saved)] == saved
    assert len(saved) < len(whole) == len({(s["id"], s["sample"]) for s in whole}) == 48


def test_evaluation_through_a_server_that_then_dies(cli, local, tmp_path):
    model = served(tmp_path / "model")
    command = ["task=eval", *local, f"model.path={model}", "eval.max_tokens=8", "logger=none"]
    command += ["model.sampling.temperature=0", "eval.samples=1", STOPS]
    stored = {"eos_token_id": 3, "presence_penalty": 2.0, "frequency_penalty": 2.0}
    (model / "generation_config.json").write_text(json.dumps(stored))
    options = "--dtype", "float32", "--served-model-name", "nickname"
    with vllm_server(model, *options, log=tmp_path / "log") as url:
        remote = cli(*command, "rollout=vllm_server", f"rollout.url={url}", output="remote")
        engine = ServerEngine(url, [3])
        other = f"model.path={served(tmp_path / 'other', seed=1)}"
        with pytest.raises(SystemExit, match=r"but model\.path is"):
            cli(*command, other, "rollout=vllm_server", f"rollout.url={url}", output="refused")
    found, wanted = (
        {sample["id"]: sample["completion"] for sample in lines(run / "samples.jsonl")}
        for run in (remote, cli(*command))
    )
    assert found == wanted
    with pytest.raises(RredcotError, match="failed or is not running"):
        list(engine.stream([Request([5], 1, 0)], Sampling()))
    with pytest.raises(SystemExit, match="start it with `vllm serve`"):
        cli(*command, "rollout=vllm_server", f"rollout.url={url}", output="dead")
