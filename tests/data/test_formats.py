"""Every ordinary way to save a table gives the same rows, or a message that names the cause."""

import bz2
import csv
import datetime
import gzip
import io
import json
import lzma

import pyarrow
import pytest
from pyarrow import parquet

from rredcot.data.rows import Row
from rredcot.data.sources import File, Preset
from rredcot.data.table import MAX_ROW_CHARS
from rredcot.errors import RredcotError

RECORDS = [
    {"problem": 'Zoë says "1, 2; 3".\nSum?', "answer": "006"},
    {"problem": "Halve 3.", "answer": "1.50"},
]
ROWS = [Row(str(i), r["problem"], r["answer"]) for i, r in enumerate(RECORDS)]
JSONL = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)


def delimited(delimiter=","):
    text = io.StringIO()
    writer = csv.DictWriter(text, RECORDS[0], delimiter=delimiter, lineterminator="\n")
    writer.writeheader()
    writer.writerows(RECORDS)
    return text.getvalue()


@pytest.fixture
def load(tmp_path):
    def load(name, content, **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return File(path=str(path), **options).load().kept

    return load


@pytest.mark.parametrize(("name", "text"), [("a.csv", delimited()), ("a.jsonl", JSONL)])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_encodings_and_line_ends(load, name, text, newline, encoding):
    assert load(name, text.replace("\n", newline).encode(encoding)) == ROWS


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", delimited(";")),
        ("a.tsv", delimited("\t")),
        ("a.csv", "sep=;\n" + delimited(";")),
        ("a.csv", "Problem\nWeek 3, group B\n\n" + delimited() + "\n,\n"),
        ("a.csv", delimited().replace("problem,answer", " Question ,FINAL ANSWER,")),
        ("a.csv", delimited() + "problem,answer\n"),
        ("a.txt", delimited("\t")),
        ("a.txt", JSONL),
        ("a.json", JSONL),
        ("a.json", json.dumps(RECORDS, indent=2)),
        ("a.json", json.dumps({"version": 1, "data": RECORDS})),
        ("a.jsonl", json.dumps(RECORDS)),
        ("a.jsonl", "".join(json.dumps(record, indent=2) for record in RECORDS)),
        ("a.jsonl", "\n" + JSONL.replace("\n", "\n\n").rstrip()),
        ("a.jsonl", JSONL.replace('"1.50"', "1.50")),
        ("a.jsonl", JSONL.replace('"answer"', '"Answer"', 1)),
        ("a.jsonl.gz", gzip.compress(JSONL.encode(), mtime=0)),
        ("a.jsonl.bz2", bz2.compress(JSONL.encode())),
        ("a.csv.xz", lzma.compress(delimited().encode("utf-16"))),
        ("a.csv.zst", pyarrow.compress(delimited().encode(), "zstd", True)),
        ("a.jsonl", gzip.compress(JSONL.encode(), mtime=0)),
        ("a.json", json.dumps(dict(enumerate(RECORDS)))),
        ("a.json", json.dumps({name: [r[name] for r in RECORDS] for name in RECORDS[0]})),
        (
            "a.json",
            json.dumps({"columns": [*RECORDS[0]], "data": [[*r.values()] for r in RECORDS]}),
        ),
    ],
    ids=lambda value: value if value[:2] == "a." else "",
)
def test_layouts(load, name, content):
    assert load(name, content) == ROWS


@pytest.mark.parametrize(("name", "text"), [("a.csv", delimited()), ("a.jsonl", "\n" + JSONL)])
def test_a_code_page_is_asked_for_and_then_read(load, name, text):
    with pytest.raises(RredcotError, match=rf"{name}, line 2: byte 0xEB.*dataset.encoding="):
        load(name, text.encode("cp1252"))
    assert load(name, text.encode("cp1252"), encoding="cp1252") == ROWS


