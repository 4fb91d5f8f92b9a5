"""What a run says and keeps while nobody is at its terminal."""

import os
import re
import signal
import sys

import pytest

from rredcot.files import write_jsonl
from rredcot.rollout.transformers import TransformersEngine
from tests.cli.commands import ROWS, WITHOUT_VLLM, finish, lines, summary, wandb_runs, weights
from tests.evaluation.chat_server import chat_server

STEP = r"Step 1/\d: reward -?[\d.]+, length \d+, [\d,]+ tokens/s, \d:\d\d:\d\d left\n"


@pytest.fixture
def evaluated(small, rows_file):
    return [*small, "eval=file", f"eval.benchmarks.file.path={rows_file}", "eval.samples=2"]


def test_a_log_has_a_line_a_step_and_each_score_and_a_curve_is_cheap(cli, evaluated, capsys):
    run = cli(*evaluated, "eval.every=0.5", "eval.curve=3", "trainer.max_steps=4")
    for text in capsys.readouterr().err, (run / "run.log").read_text():
        assert re.search(STEP, text)
        assert re.findall(r"Accuracy at step (\d): (\w+)", text) == [
            *(("0", "file"), ("2", "curve"), ("4", "file"))
        ]
        assert "\r" not in text
    assert [len(lines(path)) for path in sorted(run.glob("eval/*/curve.jsonl"))] == [3, 3, 3]
    assert not (run / "eval" / "step-2" / "samples.jsonl").exists()
    assert [path.name for path in run.glob("checkpoint-*")] == ["checkpoint-4"]


BY_STEP = """
calls = []
def reward(completions, trainer_state):
    if len(completions) > 1:
        calls.append(trainer_state.global_step + 1)
        return [float(i % 2) for i in range(len(completions))]
    return [float(calls[-1:] == [2])]
"""


@pytest.mark.full
def test_the_best_checkpoint_is_kept_beside_the_last(cli, evaluated, tmp_path):
    (tmp_path / "best_at_two.py").write_text(BY_STEP)
    command = [*evaluated, "reward=custom", "reward._target_=best_at_two.reward", "eval.by=reward"]
    command += ["trainer.save_strategy=best", "trainer.max_steps=5", "trainer.save_steps=3"]
    with pytest.raises(SystemExit, match="best goes by held-out accuracy"):
        cli(*command)
    run = cli(*command, "eval.every=1")
    assert sorted(path.name for path in run.glob("checkpoint-*")) == [
        "checkpoint-2",
        "checkpoint-5",
    ]
    assert summary(run)["best_checkpoint"] == "checkpoint-2"


@pytest.mark.full
def test_sigterm_ends_an_evaluation_at_once_with_its_step_saved(cli, evaluated, monkeypatch):
    command = [*evaluated, "eval.every=1", "eval.before=false"]
    whole, stream = cli(*command, output="whole"), TransformersEngine.stream

    def interrupted(*args):
        for index, completion in enumerate(stream(*args)):
            if index == 3:
                os.kill(os.getpid(), signal.SIGTERM)
            yield completion

    monkeypatch.setattr(TransformersEngine, "stream", interrupted)
    with pytest.raises(SystemExit, match="143"):
        cli(*command)
    monkeypatch.setattr(TransformersEngine, "stream", stream)
    run = whole.with_name("run")
    assert len(lines(run / "eval" / "step-1" / "samples.jsonl")) == 3
    assert [path.name for path in run.glob("checkpoint-*")] == ["checkpoint-1"]
    cli("resume=true")
    assert weights(run / "final").equal(weights(whole / "final"))
    assert lines(run / "evaluations.jsonl") == lines(whole / "evaluations.jsonl")


