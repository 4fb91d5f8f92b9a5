"""TensorBoard's event files, read back and compared with what W&B has recorded."""

import shutil
from unittest.mock import Mock, call

import pytest
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

from rredcot.runs.folder import RunFolder
from rredcot.runs.loggers import with_tensorboard
from tests.cli.commands import lines, wandb_runs
from tests.evaluation.chat_server import chat_server


def scalars(run):
    """Return every value in the event files by (name, step). None may stand there twice."""
    found = [
        ((value.tag, event.step), value.simple_value)
        for path in run.glob("tensorboard/*")
        for event in LegacyEventFileLoader(str(path)).Load()
        for value in event.summary.value
    ]
    assert len(dict(found)) == len(found)
    return dict(found)


def numbers(rows):
    found = {
        (name, row["step"]): value
        for row in rows
        for name, value in row.items()
        if isinstance(value, int | float) and name != "step" and not name.startswith("_")
    }
    return pytest.approx(found, rel=1e-6)


@pytest.fixture
def evaluated(small, rows_file):
    benchmark = ["eval=file", f"eval.benchmarks.file.path={rows_file}", "eval.samples=1"]
    return [*small, *benchmark, "eval.limit=2", "estimator=none"]


@pytest.mark.full
def test_it_gets_every_number_of_wandb_and_no_step_twice_after_a_resume(cli, evaluated):
    command = [*evaluated, "trainer.save_steps=1", "eval.every=1"]
    run = cli(*command, "logger=[wandb,tensorboard]")
    [recorded] = wandb_runs(run)
    assert scalars(run) == numbers(recorded["history"])
    assert {("eval/file/avg@1", step) for step in range(3)} | {("reward", 2)} <= {*scalars(run)}

    # As if it had been killed before the second checkpoint.
    (run / "summary.json").unlink()
    shutil.rmtree(run / "checkpoint-2")
    cli("resume=true", "logger=tensorboard")
    assert scalars(run) == numbers(lines(run / "metrics.jsonl") + lines(run / "evaluations.jsonl"))
    assert ("reward", 2) in scalars(run)
    assert len(wandb_runs(run)) == 1


def test_an_evaluation_and_its_judge_are_logged_once(cli, evaluated):
    with chat_server(lambda request: ["No."] * request.get("n", 1)) as server:
        judge = ["judge=ensemble", "judge.models=[a]", f"judge.url={server.url}"]
        command = [*evaluated, *judge, "task=eval"]
        run = cli(*command, "logger=[tensorboard,wandb]")
        cli(*command, "logger=tensorboard", "resume=true")
    [recorded] = wandb_runs(run)
    assert scalars(run) == numbers({"step": 0} | row for row in recorded["history"])
    assert {("eval/file/avg@1", 0), ("eval/file/judge_accuracy", 0)} <= {*scalars(run)}


def test_pages_and_tables_go_on_to_the_other_logger(tmp_path):
    other = Mock(takes_pages=True)
    with with_tensorboard(other, RunFolder({"output_dir": tmp_path}, {})) as both:
        assert both.takes_pages
        both.page("traces", "<p>", 1)
        both.table("completions", [], 1)
    assert other.mock_calls == [call.page("traces", "<p>", 1), call.table("completions", [], 1)]


def test_a_missing_extra_is_named_before_anything_is_written(cli, small, monkeypatch, tmp_path):
    monkeypatch.setattr("rredcot.errors.find_spec", lambda name: name != "tensorboard" or None)
    with pytest.raises(SystemExit, match=r"logger=tensorboard needs .*\[tensorboard\]"):
        cli(*small, "logger=tensorboard")
    assert not (tmp_path / "run").exists()
