"""The shapes of published sets load whole, with no mapping, and read back the same."""

import csv
import json
from pathlib import Path

import pytest

from rredcot.data.rows import as_record
from rredcot.data.sources import File
from rredcot.errors import RredcotError
from rredcot.files import write_jsonl

FORMATS = Path(__file__).parent / "formats"
EXPECTED = json.loads((FORMATS / "expected.json").read_text())
NUMBERS = ["9", "15", "17"]
LISTED = "q\n\nA. 9\nB. 15\nC. 17"


def chat(*turns):
    return [{"role": r, "content": text} for r, text in zip(turns[::2], turns[1::2], strict=True)]


@pytest.fixture
def read(tmp_path):
    def read(source, answers=True):
        rows = source.load(answers=answers)
        write_jsonl(tmp_path / "data.jsonl", map(as_record, rows.kept))
        again = File(path=str(tmp_path / "data.jsonl")).load(answers=answers)
        assert again.kept == rows.kept
        assert again.about["fingerprint"] == rows.about["fingerprint"]
        return rows

    return read


@pytest.fixture
def load(tmp_path, read):
    def load(*records, answers=True, **options):
        write_jsonl(tmp_path / "rows.jsonl", records)
        return read(File(path=str(tmp_path / "rows.jsonl"), **options), answers)

    return load


@pytest.mark.parametrize("name", EXPECTED)
def test_sample_files(read, name):
    rows = read(File(path=str(FORMATS / name), decimal_comma="thousands" in name or None))
    assert not rows.dropped
    assert len({row.problem for row in rows.kept}) == len(EXPECTED[name])
    for row, wanted in zip(rows.kept, EXPECTED[name], strict=False):
        assert row.answer == wanted["answer"]
        assert all(text in row.problem for text in wanted.get("problem_contains", ()))
        assert "solution" not in wanted or row.solutions == (wanted["solution"],)


def test_deep_nesting_names_its_line():
    with pytest.raises(RredcotError, match=r"line 2: .*nested"):
        File(path=str(FORMATS / "nested_900.jsonl")).load()


@pytest.mark.parametrize(
    "record",
    [
        {"choices": {"text": NUMBERS, "label": [*"ABC"]}, "answerKey": "C"},
        {"choices": {"text": NUMBERS, "label": [*"123"]}, "answerKey": "3"},
        {
            "question": {
                "stem": "q",
                "choices": [{"text": t, "label": n} for t, n in zip(NUMBERS, "ABC", strict=True)],
            },
            "answerKey": "C",
        },
        {"options": ["A)9", "B)15", "C)17"], "rationale": "Try each.\nAnswer: C", "correct": "C"},
        {"options": ["(A)9", "(B)15", "(C)17"], "label": "C", "passage": None},
        {"options": "a ) 9 , b ) 15 , c ) 17", "correct": "c"},
        {"options": "['9' '15'\n '17']", "answer": "(C)"},
        {"options": "9; 15; 17", "answer": "C) 17"},
        {"options": NUMBERS, "answer": "C", "answer_index": 2},
        {"options": dict(zip("ABC", NUMBERS, strict=True)), "answer": "17", "answer_idx": "C"},
        {"options": "[9 15 17]", "answer": "C"},
        {"options": dict(zip("123", NUMBERS, strict=True)), "answer": "C"},
        {"options": NUMBERS, "answer": 3},
        {"options": NUMBERS, "solution": r"So \boxed{17}."},
        {"A": 9, "B": 15, "C": 17, "D": None, "answer": "C"},
        {"Option A": 9, "Option B": 15, "Option C": 17, "Correct Option": "Option C"},
        {"opa": 9, "opb": 15, "opc": 17, "cop": 3},
        {"option1": 9, "option2": 15, "option3": 17, "answer": "3"},
        {"question": LISTED, "choices": NUMBERS, "answer": "C"},
    ],
)
def test_options_reach_the_problem(load, record):
    (row,) = load({"question": "q"} | record).kept
    assert (row.problem, row.answer) == (LISTED, "C")


