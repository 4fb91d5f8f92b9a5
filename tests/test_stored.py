"""What format version 1 stored, in `tests/stored/v1`, must open in every later release."""

import shutil
from pathlib import Path

import pytest
import yaml

from rredcot import RredcotError
from rredcot.cli.config import check
from rredcot.credit.sigma import L1
from rredcot.files import FORMAT_VERSION, read_json, write_json
from rredcot.report.page import write_report
from rredcot.runs.migrations import stored_config
from tests.cli.commands import summary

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


def test_its_longest_timeout_becomes_the_verifiers(stored):
    path = stored / "config.yaml"
    path.write_text(path.read_text().replace("grading_timeout: 5.0", "grading_timeout: 9.0"))
    verifier = check(stored_config(stored)).verifier
    assert (verifier.name, verifier.timeout) == ("strict", 9)


def test_its_command_keeps_the_presets_that_it_began_with_unless_it_names_others(
    cli, stored, capsys
):
    cli("model=demo", *COMMAND[1:], "resume=true")
    assert "finished already" in capsys.readouterr().out
    for named in "estimator=reference_neutral", "+arm=paper":
        with pytest.raises(SystemExit, match="cannot be resumed with other settings"):
            cli(*COMMAND[1:], "resume=true", named)


def test_a_studys_other_method_keeps_the_default_parts_of_its_release(stored):
    config = yaml.safe_load((stored / "config.yaml").read_text())
    config["analysis"] = {
        "_target_": "rredcot.analysis.errors.Errors",
        "others": {"paper": {"_target_": "rredcot.Method"}},
    }
    (stored / "config.yaml").write_text(yaml.safe_dump(config))
    method = check(stored_config(stored)).analysis.others["paper"]
    assert (type(method.sigma), method.estimator.opening) == (L1, "")


@pytest.mark.parametrize(
    ("text", "message"), [("config_version: 99", "Upgrade"), ("", "damaged"), ("a: [", "damaged")]
)
def test_a_config_that_cannot_be_read_is_named(tmp_path, text, message):
    (tmp_path / "config.yaml").write_text(text)
    with pytest.raises(RredcotError, match=message):
        stored_config(tmp_path)


def test_a_later_format_is_refused(tmp_path):
    write_json(tmp_path / "summary.json", {"format_version": FORMAT_VERSION + 1})
    with pytest.raises(RredcotError, match="Upgrade"):
        read_json(tmp_path / "summary.json")