def test_a_decimal_comma_is_asked_about(load):
    text = "problem;answer\np;1,5\n"
    with pytest.raises(RredcotError, match=r"line 2: .*'1,5'.*decimal_comma"):
        load("a.csv", text)
    assert load("a.csv", text, decimal_comma=True)[0].answer == "1.5"
    assert load("a.csv", text, decimal_comma=False)[0].answer == "1,5"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "", "no rows"),
        ("a.csv", "problem,answer\n", "no rows"),
        ("a.csv", "Frage,Antwort\np,1\n", "no problem column; it has 'Frage', 'Antwort'"),
        ("a.csv", "problem,answer,answer\np,1,2\n", "line 1: two columns"),
        ("a.csv", 'problem,answer\n"p\nq",1\nadd 1, 2,3\n', "line 4: 3 cells"),
        ("a.csv", "problem,answer\nfirst\nsecond,3\n", "line 2: 1 cells"),
        ("a.csv", 'problem,answer\n"p,1\nq,2\n', "line 2: a quoted cell"),
        ("a.csv", "problem,answer,gold\np,1,1\nq,2,3\n", "line 3: the columns 'answer' and 'gold'"),
        ("a.csv", "problem,solution\np,It must be four.\n", "no usable row.*columns.answer="),
        ("a.jsonl", JSONL + '{"problem": "p', "line 3: not valid JSON"),
        ("a.jsonl", r'{"problem": "\sqrt 4"}', "line 1: .*Double each backslash"),
        ("a.jsonl", JSONL + "7\n", "line 3: 7 is not a JSON object"),
        ("a.jsonl", '{"problem": "p", "answer": 1, "answer": 2}', "line 1: .*twice"),
        ("a.jsonl", '{"problem": "p", "answer": {"v": 1}}', "line 1: .*COLUMN.FIELD"),
        ("a.json", '[\n{"problem": "p", "answer": 1},\n{"problem" 1}]', "line 3: not valid"),
        ("a.json", json.dumps(RECORDS)[:-1], "cut short"),
        ("a.jsonl.gz", gzip.compress(JSONL.encode(), mtime=0)[:-9], "cannot be read"),
        ("a.jsonl.xz", lzma.compress(JSONL.encode())[:-30], "cannot be read"),
        ("a.jsonl.zst", pyarrow.compress(JSONL.encode(), "zstd", True)[:-9], "cannot be read"),
        ("a.arrow", "text", "not a whole Arrow"),
        ("a.jsonl", '{"problem": "p", "m": ' + "[" * 5000 + "]" * 5000 + "}", "line 1: .*nested"),
        ("a.parquet", "text", "not a whole Parquet"),
        ("a.xlsx", "PK\x03\x04", "Excel"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_messages(load, name, content, message):
    with pytest.raises(RredcotError, match=f"{name}.*{message}"):
        load(name, content)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("a.csv", 'problem,answer\n"%s",1\n'),
        ("a.jsonl", '\n{"problem": "%s", "answer": 1}\n'),
        ("a.json", '[\n{"problem": "%s", "answer": 1}]'),
    ],
)
def test_row_size_limit(load, name, shape):
    assert len(load(name, shape % ("x" * 1_000_000))[0].problem) == 1_000_000
    with pytest.raises(RredcotError, match=r"line 2: .*limit of 4,000,000"):
        load(name, shape % ("x" * MAX_ROW_CHARS))


def test_parquet_numbers_become_text(tmp_path):
    table = pyarrow.table({"Question": ["p", "q", "r"], "Answer": [25, None, -3]})
    parquet.write_table(table, tmp_path / "a.parquet")
    rows = File(path=str(tmp_path / "a.parquet")).load()
    assert [row.answer for row in rows.kept] == ["25", "-3"]
    assert rows.dropped == {"no_answer": 1}


def test_saved_datasets_folder(tmp_path):
    from datasets import Dataset, DatasetDict

    data = Dataset.from_list(RECORDS)
    DatasetDict(train=data.select([1]), test=data).save_to_disk(tmp_path)
    assert File(path=str(tmp_path), split="test").load().kept == ROWS
    assert [row.answer for row in File(path=str(tmp_path / "train")).load().kept] == ["1.50"]
    with pytest.raises(RredcotError, match="splits train, test"):
        File(path=str(tmp_path)).load()