def test_an_index_is_read_by_the_whole_table_or_asked_about(load):
    def answers(*given, choices=NUMBERS, **options):
        records = ({"question": "q", "choices": choices, "answer": answer} for answer in given)
        return [row.answer for row in load(*records, **options).kept]

    assert answers(1, 0, 7) == ["B", "A"]
    assert answers(1, 3, [1, 2]) == ["A", "C", "A, B"]
    assert answers(1, 2, answer_form="from_1") == ["A", "B"]
    with pytest.raises(RredcotError, match="answer_form to from_0 or from_1"):
        answers(1, 2)
    with pytest.raises(RredcotError, match="answer_form to text or from_0"):
        answers(0, choices=[2, 1, 0])
    with pytest.raises(RredcotError, match="answer_form to label or text or from_0 or from_1"):
        answers(0, 3)


def test_a_separator_inside_brackets_is_part_of_an_option(load):
    (row,) = load({"question": "q", "options": "(1, 2), f(3; 4), [5, 6)", "answer": "B"}).kept
    assert row.problem == "q\n\nA. (1, 2)\nB. f(3; 4)\nC. [5, 6)"


def test_options_that_differ_only_in_case(load):
    records = ({"question": "q", "choices": ["$AA$", "$Aa$"], "answer": a} for a in ("$Aa$", "AA"))
    assert [row.answer for row in load(*records).kept] == ["B", "A"]


def test_right_and_wrong_answers_are_mixed(load):
    wrong = {f"Incorrect Answer {n}": f"wrong {n}" for n in (1, 2, 3)}
    rows = load(*({"Question": f"q{n}", "Correct Answer": "right\n"} | wrong for n in range(20)))
    assert {row.answer for row in rows.kept} == {*"ABCD"}
    assert all(f"{row.answer}. right" in row.problem for row in rows.kept)
    assert all(row.problem.count("wrong") == 3 for row in rows.kept)


@pytest.mark.parametrize(
    ("record", "columns", "problem"),
    [
        ({"question": "q", "passage": "p"}, None, "p\n\nq"),
        ({"question": "q", "context": ["a", "b"]}, None, "a\nb\n\nq"),
        ({"question": "q", "context": {"title": ["t"]}}, None, '{"title": ["t"]}\n\nq'),
        ({"question": "q", "table": "x | y", "pre_text": "p"}, None, "p\n\nx | y\n\nq"),
        ({"question": "q", "Table": [["x", 1]]}, None, '[["x", 1]]\n\nq'),
        ({"instruction": "Double 2", "input": "2"}, None, "Double 2\n\n2"),
        ({"instruction": "i", "input": "<noinput>"}, None, "i"),
        ({"question": "q", "a": 3, "b": 4, "code": "A-1", "hint": "Add them."}, None, "q"),
        ({"question": "q", "a": 3, "b": 4, "label": 1}, None, "q"),
        ({"question": "q?", "text": "q? It is 7."}, None, "q?"),
        ({"x": "x", "y": [1, 2]}, ["y", "x"], "[1, 2]\n\nx"),
        ({"question": "q", "context": "c", "code": "f(x) = 1"}, "question", "q"),
        ({"question": "q", "options": NUMBERS}, ["question"], "q"),
        ({"question": "q", "options": {"seed": 1}}, None, "q"),
        ({"problem": "q", "prompt": chat("system", "s", "user", "q")}, None, "q"),
        ({"prompt": chat("user", "q", "assistant", "<think>")}, None, "q"),
    ],
)
def test_the_parts_of_a_problem(load, record, columns, problem):
    rows = load(record | {"answer": 7}, columns={"problem": columns})
    assert [(row.problem, row.answer) for row in rows.kept] == [(problem, "7")]
    assert not rows.about["unclear"]


