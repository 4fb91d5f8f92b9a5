"""What format version 1 stored, in `tests/stored/v1`, must open in every later release."""

import io
import shutil
import subprocess
import tarfile
from pathlib import Path

import pytest

from rredcot import RredcotError
from rredcot.files import FORMAT_VERSION, read_json, write_json
from rredcot.report.page import write_report
from tests.cli.commands import ROOT, finish, summary, weights

RELEASE = "25e2fa2"
# The overrides that wrote it.
COMMAND = ["sigma=l1", "trainer.max_steps=2", "eval.limit=2", "traces.count=1", "logger=none"]


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(Path(__file__).parent / "stored" / "v1", tmp_path / "run")


def test_its_traces_and_scores_are_read(cli, stored):
    assert "a = " in write_report(stored, "Stored").read_text(encoding="utf-8")
    methods = summary(cli("task=report", "report.runs=run", output="table"))["methods"]
    before, after = (method["scores"]["held_out"]["mean"] for method in methods.values())
    assert (before, after) == tuple(summary(stored)[f"accuracy_{x}"] for x in ("before", "after"))


def test_its_command_still_means_the_same_run(cli, stored, capsys):
    cli(*COMMAND, "resume=true")
    assert "finished already" in capsys.readouterr().out


def test_a_later_format_is_refused(tmp_path):
    write_json(tmp_path / "summary.json", {"format_version": FORMAT_VERSION + 1})
    with pytest.raises(RredcotError, match="Upgrade"):
        read_json(tmp_path / "summary.json")


@pytest.mark.full
def test_a_run_that_the_release_itself_stored_resumes_and_reports(cli, small, rows_file, tmp_path):
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs the git history, with commit {RELEASE}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(tmp_path / "release", filter="data")
    command = [*small, "eval=file", f"eval.benchmarks.file.path={rows_file}", "eval.samples=1"]
    command += ["trainer.optim=sgd", "trainer.learning_rate=0.1", "trainer.save_steps=1"]
    steps = ["-m", "trainer.max_steps=2,4", "output_dir=old"]
    finish(*command, *steps, cwd=tmp_path, env={"PYTHONPATH": str(tmp_path / "release")})
    assert "choices" not in read_json(tmp_path / "old/0/provenance.json")
    shutil.copytree(tmp_path / "old/0", tmp_path / "cut")
    (tmp_path / "cut/summary.json").unlink()  # As if it had been killed.
    again = cli(*command, "resume=true", "trainer.max_steps=4", output="old/0")
    alone = cli("resume=true", "trainer.max_steps=4", output="cut")
    for run in again, alone:
        assert weights(run / "final").allclose(weights(tmp_path / "old/1/final"), atol=1e-5)
        assert summary(run)["choices"]["estimator"] == "reference"
        assert "What is" in (run / "report.html").read_text(encoding="utf-8")
    table = summary(cli("task=report", "report.runs=[old/1,cut]", output="table"))
    assert table["skipped"] == {"repeated": 1}  # The two are one method, with one seed.
