"""What format version 1 stored, in `tests/stored/v1`, must open in every later release."""

import shutil
from pathlib import Path

import pytest

from rredcot import RredcotError
from rredcot.files import FORMAT_VERSION, read_json, write_json
from rredcot.report.page import write_report
from tests.cli.commands import summary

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
