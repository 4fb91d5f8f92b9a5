"""Golds that no right reply would match are dropped from training, and counted."""

from pathlib import Path

import openpyxl
import pytest

from rredcot.data.sources import File, Preset
from rredcot.errors import RredcotError
from rredcot.files import write_jsonl
from tests.data.test_sources import configured

PITFALLS = Path(__file__).parent / "numina_pitfalls.jsonl"
RANGE, VALUE = "Find the range of $a$.", "Find the value."


@pytest.fixture
def reason(tmp_path):
    def reason(problem, solution, **columns):
        path = tmp_path / "rows.jsonl"
        write_jsonl(path, [{"problem": problem, "solution": solution, **columns}])
        ((_, why),) = Preset(repo="some/set", split="train", path=str(path)).every_row()
        return why

    return reason


@pytest.mark.parametrize(
    ("problem", "solution"),
    [
        (RANGE, r"So $a \geqslant \boxed{2}$."),
        (RANGE, r"So $\boxed{-1} < a < 3$."),
        (RANGE, r"So $a \in (0, \boxed{2}]$."),
        (RANGE, r"It is $\left[\boxed{1}, +\infty\right)$."),
        (RANGE, r"It is $(-\infty, 0) \cup \boxed{(1, 2)}$."),
        (VALUE, r"So $x = -\boxed{3}$."),
        (VALUE, r"So $x = \pm \boxed{3}$."),
        (VALUE, r"It is $\frac{\boxed{3}}{4}$."),
        (VALUE, r"It is $\frac{3}{\boxed{4}}$."),
        (VALUE, r"It is $2^{\boxed{10}}$."),
        (VALUE, r"It is $\boxed{3}\sqrt{2}$."),
        (VALUE, r"It is $3\boxed{\sqrt{2}}$."),
        ("Find the line.", r"It is $y = \boxed{2}x + 1$."),
        ("Find the line.", r"It is $y = 2x + \boxed{1}$."),
        ("Find the equation of the line.", r"It is $x - y + 1 = \boxed{0}$."),
        (VALUE, r"So x = $\boxed{5}$  / 8"),
        (VALUE, r"So it is \(\boxed{5}\) + \(\sqrt{2}\)."),
        (VALUE, r"It is -$\boxed{3}$."),
        (VALUE, r"The ratio is $\boxed{3}$ : 4."),
        (VALUE, r"It is $\boxed{5}$.25 in all."),
        (VALUE, r"It is 2 \times $\boxed{10^3}$."),
        (RANGE, r"So a $\le$ $\boxed{3}$."),
        (RANGE, r"So a < -$\boxed{3}$."),
        (VALUE, r"The final answer is \( \boxed{ n = 2 } \), \( n = 4 \) and \( n = 14 \)."),
        (VALUE, r"It is \( \boxed{ (1, 11) } \) and \((11, 1)\). We are done."),
        (VALUE, r"So $x = \boxed{1}$ or $x = -\frac{1}{2}$."),
        (VALUE, r"So $x = 1$ or $x = \boxed{2}$."),
        (VALUE, r"The roots are $1$, $2$, and $\boxed{3}$."),
        ("Find the point.", r"It is $(\boxed{1}, \boxed{2})$."),
    ],
)
def test_a_piece_of_the_answer(reason, problem, solution):
    assert reason(problem, solution) == "piece_of_answer"


@pytest.mark.parametrize(
    ("problem", "solution"),
    [
        (r"What is $a_1$? Show that $a_n \leq \frac{3}{2}$.", r"$\boxed{a_n \le \dfrac32}$"),
        (r"Find $b$, and prove that $AB \perp CD$.", r"Thus $\boxed{AB \perp CD}$."),
        (r"Is it true that $a^2 + b^2 \ge 2ab$?", r"Yes: $\boxed{a^2 + b^2 \ge 2ab}$."),
        (r"For $x < 0$, $f(x) = \boxed{-x^2}$.", r"It is $\boxed{-x^2}$."),
        (r"Find $k$, and prove that $T_n < 2$.", r"So $T_n < \boxed{2}$."),
    ],
)
def test_a_repeat_of_the_question(reason, problem, solution):
    assert reason(problem, solution) == "repeats_question"


