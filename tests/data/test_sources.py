import json
import os
import random
import socket
import subprocess
import sys
from pathlib import Path

import pyarrow
import pytest
import yaml
from hydra.utils import instantiate
from pyarrow import parquet

from rredcot.data.rows import Row, Source, as_record
from rredcot.data.sources import File, Preset
from rredcot.errors import RredcotError
from rredcot.files import write_jsonl

CONF = Path(__file__).parents[2] / "conf" / "dataset"
PRESETS = [path.stem for path in sorted(CONF.glob("*.yaml")) if "repo:" in path.read_text()]


def configured(name, **overrides):
    config = yaml.safe_load((CONF / f"{name}.yaml").read_text())
    return instantiate(config | overrides, _convert_="all")


@pytest.fixture
def save(tmp_path):
    def save(*records):
        path = tmp_path / "rows.jsonl"
        path.write_text("".join(json.dumps(record) + "\n" for record in records))
        return str(path)

    return save


def numbered(count):
    return [{"problem": f"p{n}", "answer": n if n % 5 else None} for n in range(count)]


@pytest.mark.parametrize(
    ("record", "answer", "solutions"),
    [
        ({"answer": "2*3=<<2*3=6>>6.\n#### 6"}, "6", ("2*3=6.",)),
        ({"solution": r"\boxed{4}, so \boxed{ 4}."}, "4", (r"\boxed{4}, so \boxed{ 4}.",)),
        ({"solution": r"$\boxed{1}$ and $\boxed{2}$"}, "1, 2", (r"$\boxed{1}$ and $\boxed{2}$",)),
        ({"final_answer": ["$1$", "$x$"], "solution": ["a", "", "b"]}, "1, x", ("a", "b")),
        ({"answer": r"\boxed{5}"}, "5", ()),
        ({"answer": 0}, "0", ()),
        ({"answer": 27.0}, "27.0", ()),
        ({"answer": "025"}, "025", ()),
        ({"answer": r"\$5"}, r"\$5", ()),
    ],
)
def test_gold(save, record, answer, solutions):
    rows = File(path=save({"problem": "p", **record})).load()
    assert rows.kept == [Row("0", "p", answer, solutions)]


@pytest.mark.parametrize(
    ("column", "problem", "value", "reason"),
    [
        ("answer", "p", " ", "no_answer"),
        ("answer", "p", float("nan"), "no_answer"),
        ("answer", "p", "N/A", "no_answer"),
        ("answer", "p", "proof", "proof"),
        ("answer", "p", "word " * 300, "answer_too_long"),
        ("answer", "p", "\frac{1}{2}", "broken_text"),
        ("answer", "What is \frac{1}{2}?", "1", "broken_text"),
        ("answer", "3 \times 4?", "1", "broken_text"),
        ("answer", "$x \neq \beta$", "1", "broken_text"),
        ("solution", "p", "2 \times 2 = \\boxed{4}", "broken_text"),
        ("answer", "Find $\tan x$.", "1", "broken_text"),
        ("answer", "#NAME?", "1", "error_cell"),
        ("answer", "p \ud83d", "1", "broken_text"),
        ("answer", "p", "02-Jan", "answer_became_a_date"),
        ("answer", "", "1", "no_problem"),
        ("solution", "p", "It follows.", "no_answer"),
        ("solution", "Prove that 1 < 2.", r"So \boxed{1 < 2}.", "proof"),
        ("solution", "p", r"So \boxed{\blacksquare}", "proof"),
        ("solution", "p", r"(a) is \boxed{1}. For (b) we get \boxed{2}.", "several_boxes"),
    ],
)
def test_unusable_rows_are_dropped_and_counted(save, caplog, column, problem, value, reason):
    usable = {"problem": "Show that x is even,\n\tand find x:\tan\texample.", column: r"\boxed{2}"}
    rows = File(path=save(usable, {"problem": problem, column: value})).load()
    assert ([row.id for row in rows.kept], rows.dropped) == (["0"], {reason: 1})
    assert "rows.jsonl, line 2" in caplog.text


def test_mapping_reaches_into_fields_and_conversations(save):
    path = save({"Frage": [{"role": "user", "content": "p"}], "reward": {"truth": 3}, "answer": 9})
    source = configured("file", path=path, columns={"problem": "frage", "answer": "reward.truth"})
    assert [(row.problem, row.answer) for row in source.load().kept] == [("p", "3")]
    with pytest.raises(RredcotError, match="Did you mean 'Frage'"):
        File(path=path, columns={"problem": "Fragen"}).load()


def test_limit_counts_usable_rows(save):
    rows = File(path=save(*numbered(20)), limit=5).load()
    assert [row.answer for row in rows.kept] == ["1", "2", "3", "4", "6"]
    assert rows.dropped == {"no_answer": 2}


def test_need_is_a_seeded_prefix_and_rejects_only_what_it_looks_at(save):
    source, seen = File(path=save(*numbered(200))), []

    def reject(row):
        seen.append(row)
        return "odd" if int(row.answer) % 2 else None

    few = source.load(need=10, seed=1, reject=reject)
    assert len(few.kept) == 10
    assert few.dropped == {"no_answer": 40, "odd": len(seen) - 10}
    assert seen[-1] == few.kept[-1]
    everything = source.load(need=999, seed=1, reject=reject).kept
    assert (everything[:10], len(everything)) == (few.kept, 80)
    assert source.load(need=10, seed=2, reject=reject).kept != few.kept


def test_repeated_ids_become_unique(save):
    path = save(*({"id": name, "problem": "p", "answer": 1} for name in ["a", "a#2", "a", 7, 7]))
    assert [row.id for row in File(path=path).load().kept] == ["a", "a#2", "a#3", "7", "7#2"]