@pytest.mark.full
def test_a_sweep_is_named_by_what_varies_and_held_against_grpo(cli, evaluated):
    varied = ["estimator=reference,none", "seed=1,2", "trainer.log_completions=true"]
    varied.append("logger.upload_text=true")
    sweep = cli(*(w for w in evaluated if w != "logger=none"), *varied, "-m", output="sweep")
    runs = wandb_runs(sweep)
    variants = ["estimator=reference"] * 2 + ["estimator=none"] * 2
    assert [run["config"]["variant"] for run in runs] == variants
    assert [run["name"] for run in runs] == [
        f"{v} seed={1 + i % 2}" for i, v in enumerate(variants)
    ]
    assert any(
        key.startswith("completions") and "/" not in key
        for row in runs[0]["history"]
        for key in row
    )
    assert summary(cli("task=report", "report.runs=sweep"))["baseline"] == "estimator=none"


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ("trainer.max_prompt_length=256", "Use max_prompt_tokens"),
        ("trainer.zzz=1", "the nearest are"),
        ("trainer.report_to=comet_ml", "report_to=comet_ml is not installed"),
        ("seed=1\r", r"'seed=1\\r' cannot be read"),
    ],
)
def test_a_mistake_gets_one_line_with_its_cause(cli, small, mistake, message):
    with pytest.raises(SystemExit, match=message) as stop:
        cli(*small, mistake)
    assert len(str(stop.value)) < 300


@pytest.mark.full
def test_the_smoke_command_reaches_every_stage_or_says_where_it_stopped(local, tmp_path):
    smoke = {"program": [sys.executable, "-m", "rredcot.smoke"], "cwd": tmp_path}
    smoke["env"] = WITHOUT_VLLM
    report = finish(*local, "output_dir=real", **smoke)
    assert not (tmp_path / "real").exists()
    stages = ["generation", "credit", "optimiser step", "checkpoint", "evaluation", "resume"]
    assert re.findall(r"^ok +(.*)", report, re.M) == stages
    assert re.search(r"Versions: .*torch", report)
    failed = finish(*local, "dataset.path=missing.jsonl", code=1, **smoke)
    assert re.search(r"(?s)FAILED generation.*Error: .*missing", failed)
    assert not list((tmp_path / "outputs").iterdir())


def test_a_judges_failed_calls_are_made_again_on_a_resume_of_a_finished_run(cli, evaluated):
    def respond(request):
        fails = is_down and "What is 1 + 3?" in request["text"]
        return (400, "{}") if fails else ["Verdict: yes"] * request["n"]

    with chat_server(respond) as server:
        is_down = True
        judge = ["judge=ensemble", f"judge.url={server.url}", "judge.models=[judge-a]"]
        run = cli(*evaluated, *judge, "judge.samples=1", "eval.limit=3", "trainer.max_steps=1")
        assert summary(run)["judge"]["file"]["failed"] == 4
        is_down = False
        server.requests.clear()
        cli("resume=true")
    assert summary(run)["judge"]["file"]["failed"] == 0
    assert (
        sum("What is" in request["text"] for request in server.requests) == 8
    )  # Before and after.
    assert "0 / 0" in (run / "scores.md").read_text(encoding="utf-8")


def test_a_run_in_epochs_is_evaluated_halfway(cli, evaluated):
    epochs = ["trainer.max_steps=-1", "trainer.num_train_epochs=2", "eval.limit=1"]
    run = cli(*evaluated, *epochs, "eval.every=0.5")
    assert [line["step"] for line in lines(run / "evaluations.jsonl")] == [0, 3, 6]


def test_each_table_counts_the_test_questions_that_training_dropped(cli, small, tmp_path):
    write_jsonl(tmp_path / "test.jsonl", ROWS[:2])
    benchmark = ["eval=file", "eval.benchmarks.file.path=test.jsonl", "eval.samples=1"]
    run = cli(*small, *benchmark, "eval.before=false", "estimator=none", "trainer.max_steps=3")
    report = cli("task=report", "report.runs=run", output="report")
    for table in run / "scores.md", report / "table_best.md":
        assert "Questions of file dropped from training: 2." in table.read_text(encoding="utf-8")
