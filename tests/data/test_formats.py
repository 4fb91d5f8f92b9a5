"""Every ordinary way to save a table gives the same rows, or a message that names the cause."""

import bz2
import csv
import datetime
import gzip
import io
import json
import lzma
import unicodedata

import openpyxl
import pyarrow
import pytest
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont
from openpyxl.styles import Font
from pyarrow import parquet

from rredcot.data.cells import MAX_ROW_CHARS
from rredcot.data.rows import Row
from rredcot.data.sources import File, Preset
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
        ("a.jsonl", unicodedata.normalize("NFD", JSONL)),
        ("a.json", JSONL),
        ("a.json.csv", delimited()),
        ("a.json", json.dumps(RECORDS, indent=2)),
        ("a.json", json.dumps({"version": 1, "data": RECORDS})),
        ("a.json", json.dumps({"columns": [*RECORDS[0]], "data": RECORDS})),
        ("a.jsonl", json.dumps(RECORDS)),
        ("a.jsonl", "".join(json.dumps(record, indent=2) for record in RECORDS)),
        ("a.jsonl", "\n" + JSONL.replace("\n", "\n\n").rstrip()),
        ("a.jsonl", JSONL.replace('"1.50"', "1.50")),
        ("a.jsonl", JSONL.replace('"answer"', '"Answer"', 1)),
        ("a.jsonl.gz", gzip.compress(JSONL.encode(), mtime=0)),
        ("padded.jsonl.gz", gzip.compress(JSONL.encode(), mtime=0) + bytes(64)),
        ("a.jsonl.bz2", bz2.compress(JSONL.encode())),
        ("a.csv.xz", lzma.compress(delimited().encode("utf-16"))),
        ("a.csv.zst", pyarrow.compress(delimited().encode(), "zstd", True)),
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
    assert load("a.csv", text + "q;1.250\n", decimal_comma=True)[1].answer == "1250"
    assert load("a.csv", text, decimal_comma=False)[0].answer == "1,5"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "", "no rows"),
        ("a.csv", "problem,answer\n", "no rows"),
        ("a.csv", "Frage,Antwort\np,1\n", "no problem column; it has .'Frage', 'Antwort'"),
        ("a.csv", "problem,answer,answer\np,1,2\n", "line 1: two columns"),
        ("a.csv", 'problem,answer\n"p\nq",1\nadd 1, 2,3\n', "line 4: 3 cells"),
        ("a.csv", "problem,answer\nfirst\nsecond,3\n", "line 2: 1 cells"),
        ("a.csv", 'problem,answer\n"p,1\nq,2\n', "line 2: a quoted cell"),
        ("a.csv", "problem,answer,gold\np,1,1\nq,2,3\n", "line 3: the columns .*gold.* differ"),
        ("a.csv", "problem,solution\np,It must be four.\n", "line 2.*columns.answer="),
        ("a.jsonl", JSONL + '{"problem": "p', "line 3: not valid JSON"),
        ("a.jsonl", r'{"problem": "\sqrt 4"}', "line 1: .*Double each backslash"),
        ("a.jsonl", JSONL + "7\n", "line 3: 7 is not a JSON object"),
        ("a.jsonl", '{"problem": "p", "answer": 1, "answer": 2}', "line 1: .*twice"),
        ("a.jsonl", '{"problem": "p", "answer": {"v": 1}}', "line 1: .*COLUMN.FIELD"),
        ("a.json", '[\n{"problem": "p", "answer": 1},\n{"problem" 1}]', "line 3: not valid"),
        ("a.json", json.dumps(RECORDS)[:-1], "line 1: not valid JSON"),
        ("a.jsonl.gz", gzip.compress(JSONL.encode(), mtime=0)[:-9], "cannot be read"),
        ("a.jsonl.xz", lzma.compress(JSONL.encode())[:-30], "cannot be read"),
        ("a.jsonl.zst", pyarrow.compress(JSONL.encode(), "zstd", True)[:-9], "cannot be read"),
        ("a.arrow", "text", "cannot be read"),
        ("a.jsonl", '{"problem": "p", "m": ' + "[" * 5000 + "]" * 5000 + "}", "line 1: .*nested"),
        ("a.parquet", "text", "cannot be read"),
        ("a.pdf", "%PDF", "must tell its format"),
        ("a.xlsx", "PK\x03\x04", "cannot be read"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_messages(load, name, content, message):
    with pytest.raises(RredcotError, match=f"{name}.*{message}"):
        load(name, content)


@pytest.mark.parametrize(
    ("name", "shape", "place"),
    [
        ("a.csv", 'problem,answer\n"%s",1\n', "line 2"),
        ("a.jsonl", '\n{"problem": "%s", "answer": 1}\n', "line 2"),
        ("a.json", '[\n{"problem": "%s", "answer": 1}]', "row 1"),
    ],
)
def test_row_size_limit(load, name, shape, place):
    assert len(load(name, shape % ("x" * 1_000_000))[0].problem) == 1_000_000
    with pytest.raises(RredcotError, match=rf"{place}: .*limit of 4,000,000"):
        load(name, shape % ("x" * (MAX_ROW_CHARS + 1)))


@pytest.mark.parametrize("name", ["a.json.gz", "a.jsonl.gz", "a.csv.gz"])
def test_an_endless_row_is_refused_before_the_file_is_unpacked(load, name):
    # A reader that got as far as the damaged end would say that instead.
    bomb = gzip.compress(b'[{"problem": "') + gzip.compress(b"x" * 2**22) * 20 + b"damaged"
    with pytest.raises(RredcotError, match="limit of 4,000,000"):
        load(name, bomb)


def test_a_parquet_row_past_the_limit_is_refused_before_it_is_decoded(tmp_path, monkeypatch):
    table = pyarrow.table({"problem": ["x" * 5 * MAX_ROW_CHARS], "answer": [1]})
    parquet.write_table(table, tmp_path / "a.parquet")
    monkeypatch.delattr(parquet.ParquetFile, "iter_batches")
    with pytest.raises(RredcotError, match="limit of 4,000,000"):
        File(path=str(tmp_path / "a.parquet")).load()


def test_what_is_read_whole_has_a_limit_of_its_own(load, monkeypatch):
    monkeypatch.setattr("rredcot.data.tables.MAX_WHOLE_BYTES", 100)
    workbook, packed = io.BytesIO(), io.BytesIO()
    openpyxl.Workbook().save(workbook)
    parquet.write_table(pyarrow.Table.from_pylist(RECORDS), packed)
    whole = {
        "a.json": json.dumps(RECORDS),
        "a.xlsx": workbook.getvalue(),
        "a.parquet.gz": gzip.compress(packed.getvalue()),
    }
    for name, content in whole.items():
        with pytest.raises(RredcotError, match=r"limit of 100 bytes.*\.jsonl"):
            load(name, content)
    assert load("a.jsonl", JSONL) == load("b.parquet.gz", packed.getvalue()) == ROWS


def test_parquet_numbers_become_text(tmp_path):
    table = pyarrow.table({"Question": ["p", "q", "r"], "Answer": [25, None, -3]})
    parquet.write_table(table, tmp_path / "a.parquet")
    rows = File(path=str(tmp_path / "a.parquet")).load()
    assert [row.answer for row in rows.kept] == ["25", "-3"]
    assert rows.dropped == {"no_answer": 1}


def test_a_flattened_parquet_file(tmp_path):
    table = pyarrow.table({"prompt": ["p"], "reward_model.ground_truth": [3]})
    parquet.write_table(table, tmp_path / "a.parquet")
    assert File(path=str(tmp_path / "a.parquet")).load().kept[0].answer == "3"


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


def test_each_file_of_a_folder_is_read_by_its_own_columns(tmp_path, caplog):
    files = {
        "gsm8k.jsonl": json.dumps({"question": "p", "answer": "1+1=<<1+1=2>>2\n#### 2"}),
        "numina.csv": "problem,solution\nq,\nr,So \\boxed{007}.\n",
        "numina.jsonl": json.dumps({"problem": "s", "solution": r"\boxed{3}"}),
        "notes.json": '{"first": {"by": "me"}, "second": {"by": "you"}}',
    }
    tmp_path /= "sets [2]"
    rows = File(path=save_files(tmp_path, files)).load()
    found = [(row.id, row.problem, row.answer) for row in rows.kept]
    assert found == [("0", "p", "2"), ("2", "r", "007"), ("3", "s", "3")]
    assert "numina.csv, line 2" in caplog.text
    save_files(tmp_path, {"more.jsonl": '{"Frage": "p", "Antwort": 1}\n' * 2})
    with pytest.raises(RredcotError, match=r"more\.jsonl has no problem.*dataset\.columns"):
        File(path=str(tmp_path)).load()


def test_a_file_in_no_split_is_not_lost_in_silence(tmp_path):
    path = save_files(tmp_path, {"train.jsonl": JSONL, "more.jsonl": JSONL})
    with pytest.raises(RredcotError, match=r"more\.jsonl is in no split.*dataset\.split=train"):
        File(path=path).load()
    assert File(path=path, split="train").load().kept == ROWS


@pytest.mark.parametrize("name", ["train.jsonl", "."])
def test_a_slice_of_a_split(tmp_path, name):
    text = "".join(json.dumps({"problem": "p", "answer": n}) + "\n" for n in range(20))
    save_files(tmp_path, {"train.jsonl": text})

    def answers(split):
        return [int(row.answer) for row in File(path=str(tmp_path / name), split=split).load().kept]

    assert (answers("train[:95%]"), answers("train[95%:]")) == (list(range(19)), [19])
    assert (answers("train[2:4]"), answers("train[-1:]")) == ([2, 3], [19])
    with pytest.raises(RredcotError, match=r"slice \[half\]"):
        answers("train[half]")


def test_the_splits_of_a_folder(tmp_path):
    path = save_files(tmp_path, {"train.jsonl": JSONL, "test.csv": "problem,answer\nq,1\n"})
    assert File(path=path, split="train").load().kept == ROWS
    with pytest.raises(RredcotError, match="splits train, test"):
        File(path=path).load()
    (tmp_path / "empty").mkdir()
    with pytest.raises(RredcotError, match=r"empty.*(no rows|cannot be read)"):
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
    parquet.write_table(
        pyarrow.table({"prompt": ["p"], "reward_model": truths}), tmp_path / "a.parquet"
    )
    assert File(path=str(tmp_path / "a.parquet")).load().kept[0].answer == "0.1, 3.0"


def test_a_workbook_gives_what_was_typed(tmp_path):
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
    with pytest.raises(RredcotError, match=r"sheets Sheet, Week 1, Week 2.*dataset.split"):
        File(path=path).load()
    assert File(path=path, split="Week 2").load().kept == rows.kept


def test_a_workbooks_scripts_errors_and_far_cells(tmp_path):
    book = openpyxl.Workbook()
    cubed = CellRichText("2", TextBlock(InlineFont(vertAlign="superscript"), "3"))
    header = ["problem", "answer", "set on"]
    for row in header, [cubed, 8, datetime.date(2024, 1, 2)], ["#REF!", 1], ["a_x000D_\nb", cubed]:
        book.active.append(row)
    book.active["XFD1048576"].font = Font(bold=True)
    book.save(tmp_path / "a.xlsx")
    rows = File(path=str(tmp_path / "a.xlsx")).load()
    assert [(row.problem, row.answer) for row in rows.kept] == [("2^{3}", "8"), ("a\nb", "2^{3}")]
    assert (rows.dropped, rows.kept[0].extra) == ({"error_cell": 1}, {"set on": "2024-01-02"})


def test_a_heading_over_two_rows_is_no_row(tmp_path):
    book = openpyxl.Workbook()
    for row in ["problem", "answer", "source"], [None, None, "book"], ["q", 1, "b"]:
        book.active.append(row)
    book.active.merge_cells("A1:A2")
    book.active.merge_cells("B1:B2")
    book.save(tmp_path / "a.xlsx")
    assert [row.problem for row in File(path=str(tmp_path / "a.xlsx")).load().kept] == ["q"]
