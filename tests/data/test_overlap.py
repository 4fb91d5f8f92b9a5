"""A benchmark's questions are never trained on, unless the benchmark is the training set."""

import pytest

from rredcot.data.overlap import Benchmark
from rredcot.data.rows import Row
from rredcot.files import read_jsonl, write_jsonl
from rredcot.models.prompt import Prompt
from tests.cli.commands import summary

QUESTION = r"Ann has 1, 2 or 3 cats. Find  $\dfrac{1}{2} + 1.5$."
DAPO = (
    "Solve the following math problem step by step. The last line of your response should be of "
    "the form Answer: $Answer (without quotes) where $Answer is the answer to the problem.\n\n%s"
    '\n\nRemember to put your answer on its own line after "Answer:".'
)


def is_copy(training, tested):
    return Benchmark([Row("q", tested, "2")]).copied_by(Row("t", training, "2.0")) == ["q"]


@pytest.mark.parametrize(
    "copy",
    [
        "ann has 1,2 or 3\ncats.find \\(\\frac{1}{2}+1.5\\)",
        f"Be brief! {QUESTION.upper()} Round to 2 places.",
        f"Question: {QUESTION[:-1]} Please reason step by step.",
        DAPO % QUESTION,
    ],
)
def test_copies_are_found_in_both_directions(copy):
    assert is_copy(copy, QUESTION)
    assert is_copy(QUESTION, copy)


def test_each_side_may_have_its_own_instruction():
    assert is_copy(DAPO % QUESTION, QUESTION + " Let's think step by step.")


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (QUESTION, QUESTION.replace("1.5", "15")),
        (QUESTION, QUESTION.replace("1, 2", "12")),
        (QUESTION, QUESTION.replace("cats", "dogs")),
        ("What is 2 + 2?", "What is 2 + 22?"),
        ("2 + 2", "1 + 2 + 2"),
        (DAPO % "Halve 8.", DAPO % "Halve 6."),
    ],
)
def test_other_questions_are_no_copies(one, other):
    assert not is_copy(one, other)
    assert not is_copy(other, one)


def test_a_question_is_the_same_after_worked_examples():
    turns = {"role": "system", "content": "s"}, {"role": "user", "content": "2+2?"}
    assert Benchmark([Row("q", "2+2?", "4")]).copied_by(Row("t", "…", "4", turns=turns)) == ["q"]


def test_questions_with_one_wording_are_told_apart_by_their_answers():
    benchmark = Benchmark([Row(answer, "Guess my number.", answer) for answer in "12"])
    assert [benchmark.copied_by(Row("t", "Guess my number.", n)) for n in "23"] == [["2"], []]


def test_copies_are_dropped_and_counted(cli, tmp_path, capsys):
    problems = ["Halve 8.", "HALVE  6. Be brief.", "Halve 4."]
    write_jsonl(tmp_path / "a.jsonl", [{"problem": text, "answer": 1} for text in problems])
    write_jsonl(tmp_path / "b.jsonl", [{"id": "six", "problem": "Halve 6.", "answer": 3}])
    command = "task=data", "dataset=file", "dataset.path=a.jsonl"
    run = cli(*command, "eval=file", "eval.benchmarks.file.path=b.jsonl")
    assert [row["problem"] for row in read_jsonl(run / "data.jsonl")] == problems[::2]
    assert summary(run)["dropped"] == {"in_benchmark": 1}
    assert summary(run)["overlap"] == {"file": ["six"]}
    assert "1 questions of file are training rows too" in capsys.readouterr().err

    run = cli(*command, "eval=auto", "eval.benchmarks.own=${dataset}", output="on_purpose")
    assert (summary(run)["kept"], summary(run)["overlap"]) == (3, {})
    assert "The benchmark own is the training set" in capsys.readouterr().err


def test_rows_that_differ_in_a_column_of_the_template_are_no_copies():
    def row(review):
        return Row(
            "q", "Is the review positive?", "yes", extra={"review": review, "n": len(review)}
        )

    benchmark = Benchmark([row("Loved it.")], Prompt(user="{review} {problem}"))
    assert benchmark.copied_by(row("loved  it")) == ["q"]
    assert benchmark.copied_by(row("A delight.")) == []
