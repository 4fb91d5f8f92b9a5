"""Each release stores a run of every kind, and today's code opens, reports and resumes them."""

import json
import shutil
import sys

import pytest

from rredcot.report.page import write_report
from tests.cli.commands import check_out, finish, lines, summary, weights

pytestmark = pytest.mark.full

# One process for all of a release's commands, since the imports take longer than the runs.
RUN_EACH = """
import json, sys
from rredcot.run import main
for command in json.loads(sys.argv[1]):
    sys.argv = ["rredcot", *command]
    main()
"""
# Adam's first steps would magnify the rounding in which two releases' gradients differ.
PLAIN_STEPS = ["trainer.optim=sgd", "trainer.learning_rate=0.1", "trainer.save_steps=1"]


@pytest.fixture(scope="module")
def own_rows(small, rows_file):
    benchmark = ["eval=file", f"eval.benchmarks.file.path={rows_file}", "eval.samples=1"]
    return [*small, *benchmark, *PLAIN_STEPS]


@pytest.fixture(scope="module", params=["25e2fa2", "ca34e45"])
def old(request, tmp_path_factory, local, small, own_rows):
    """The folder in which the release ran. Its sweeps have a short run, 0, and a long one, 1."""
    folder = tmp_path_factory.mktemp(request.param)
    check_out(request.param, folder / "release")
    study = ["task=analysis", "analysis.continuations=2", "dataset.limit=3"]
    commands = {
        "train": [*own_rows, "-m", "trainer.max_steps=2,5"],
        "lora": [*small, *PLAIN_STEPS, "model.lora.rank=4", "-m", "trainer.max_steps=1,3"],
        "eval": [*own_rows, "task=eval"],
        "credit": [*local, "task=credit", "logger=none"],
        "analysis": [*local, *study, "trainer.max_completion_length=40"],
    }
    listed = [[*words, f"output_dir={name}"] for name, words in commands.items()]
    release = {"cwd": folder, "env": {"PYTHONPATH": str(folder / "release")}}
    finish(json.dumps(listed), program=[sys.executable, "-c", RUN_EACH], **release)
    return folder


def as_if_killed(run, copy, keeping_one_line_of=None):
    shutil.copytree(run, copy)
    (copy / "summary.json").unlink()
    if keeping_one_line_of:
        path = copy / keeping_one_line_of
        path.write_bytes(path.read_bytes().partition(b"\n")[0] + b"\n")


def test_training_ends_as_the_release_ends_it(cli, old, tmp_path):
    shutil.copytree(old / "train/0", tmp_path / "run")
    run = cli("resume=true", "trainer.max_steps=5")
    assert weights(run / "final").allclose(weights(old / "train/1/final"), atol=1e-5)
    assert summary(run)["dropped"] == summary(old / "train/1")["dropped"]


def test_lora_ends_as_the_release_ends_it(cli, old, tmp_path):
    shutil.copytree(old / "lora/0", tmp_path / "run")
    run = cli("resume=true", "trainer.max_steps=3")
    early, late = (weights(old / "lora" / job / "final") for job in "01")
    assert (weights(run / "final") - late).norm() < 0.01 * (late - early).norm()


def test_an_evaluation_asks_the_same_questions(cli, old, tmp_path):
    def asked(folder):
        return sorted((s["id"], s["problem"], s["answer"]) for s in lines(folder / "samples.jsonl"))

    as_if_killed(old / "eval", tmp_path / "run", "samples.jsonl")
    assert asked(cli("resume=true")) == asked(old / "eval")


def test_credit_is_completed_with_the_same_numbers(cli, old, tmp_path):
    as_if_killed(old / "credit", tmp_path / "run", "credit.jsonl")
    found, wanted = (lines(run / "credit.jsonl") for run in (cli("resume=true"), old / "credit"))
    for ours, theirs in zip(found, wanted, strict=True):
        assert ours["id"] == theirs["id"]
        assert ours["sigma"] == pytest.approx(theirs["sigma"], abs=1e-4)


def test_a_study_samples_nothing_again(cli, old, tmp_path):
    as_if_killed(old / "analysis", tmp_path / "run")
    shutil.copytree(old / "outputs/continuations", tmp_path / "outputs/continuations")
    found, wanted = summary(cli("resume=true")), summary(old / "analysis")
    assert found["rollouts"] == {"sampled": 0, "reused": wanted["rollouts"]["sampled"]}
    assert found["traces"] == wanted["traces"]


def test_a_sweep_is_reported_and_its_command_finds_it_finished(
    cli, old, own_rows, tmp_path, capsys
):
    sweep = shutil.copytree(old / "train", tmp_path / "sweep")
    assert "What is" in write_report(sweep / "1", "Stored").read_text(encoding="utf-8")
    methods = summary(cli("task=report", "report.runs=sweep"))["methods"]
    assert {"trainer.max_steps=2", "trainer.max_steps=5"} <= set(methods)
    cli(*own_rows, "trainer.max_steps=2,5", "resume=true", "-m", output="sweep")
    assert capsys.readouterr().out.count("finished already") == 2


def test_a_copy_of_the_releases_conf_trains_as_it_did(cli, old, small):
    lora = [*small, *PLAIN_STEPS, "model.lora.rank=4", "trainer.max_steps=3"]
    run = cli("--config-path", old / "release/conf", *lora)
    early, late = (weights(old / "lora" / job / "final") for job in "01")
    assert (weights(run / "final") - late).norm() < 0.01 * (late - early).norm()