@pytest.mark.parametrize(
    "problem",
    [
        "Given f. (1) Find f(1); (2) find f(2).",
        "Given f.\n$(1)$ Find $a$;\n$(2)$ If $a$ is as in $(1)$, what is $b$?",
        "Given f.\n(Ⅰ) Find a;\n(Ⅱ) Find b.",  # noqa: RUF001
        "Given f.\n(I) Find a;\n(II) Prove that b is odd;\n(III) Find b.",
        "Given f.\n1. Find a.\n2. Find b.",
        "Given f.\na) How many roots has it?\nb) How many poles?",
        "Given f.\n(A) Find its roots.\n(B) Find its poles.",
        "Given f, find:\n(i) the roots;\n(ii) the poles.",
        "Calculate:<br/>$(1)2+2$;<br/>$(2)3+4$.",
        "Solve the following equations:\n(1) $x=1$\n(2) $2x=14$",
        r"The mean is \_\_\_\_, and the median is \_\_\_\_.",
        "(1) Find a. (2) Prove that f is odd.",
    ],
)
def test_one_box_for_several_parts(reason, problem):
    assert reason(problem, r"(1) It is 4. (2) It is $\boxed{7}$.") == "several_parts"


@pytest.mark.parametrize(
    ("problem", "solution"),
    [
        ("Find the least $a$.", r"So $a \ge \boxed{2}$."),
        ("Find the coefficient of $x$.", r"It is $x^2 + \boxed{6}x + 9$."),
        (r"The area is $k\pi$. Find $k$.", r"It is $\boxed{4}\pi$."),
        (VALUE, r"It is $\boxed{3}$. Check: $\boxed{3} + 2 = 5$."),
        (VALUE, r"So $x + y = 1 + 2 = \boxed{3}$."),
        ("Find $x + y$.", r"So $x + y = \boxed{3}$."),
        (VALUE, r"It is $\equiv \boxed{3} \pmod 7$."),
        (VALUE, r"It is $\boxed{30}^\circ$, or $\$\boxed{30}$ (a guess)."),
        (VALUE, "The result:\n- \\boxed{3}"),
        (VALUE, r"It is \( \boxed{3} \), as (we saw)."),
        (VALUE, r"It is \[ x = \boxed{3}, \] as we saw."),
        (VALUE, r"It is $+\boxed{3} / \mathrm{cm}^3$."),
        (VALUE, r"It is $\boxed{0.5}$ or $\frac{1}{2}$."),
        (VALUE, r"It is $\boxed{3}$, and 2 others fail."),
        (VALUE, r"It is $\boxed{3}$ - the least of them."),
        (VALUE, r"So $b = 7$ and $a = \boxed{41}$."),
        (VALUE, r"So $2y = 4$, or $y = \boxed{2}$."),
        ("The axis is $x=1$. Find the zero.", r"$\boxed{x=1}$"),
        (r"Which holds, $a^2 + b^2 < ab$ or $a^2 + b^2 > ab$?", r"$\boxed{a^2 + b^2 > ab}$"),
        ("Prove that $a_n + 1$ is geometric, and find $a_1$.", r"$\boxed{1}$"),
        ("(1) Prove that f is odd. (2) Find f(3).", r"(1) Clear. (2) $\boxed{7}$"),
        ("(1) Find f(3). (2) Prove that f is odd.", r"(1) $\boxed{7}$ (2) Clear."),
        ("(1) Find a. (2) Find b.", r"$\boxed{a = 1; b = 2}$"),
        ("(1) Find a. (2) Find b.", r"$\boxed{1}$ and $\boxed{2}$"),
        ("f has (1) period 2; (2) a zero at 1. Find f(3).", r"$\boxed{0}$"),
        ("Find all f with these properties: (i) f is odd; (ii) f is even.", r"$\boxed{0}$"),
        ("Solve the system of equations:\n(1) $x=y$\n(2) $y=1$", r"$\boxed{(1, 1)}$"),
        ("If f(1) = 2, what is f(2)? Find f(2) exactly.", r"$\boxed{4}$"),
        (r"The ratio is \_\_\_ : \_\_\_.", r"$\boxed{1:2}$"),
    ],
)
def test_good_rows_stay(reason, problem, solution):
    assert reason(problem, solution) is None