def test_every_row_keeps_order_and_needs_no_problem(save):
    path = save({"answer": "", "response": " a\n"}, {"answer": 2, "response": ""})
    assert File(path=path).every_row() == [
        (Row("0", "", "", completion=" a\n"), "no_answer"),
        (Row("1", "", "2", completion=""), None),
    ]


def test_other_columns_of_a_csv_are_parsed(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text('problem,answer,is_correct,mc_values,note\np,1,FALSE,"[[0, 0.5]]",hi\n')
    (row,) = File(path=str(path)).load().kept
    assert row.extra == {"is_correct": False, "mc_values": [[0, 0.5]], "note": "hi"}


def test_written_rows_load_back(save):
    rows = [
        Row("a", "p", "025", ("s", "t"), " c\n", {"mc_values": [[0, 0.5]], "level": "3"}),
        Row("b", "q", r"\frac{1}{2}"),
    ]
    assert File(path=save(*map(as_record, rows))).load().kept == rows


@pytest.mark.parametrize("ending", ["parquet", "jsonl"])
def test_a_large_set_is_converted_as_it_is_drawn(tmp_path, monkeypatch, ending):
    records = numbered(1000)
    write_jsonl(tmp_path / "a.jsonl", records)
    parquet.write_table(pyarrow.Table.from_pylist(records), tmp_path / "a.parquet", 300)
    monkeypatch.setattr("rredcot.data.sources._LARGE_SET", 1000)
    source = File(path=str(tmp_path / f"a.{ending}"))
    order = list(range(1000))
    random.Random(3).shuffle(order)

    few = source.load(need=5, seed=3)
    rare = source.load(need=5, seed=3, reject=lambda row: row.answer[-2:] != "11" and "common")
    every = source.load(need=2000, seed=3)
    assert [row.problem for row in every.kept] == [f"p{n}" for n in order if n % 5]
    assert few.kept == every.kept[:5]
    assert rare.kept == [row for row in every.kept if row.answer.endswith("11")][:5]
    assert few.dropped.total() < 10 < every.dropped["no_answer"] == 200


def test_open_rs_keeps_worked_solutions_of_acceptable_length(save):
    path = save(*({"problem": "p", "answer": 1, "solution": "s" * n} for n in [1, 500, 9000]))
    rows = configured("open_rs", path=path).load()
    assert [row.id for row in rows.kept] == ["1"]
    assert rows.dropped == {"no_worked_solution": 1, "solution_too_long": 1}


@pytest.mark.parametrize("name", PRESETS)
def test_presets_read_a_local_copy(save, name):
    source = configured(name, path=save({"question": "p", "solution": "s" * 200 + r"\boxed{4}"}))
    source.check()
    assert isinstance(source, Source)
    assert [row.answer for row in source.load().kept] == ["4"]


@pytest.mark.full
def test_preset_reads_a_downloaded_repository(tmp_path, monkeypatch):
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "cache")
    (tmp_path / "repo/data").mkdir(parents=True)
    for split, count in [("train", 10), ("test", 5)]:
        table = pyarrow.Table.from_pylist(numbered(count))
        parquet.write_table(table, tmp_path / f"repo/data/{split}-00000-of-00001.parquet")
    assert len(configured("numina", path=str(tmp_path / "repo")).load().kept) == 8


@pytest.mark.parametrize("step", [Preset.check, Preset.load])
def test_offline_preset_names_the_local_copy(step):
    with pytest.raises(RredcotError, match=r"HF_HUB_OFFLINE.*dataset.path="):
        step(Preset(repo="rredcot/never-cached", split="train"))


@pytest.mark.full
def test_silent_hub_names_the_local_copy(tmp_path):
    code = "from rredcot.data.sources import Preset; from rredcot.models import locate; "
    code += "assert 3 * locate._HUB_TIMEOUT < 50; locate._HUB_TIMEOUT = 0.1; "  # Three tries.
    code += "Preset(repo='a/b', split='train').load()"
    with socket.create_server(("127.0.0.1", 0)) as silent:
        env = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")} | {
            "HF_HUB_OFFLINE": "0",  # The only Hub is the socket above.
            "HF_HOME": str(tmp_path),
            "HF_ENDPOINT": f"http://127.0.0.1:{silent.getsockname()[1]}",
        }
        run = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, timeout=60)
    assert b"dataset.path=FILE" in run.stderr


def test_a_wrong_path_or_encoding_is_named(save):
    with pytest.raises(RredcotError, match=r"no file or folder .*rows\.json'"):
        File(path=save().removesuffix("l")).check()
    with pytest.raises(RredcotError, match="unknown encoding: ansi-ish"):
        File(path=save(), encoding="ansi-ish").load()


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("benchmarks/aime24.jsonl", 30),
        ("benchmarks/aime25.jsonl", 30),
        ("benchmarks/amc23.jsonl", 40),
        ("benchmarks/math500.json", 500),
        ("benchmarks/minerva.jsonl", 272),
        ("benchmarks/olympiadbench.jsonl", 675),
        ("benchmarks/gsm8k.jsonl", 1319),
        pytest.param("train/gsm8k.jsonl", 7473, marks=pytest.mark.full),
    ],
)
def test_published_files_load_whole_and_round_trip(public_data, tmp_path, name, count):
    rows = File(path=str(public_data / name)).load().kept
    assert len(rows) == count
    if "gsm8k" in name:
        assert not [s for row in rows for s in row.solutions if "<<" in s or "####" in s]
    write_jsonl(tmp_path / "data.jsonl", map(as_record, rows))
    assert File(path=str(tmp_path / "data.jsonl")).load().kept == rows