@pytest.mark.parametrize(
    "stated",
    [
        lambda answer: {"reward_model": {"ground_truth": answer}, "extra_info": {"answer": "x"}},
        lambda answer: {"reward_model.ground_truth": answer},
        lambda answer: {"metadata": json.dumps({"answer": answer})},
        lambda answer: {"golden_answer": answer},
        lambda answer: {"label": answer},
    ],
)
def test_a_stated_answer_outranks_a_box(load, stated):
    solutions = [r"\boxed{1}", r"\boxed{2.0}", r"\boxed{33}", "", "It makes five."]
    records = ({"prompt": "p", "solution": s} | stated(n) for n, s in enumerate(solutions, 1))
    assert [row.answer for row in load(*records).kept] == [*"12345"]


def test_rows_of_two_layouts_in_one_file(load):
    rows = load({"question": "p", "answer": "#### 1"}, {"problem": "q", "solution": r"\boxed{2}"})
    assert [row.answer for row in rows.kept] == ["1", "2"]


CALL = {"name": "times", "arguments": {"a": 17}}


@pytest.mark.parametrize(
    ("call", "result"),
    [
        ({"from": "function_call", "value": json.dumps(CALL)}, {"from": "observation", "value": 3}),
        ({"from": "function_call", "value": json.dumps([CALL])}, {"from": "tool", "value": "3"}),
        ({"role": "assistant", "function_call": CALL}, {"role": "function", "content": "3"}),
        (
            {"role": "assistant", "content": None, "tool_calls": json.dumps([{"function": CALL}])},
            {"role": "tool", "content": [{"type": "text", "value": "3"}]},
        ),
    ],
)
def test_every_way_of_calling_a_tool_gives_one_transcript(load, call, result):
    (row,) = load({"messages": [*chat("user", "q"), call, result, *chat("gpt", r"\boxed{3}")]}).kept
    assert row.answer == "3"
    assert row.solutions[0].messages == (
        {
            "role": "assistant",
            "content": "",
            "tool_calls": [{"type": "function", "function": CALL}],
        },
        *chat("tool", "3", "assistant", r"\boxed{3}"),
    )


@pytest.mark.parametrize(
    "fields",
    [
        {"reasoning_content": r"\boxed{8}? No.", "content": r"\boxed{9}"},
        {"thinking": r"\boxed{8}? No.", "content": [{"type": "output_text", "text": r"\boxed{9}"}]},
    ],
)
def test_a_replys_reasoning_is_kept_and_gives_no_gold(load, fields):
    (row,) = load({"messages": [*chat("user", "q"), {"role": "assistant"} | fields]}).kept
    assert (row.answer, row.solutions) == (
        "9",
        ("<think>\n\\boxed{8}? No.\n</think>\n\n\\boxed{9}",),
    )


def test_a_chat_is_kept_whole(load, tmp_path):
    turns = chat("system", "s", "user", "1+1?", "assistant", r"\boxed{2}", "user", "2+2?")
    parts = {"role": "user", "content": [{"type": "text", "text": "2+2?"}]}
    (row,) = load({"messages": [*turns[:3], parts, *chat("assistant", r"\boxed{4}")]}).kept
    assert (row.turns, row.answer) == (tuple(turns), "4")
    # An example's answer is not the row's.
    with pytest.raises(RredcotError, match="no answer column"):
        load({"messages": turns})
    with (tmp_path / "pandas.csv").open("w") as file:
        csv.writer(file).writerows(
            [["", "prompt", "reward_model"], [0, turns, {"ground_truth": 4}]]
        )
    (row,) = File(path=str(tmp_path / "pandas.csv")).load().kept
    assert (row.turns, row.answer) == (tuple(turns), "4")
    (row,) = load({"system": "s", "conversations": [{"from": "human", "value": "q"}], "gt": 1}).kept
    assert row.turns == tuple(chat("system", "s", "user", "q"))


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ({"prompt": chat("user", [{"type": "image"}])}, "not text.*image"),
        ({"prompt": "<image>q", "images": [{"bytes": None, "path": "a.png"}]}, "'images' holds"),
        ({"question": "q", "image_1": "figures/1.jpg"}, "'image_1' holds"),
        ({"prompt": chat("narrator", "q")}, "role 'narrator'"),
        ({"problem": "a", "question": "b"}, "problem.*question.* differ"),
    ],
)
def test_refused_rows_name_their_line(load, record, message):
    with pytest.raises(RredcotError, match=f"line 1: .*{message}"):
        load(record | {"answer": 1})


