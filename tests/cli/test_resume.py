"""A resume gives the run that was begun: the same config, data and weights."""

import json
import shutil
import signal

import pytest
import yaml

from tests.cli.commands import lines, summary, weights
from tests.cli.test_survival import stopping_at


def rewrite(path, change):
    record = yaml.safe_load(path.read_text())
    change(record)
    path.write_text(json.dumps(record) if path.suffix == ".json" else yaml.safe_dump(record))


@pytest.mark.full
def test_ctrl_c_saves_and_the_folder_alone_goes_on(cli, small, monkeypatch, capfd):
    """It stops in mid-cycle, with a reference model that has moved, and comes back in halves."""
    command = [*small, "trainer.max_steps=5", "trainer.num_iterations=2", "trainer.beta=0.5"]
    command += ["trainer.sync_ref_model=true", "trainer.ref_model_sync_steps=1", "traces.every=0"]
    command += ["model.prompt.system='It costs \\${x}.'"]
    whole = cli(*command, output="whole")
    stopping_at(3, monkeypatch, signal.SIGINT)
    with pytest.raises(SystemExit, match="130"):
        cli(*command)
    assert "Ctrl-C again" in capfd.readouterr().err
    resumed = cli("resume=true")
    assert weights(resumed / "final").equal(weights(whole / "final"))
    for name in "kl", "loss":
        found, wanted = (
            [line[name] for line in lines(r / "metrics.jsonl")] for r in (resumed, whole)
        )
        assert found == wanted
    assert summary(resumed)["choices"] == summary(whole)["choices"]


def test_a_second_ctrl_c_stops_at_once(cli, small, monkeypatch, capsys, tmp_path):
    stopping_at(1, monkeypatch, signal.SIGINT, signal.SIGINT)
    with pytest.raises(SystemExit, match="130"):
        cli(*small)
    assert "resume=true goes on" in capsys.readouterr().err
    assert not list(tmp_path.glob("run/checkpoint-*"))


@pytest.mark.full
def test_changed_data_is_refused_unless_the_user_insists(cli, small, rows_file, tmp_path, capsys):
    path = shutil.copy(rows_file, tmp_path / "rows.jsonl")
    cli(*small, f"dataset.path={path}", "trainer.max_steps=1")
    path.write_text(path.read_text().replace('"answer": "3"', '"answer": "30"'))
    with pytest.raises(SystemExit, match=r"data has changed.*resume=anyway"):
        cli("resume=true", "trainer.max_steps=2")
    cli("resume=anyway", "trainer.max_steps=2")
    assert "data has changed" in capsys.readouterr().err
    assert summary(cli("resume=true", "trainer.max_steps=3"))["steps"] == 3


@pytest.mark.full
def test_the_start_is_never_scored_with_trained_weights(cli, small, rows_file):
    """A run from before `eval.greedy` may be given it on a resume."""
    run = cli(*small, "eval=file", f"eval.benchmarks.file.path={rows_file}", "eval.limit=2")
    rewrite(run / "config.yaml", lambda config: config["eval"].pop("greedy"))
    cli("resume=true", "trainer.max_steps=3", "eval.greedy=true")
    assert "greedy" in summary(run)["benchmarks"]["file"]["metrics"]
    assert "greedy" not in summary(run)["benchmarks_before"]["file"]["metrics"]


def test_an_extended_run_keeps_its_finished_model_and_goes_on_learning(cli, small):
    run = cli(*small, "estimator=none", "trainer.lr_scheduler_type=linear", "trainer.save_steps=1")
    finished = weights(run / "final")
    (run / "final" / "notes.txt").write_text("mine")
    cli("resume=true", "trainer.max_steps=4")
    assert weights(run / "earlier-final-1").equal(finished)
    assert (run / "earlier-final-1" / "notes.txt").read_text() == "mine"
    rates = [line["learning_rate"] for line in lines(run / "metrics.jsonl")]
    assert rates == pytest.approx([1e-3, 1e-3 * 1 / 2, 1e-3 * 2 / 4, 1e-3 * 1 / 4])
    assert not weights(run / "checkpoint-3").equal(finished)
    assert weights(run / "final").equal(weights(run / "checkpoint-4"))
