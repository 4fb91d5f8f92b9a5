"""Each release has stored a run of every kind, and today's code opens, reports and resumes them."""

import shutil
from pathlib import Path

import pytest

from rredcot.report.page import write_report
from tests.cli.commands import lines, summary, weights
from tests.stored import record

pytestmark = pytest.mark.full


@pytest.fixture(params=["25e2fa2", "ca34e45", "5193ae3"])
def old(request, cli, tmp_path):
    """A copy of the release's runs, in a working folder that has their model and rows."""
    for name in "model", request.param:
        shutil.copytree(record.HERE / name, tmp_path / name)
    for name in "rows.jsonl", "test.jsonl":
        shutil.copy(record.HERE / name, tmp_path)
    record.date_model(tmp_path)
    return Path(request.param)


def as_if_killed(run, keeping_one_line_of=None):
    """Return a copy of the run that has not finished."""
    copy = shutil.copytree(run, Path("run"))
    (copy / "summary.json").unlink()
    if keeping_one_line_of:
        path = copy / keeping_one_line_of
        path.write_bytes(path.read_bytes().partition(b"\n")[0] + b"\n")


@pytest.mark.parametrize("kind", ["train", "lora", "reuse", "recipe"])
def test_training_ends_as_the_release_ends_it(cli, old, kind):
    if kind in record.LACKS.get(old.name, ()):
        pytest.skip("this release could not resume such a run")
    as_if_killed(old / kind / "0")
    run = cli("resume=true", f"trainer.max_steps={summary(old / kind / '1')['steps']}")
    early, late = (weights(old / kind / job / "final") for job in "01")
    assert (weights(run / "final") - late).norm() < 0.01 * (late - early).norm()
    assert summary(run)["dropped"] == summary(old / kind / "1")["dropped"]
    assert "What is" in (run / "report.html").read_text(encoding="utf-8")


def test_an_evaluation_asks_the_same_questions(cli, old):
    def asked(folder):
        return sorted((s["id"], s["problem"], s["answer"]) for s in lines(folder / "samples.jsonl"))

    as_if_killed(old / "eval", "samples.jsonl")
    assert asked(cli("resume=true")) == asked(old / "eval")


def test_credit_is_completed_with_the_same_numbers(cli, old):
    as_if_killed(old / "credit", "credit.jsonl")
    found, wanted = (lines(run / "credit.jsonl") for run in (cli("resume=true"), old / "credit"))
    for ours, theirs in zip(found, wanted, strict=True):
        assert ours["id"] == theirs["id"]
        assert ours["sigma"] == pytest.approx(theirs["sigma"], abs=1e-4)


def test_a_study_samples_nothing_again(cli, old):
    as_if_killed(old / "analysis")
    shutil.copytree(old / "continuations", "outputs/continuations")
    found, wanted = summary(cli("resume=true")), summary(old / "analysis")
    assert found["rollouts"] == {"sampled": 0, "reused": wanted["rollouts"]["sampled"]}
    assert found["traces"] == wanted["traces"]


def test_a_sweep_is_reported_and_its_command_finds_it_finished(cli, old, capsys):
    sweep = old / "train"
    assert "What is" in write_report(sweep / "1", "Stored").read_text(encoding="utf-8")
    methods = summary(cli("task=report", f"report.runs='{sweep}'"))["methods"]
    assert {"trainer.max_steps=2", "trainer.max_steps=5"} <= set(methods)
    cli(*record.COMMANDS["train"], "resume=true", output=sweep)
    assert capsys.readouterr().out.count("finished already") == 2


def test_a_resumed_run_is_the_same_method_as_an_unbroken_one(cli, old):
    resumed = old / "train/0"
    cli(*record.TRAIN, "resume=true", "trainer.max_steps=5", output=resumed)
    table = summary(cli("task=report", f"report.runs='{old / 'train'}'", output="table"))
    assert table["skipped"] == {"repeated": 1}
