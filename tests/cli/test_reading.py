"""A stored run goes on with the rows, golds, order and prompts that its release gave it."""

import json

import pytest

from rredcot.config.schema import check
from rredcot.data.sources import File
from rredcot.errors import RredcotError
from rredcot.files import read_json, write_json
from rredcot.migrate import CURRENT_READING
from tests.cli.commands import ROOT
from tests.cli.test_config import composed
from tests.cli.test_resume import rewrite
from tests.stored.reading.record import OVERRIDES, ROWS, seen

# What tells each release's provenance.json from the other's.
RELEASES = {"25e2fa2": {}, "ca34e45": {"data": {}}}


@pytest.fixture
def resumed(tmp_path, model_folder):
    def resumed(provenance, *overrides):
        write_json(tmp_path / "provenance.json", provenance)
        raw = composed(*OVERRIDES, f"model.path={model_folder}", "resume=true", *overrides)
        return check(raw | {"output_dir": str(tmp_path)})

    return resumed


@pytest.mark.parametrize("release", RELEASES)
def test_a_releases_run_sees_what_the_release_recorded(resumed, release):
    recorded = json.loads((ROWS.parent / f"{release}.json").read_text())
    assert seen(resumed(RELEASES[release])) == recorded


def test_a_run_of_today_is_read_by_todays_rules(resumed):
    today = {"data": {}, "reading": CURRENT_READING}
    with pytest.raises(RredcotError, match="allow_solution"):
        seen(resumed(today))
    training = seen(resumed(today, "model.prompt.allow_solution=true"))["training"]
    golds = {name: golds for name, golds, _ in training}
    assert sorted(golds, key=int) == ["0", "1", "5", "6", "7", "8", "9", "10"]
    assert (golds["0"], golds["1"], golds["7"]) == (["B", "5"], ["B", "4"], ["1, 1, 2"])
    with pytest.raises(RredcotError, match="Upgrade"):
        seen(resumed({"reading": CURRENT_READING + 1}))


@pytest.mark.parametrize(
    ("name", "first", "today"),
    [
        ("float32.parquet", "0.10000000149011612", "0.1"),
        ("one_csv_folder", "1.1805916207174113e+21", "1180591620717411303424"),
    ],
)
def test_the_first_release_read_some_numbers_otherwise(name, first, today):
    source = File(path=str(ROOT / "tests" / "data" / "formats" / name))
    assert source.load(reading=1).kept[1].answer == first
    assert source.load().kept[1].answer == today


@pytest.mark.full
def test_the_rules_are_recorded_and_outlast_resumes(cli, small):
    run = cli(*small, "trainer.max_steps=1", "model.prompt.user='{problem} {id}'")
    assert read_json(run / "provenance.json")["reading"] == CURRENT_READING

    def as_if_resumed_by_the_second_release(record):
        del record["reading"]
        record["resumes"] = [record | {"data": {"fingerprint": "of other rules"}}]
        del record["data"]

    rewrite(run / "provenance.json", as_if_resumed_by_the_second_release)
    for steps in 2, 3:
        cli("resume=true", f"trainer.max_steps={steps}")
    assert [each["reading"] for each in read_json(run / "provenance.json")["resumes"][1:]] == [1, 1]

    evaluated = cli("task=eval", f"checkpoints_of={run}", "eval.samples=1", output="steps")
    assert "fill_columns: false" in (evaluated / "step-3" / "config.yaml").read_text()