def test_a_stated_answer_is_judged_by_itself(reason):
    assert reason(RANGE, r"So $a > \boxed{2}$.", answer="a > 2") is None
    assert reason(RANGE, r"So $a > \boxed{2}$.", answer="2") == "piece_of_answer"


def test_a_local_copy_is_still_the_preset():
    rows = configured("numina", path=str(PITFALLS)).load()
    assert [row.answers for row in rows.kept] == [("B", "9")]
    assert rows.dropped == {"piece_of_answer": 2, "repeats_question": 1}


def test_a_users_own_rows_are_dropped_from_training_only(caplog):
    source = File(path=str(PITFALLS))
    rows = source.load()
    assert (len(rows.kept), rows.dropped) == (1, {"piece_of_answer": 2, "repeats_question": 1})
    assert "line 3" in caplog.text
    assert len(source.load(keep_doubtful=True).kept) == 4
    assert [why for _, why in source.every_row()] == [None] * 4


def test_a_gold_that_is_none_of_the_options(reason):
    assert reason("How many? A: 14 B: 9 C: 7", r"$\boxed{11}$") == "matches_no_option"
    assert reason("How many hold?\n(A) 2 is odd\n(B) 3 is odd", r"$\boxed{1}$") is None


BENCHMARKS = {
    **{name: f"{name}.jsonl" for name in ("aime24", "aime25", "amc23", "minerva", "olympiadbench")},
    **{"aime26": "aime25.jsonl", "math500": "math500.json", "gsm8k_test": "gsm8k.jsonl"},
}


@pytest.mark.parametrize("name", BENCHMARKS)
def test_a_benchmark_is_never_reviewed(name):
    assert len(configured(name, path=str(PITFALLS)).load().kept) == 3


@pytest.mark.parametrize("name", BENCHMARKS)
def test_published_benchmarks_keep_their_rows_and_golds(public_data, name):
    path = str(public_data / "benchmarks" / BENCHMARKS[name])
    preset = configured(name, path=path)
    rows = preset.load()
    assert not rows.dropped
    as_file = File(path=path).load()
    assert [row.answer for row in as_file.kept] == [row.answer for row in rows.kept]


@pytest.fixture
def workbook(tmp_path):
    def workbook(*rows):
        book = openpyxl.Workbook()
        for row in ("id", "problem", "answer"), *rows:
            book.active.append(row)
        book.save(tmp_path / "rows.xlsx")
        return str(tmp_path / "rows.xlsx")

    return workbook


def test_a_decimal_comma_in_a_workbook_is_named(workbook):
    path = workbook((1, "A half?", 0.5), (2, "A quarter?", "0,25"))
    with pytest.raises(RredcotError, match=r"line 3: .*'0,25'.*dataset\.decimal_comma"):
        File(path=path).load()
    assert [row.answer for row in File(path=path, decimal_comma=True).load().kept] == [
        "0.5",
        "0.25",
    ]


def test_a_total_row_is_left_out_and_counted(workbook, tmp_path):
    path = workbook(("sum", "Add 1 and 2.", 3), (None, "Subtotal:", 3), ("Total", 1, 3))
    rows = File(path=path).load()
    assert ([row.id for row in rows.kept], rows.dropped) == (["sum"], {"total_row": 2})
    (tmp_path / "rows.csv").write_text("problem,answer\n1+2?,3\nTOTAL,3\n")
    assert File(path=str(tmp_path / "rows.csv")).load().dropped == {"total_row": 1}


def test_a_problem_that_has_lost_its_options_keeps_the_value(reason, tmp_path):
    assert reason(VALUE, r"It is $\boxed{9}$. So the answer is $\boxed{B}$.") is None
    assert [row.answer for row in File(path=str(tmp_path / "rows.jsonl")).load().kept] == ["9"]
    assert reason(VALUE, r"It is $\boxed{9}$. So the answer is $\boxed{B: 7}$.") == "several_boxes"