def save_files(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")
    return str(folder)


def test_a_folder_is_read_file_by_file_and_says_what_it_skips(tmp_path, caplog):
    files = {"a.csv": delimited(), "a.jsonl": JSONL, "b.csv": "problem,answer\nq,\nr,007\n"}
    rows = File(path=save_files(tmp_path, files | {"notes.json": '{"by": "me"}'})).load()
    assert rows.kept == [*ROWS, Row("3", "r", "007")]
    for said in "a.csv for a copy of a.jsonl", "notes.json has no known column", "b.csv, line 2":
        assert said in caplog.text


def test_the_splits_of_a_folder(tmp_path, caplog):
    files = {"train.jsonl": JSONL, "test.csv": "problem,answer\nq,1\n", "more.jsonl": JSONL}
    path = save_files(tmp_path, files)
    assert File(path=path, split="train").load().kept == ROWS
    assert "more.jsonl, are in no split" in caplog.text
    with pytest.raises(RredcotError, match="splits train, test"):
        File(path=path).load()
    (tmp_path / "empty").mkdir()
    with pytest.raises(RredcotError, match="holds no file"):
        File(path=str(tmp_path / "empty")).load()


def test_the_subsets_of_a_repository(tmp_path):
    configs = [
        {"config_name": name, "data_files": [{"split": "train", "path": f"{name}/*"}]}
        for name in "xy"
    ]
    readme = f"---\nconfigs: {json.dumps(configs)}\n---\n"
    path = save_files(tmp_path, {"README.md": readme, "x/0.jsonl": JSONL * 2, "y/0.jsonl": JSONL})
    assert Preset(repo="a/b", split="train", subset="y", path=path).load().kept == ROWS
    with pytest.raises(RredcotError, match="subsets x, y"):
        File(path=path).load()


def test_float32_inside_a_field_keeps_its_digits(tmp_path):
    kind = pyarrow.struct({"ground_truth": pyarrow.list_(pyarrow.float32())})
    truths = pyarrow.array([{"ground_truth": [0.1, 3]}], kind)
    parquet.write_table(pyarrow.table({"prompt": ["p"], "reward_model": truths}), tmp_path / "a")
    assert File(path=str(tmp_path / "a")).load().kept[0].answer == "0.1, 3.0"


def test_a_workbook_gives_what_was_typed(tmp_path):
    import openpyxl

    typed = [
        (25, "000", "025"),
        (1.5, "0.00", "1.50"),
        (1.255, "0.00", "1.255"),
        (0.1 + 0.2, "General", "0.3"),
        (0.07, "0%", "7%"),
        (1 / 3, "# ?/?", "1/3"),
        (True, "General", "True"),
        (datetime.date(2024, 1, 2), "d-mmm", None),
        (2.0**70, "General", None),
        ("=1+1", "General", None),
    ]
    book, path = openpyxl.Workbook(), str(tmp_path / "a.xlsx")
    book.active.append(["Read me first"])
    page = book.create_sheet("Week 1")
    page.append(["Problems"])
    page.append(["Passage", "Question", "Answer"])
    for value, form, _ in typed:
        page.append([None, "q", value])
        page.cell(page.max_row, 3).number_format = form
    page["A3"] = "Shared."
    page.merge_cells("A3:A4")
    book.save(path)
    rows = File(path=path).load()
    assert [row.answer for row in rows.kept] == [text for *_, text in typed if text]
    assert [row.problem for row in rows.kept[:3]] == ["Shared.\n\nq", "Shared.\n\nq", "q"]
    assert rows.dropped == {"answer_became_a_date": 1, "answer_lost_digits": 1, "no_answer": 1}
    book.copy_worksheet(page).title = "Week 2"
    book.save(path)
    with pytest.raises(RredcotError, match=r"sheets Week 1, Week 2.*dataset.split"):
        File(path=path).load()
    assert File(path=path, split="Week 2").load().kept == rows.kept
