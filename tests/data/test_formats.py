"""Every ordinary way to save a table gives the same rows, or a message that names the cause."""

import csv
import gzip
import io
import json

import pyarrow
import pytest
from pyarrow import parquet

from rredcot.data.rows import Row
from rredcot.data.sources import File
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
        ("a.csv", "problem,solution\np,4\n", "no usable row.*columns.answer="),
        ("a.jsonl", JSONL + '{"problem": "p', "line 3: not valid JSON"),
        ("a.jsonl", r'{"problem": "\sqrt 4"}', "line 1: .*Double each backslash"),
        ("a.jsonl", JSONL + "7\n", "line 3: 7 is not a JSON object"),
        ("a.jsonl", '{"problem": "p", "answer": 1, "answer": 2}', "line 1: .*twice"),
        ("a.jsonl", '{"problem": "p", "answer": {"v": 1}}', "line 1: .*COLUMN.FIELD"),
        ("a.json", '[\n{"problem": "p", "answer": 1},\n{"problem" 1}]', "line 3: not valid"),
        ("a.json", json.dumps(RECORDS)[:-1], "cut short"),
        ("a.jsonl.gz", "text", "cannot be read"),
        ("a.parquet", "text", "not a whole Parquet"),
        ("a.xlsx", "PK\x03\x04", "Excel"),
    ],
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