@pytest.mark.parametrize(
    ("record", "answer", "others"),
    [
        ({"answer": "[1, 2]"}, "[1, 2]", ()),
        ({"answer": "['1', '2']"}, "1, 2", ()),
        ({"answer": "5 (million)"}, "5 (million)", ()),
        ({"answer": "Add them up.\nThe answer is: 12"}, "12", ()),
        ({"response": "2*3=6\n#### 6\nThe answer is: 6"}, "6", ()),
        ({"output": "12"}, "12", ()),
        ({"solution": r"So \boxed{3}.", "label": "algebra"}, "3", ()),
        ({"metadata": {"answer": 3}}, "3", ()),
        ({"label": "3", "response": "4", "is_correct": False}, "3", ()),
        ({"answer": "1/2", "accepted_answers": ["$0.5$", "1/2"]}, "1/2", ("0.5",)),
        ({"answer_aliases": ["a", "b"]}, "a", ("b",)),
        ({"answer": "17", "choices": NUMBERS}, "C", ("17",)),
    ],
)
def test_where_the_answer_comes_from(load, record, answer, others):
    (row,) = load({"problem": "p"} | record).kept
    assert (row.answer, row.other_answers) == (answer, others)


def test_an_unreadable_chat_is_not_taken_for_a_missing_answer(load):
    with pytest.raises(RredcotError, match="role 'me'"):
        load({"messages": chat("me", "q", "you", "1")})


def test_a_completion_is_not_judged_by_itself(load, tmp_path):
    with pytest.raises(RredcotError, match="no answer column"):
        load({"prompt": "p", "completion": r"\boxed{1}", "label": False})
    assert load({"prompt": "p", "completion": r"\boxed{1}"}).kept[0].completion is None
    with pytest.raises(RredcotError, match="no answer column"):
        File(path=str(tmp_path / "rows.jsonl")).every_row()


def test_rows_for_an_own_reward_need_no_answer(load):
    records = [
        {"prompt": "Prove that f ends.", "tests": ["assert f()"], "image": "python:3.11"},
        {"prompt": "p", "solution": r"\boxed{1}, but then \boxed{2}"},
        {"prompt": "", "tests": []},
    ]
    rows = load(*records, answers=False)
    assert ([row.answer for row in rows.kept], rows.dropped) == (["", ""], {"no_problem": 1})
    assert rows.kept[0].extra["tests"] == ["assert f()"]
    (row,) = load({"prompt": "p", "solution": "f = 1"}, answers=False).kept
    assert (row.answer, row.solutions) == ("", ("f = 1",))
    with pytest.raises(RredcotError, match="reward=custom"):
        load(records[0])


def test_the_fingerprint_follows_the_usable_content_alone(load, tmp_path):
    records = [{"problem": f"p{n}", "answer": n, "level": 1} for n in range(9)]
    about = load(*records).about
    assert (about["columns"], about["left_out"]) == (
        {"problem": ["problem"], "answer": ["answer"]},
        ["level"],
    )
    moved = (tmp_path / "rows.jsonl").rename(tmp_path / "moved.jsonl")
    assert File(path=str(moved)).load(need=2, seed=5).about == about
    assert load(*records, {"problem": "no answer"}).about == about
    for change in {"answer": 0}, {"level": 2}, {"problem": "new"}:
        changed = load(*records[:-1], records[-1] | change)
        assert changed.about["fingerprint"] != about["fingerprint"]
