"""A stored run goes on with the rows that it began with, or stops and says how they differ."""

import pytest

from rredcot.cli import inputs
from rredcot.cli.config import check
from rredcot.data.rows import as_record
from rredcot.data.sources import File
from rredcot.files import read_jsonl, write_json, write_jsonl
from rredcot.runs.folder import change_in_data
from tests.cli.test_config import composed

# For sets of this size, the fingerprint that release 0.2.0 stored and the ids that it trained on.
RELEASED = {
    12: (
        "91eef809c3d5437ba269eef12005d11bc759c1cb89e28ea3af4553e7a63dbf01",
        [2, 7, 9, 1, 11, 6, 10, 3, 5, 1, 9, 3],
    ),
    10_000: (
        "f2de854f4e755f57e1c5072f3f6aab305d969653fe1e0ccf70417ce6b6e2b657",
        [7737, 4414, 1135, 9959, 2522, 8215, 8265, 7167, 3129, 2771, 5471, 2338],
    ),
}


def records(count):
    return [
        {"problem": f"What is {n} + 1?", "answer": n + 1 if n % 4 else None} for n in range(count)
    ]


@pytest.fixture
def resume(tmp_path, model_folder):
    def resume(rows, provenance, *overrides):
        """Return the ids that 12 steps take, and how the data has changed."""
        write_jsonl(tmp_path / "a.jsonl", rows)
        write_json(tmp_path / "provenance.json", provenance)
        data = "dataset=file", f"dataset.path={tmp_path / 'a.jsonl'}", "seed=3", "resume=true"
        raw = composed("model=hf", f"model.path={model_folder}", *data, *overrides)
        config = check(raw | {"output_dir": str(tmp_path)})
        stream = inputs.open_stream(config, None, inputs.load_questions(config), shuffle=True)
        return [int(row.id) for row in stream.take(12)], change_in_data(tmp_path, stream.drawn)

    return resume


@pytest.mark.parametrize("count", RELEASED)
def test_a_released_run_goes_on_in_its_order(resume, count):
    fingerprint, ids = RELEASED[count]
    assert resume(records(count), {"data": {"fingerprint": fingerprint}}) == (ids, None)


def test_a_released_run_whose_rows_read_differently_is_noticed(resume, tmp_path):
    released = {"data": {"fingerprint": RELEASED[12][0]}}
    with_table = [record | {"table": "x | y"} for record in records(12)]
    assert "reads them differently" in resume(with_table, released)[1]
    write_jsonl(tmp_path / "test.jsonl", records(2))
    benchmark = "eval=file", f"eval.benchmarks.file.path={tmp_path / 'test.jsonl'}"
    assert "test questions" in resume(records(12), released, *benchmark)[1]


def test_the_first_releases_runs_are_checked_by_their_traces(resume, tmp_path):
    trace = {"id": "1", "problem": "What is 1 + 1?", "answer": "2"}
    write_jsonl(tmp_path / "credit.jsonl", [trace])
    assert resume(records(12), {}) == (RELEASED[12][1], None)
    write_jsonl(tmp_path / "credit.jsonl", [trace | {"answer": "2.0"}])
    assert "row 1 of its credit.jsonl" in resume(records(12), {})[1]


def test_a_run_on_a_large_set_is_checked_by_its_saved_rows(resume, tmp_path, monkeypatch):
    monkeypatch.setattr("rredcot.data.sources._LARGE_SET", 40)
    rows, started = records(40), {"data": {"overlap": {}}}
    ids, _ = resume(rows, started)
    used = File(path=str(tmp_path / "a.jsonl")).load(need=5, seed=3).kept
    write_jsonl(tmp_path / "rows.jsonl", map(as_record, used))
    assert resume(rows, started) == (ids, None)
    rows[ids[4]]["answer"] = 0
    assert f"row {ids[4]} of its rows.jsonl" in resume(rows, started)[1]


@pytest.mark.full
def test_a_run_saves_the_rows_that_it_trains_on(cli, small):
    run = cli(*small, "trainer.max_steps=1", "traces.every=1", "traces.count=4")
    trained = {trace["id"] for trace in read_jsonl(run / "credit.jsonl")}
    first = File(path=str(run / "rows.jsonl")).load().kept
    assert {row.id for row in first} == trained
    cli("resume=true", "trainer.max_steps=2")
    longer = File(path=str(run / "rows.jsonl")).load().kept
    assert (longer[:2], len(longer)) == (first, 4)
