import pytest

from rredcot.errors import RredcotError
from rredcot.grading.extract import extract_answer


@pytest.mark.parametrize(
    ("completion", "answer"),
    [
        (r"\boxed{1}. No, wait: \boxed{2}", "2"),
        (r"So \boxed{2}, that is $\boxed{2}$", "2"),
        (r"The roots are $\boxed{1}$ and $x = \boxed{2}$.", "1, 2"),
        (r"<think>\boxed{1}</think>\boxed{2}", "2"),
        (r"\boxed{2} goes in a \boxed{}", "2"),
        ("We had 9.\n**Final Answer:** 14", "14"),
        ("The answer is **-3.5**. We began with 8.", "-3.5"),
        ("Answer: She has $1,200 left.", "1,200"),
        (r"The answer is $\frac{1}{2}$, as claimed.", r"\frac{1}{2}"),
        ("### Final Answer\n\\[\nx + 1\n\\]\nDone in 3 steps.", "x + 1"),
        ("The answer is 2**10", "2**10"),
        ("3 + 4 = 7\n#### 7", "7"),
        ("<think>1</think><answer>\n8\n</answer>", "8"),
        (" 42\n", "42"),
        (r"$\pi$.", r"\pi"),
        ("", None),
        ("So far there are 12", None),
        ("The answer is not 5.", None),
        ("#### 1. Set up the equation", None),
        (r"<think>It is \boxed{2}", None),
        (r"<think>It is \boxed{2}</think>", None),
        (r"<think>a</think>\boxed{2}<think>or", None),
        (r"\boxed{1}. No: \boxed{\frac{2}{", None),
    ],
)
def test_extracts(completion, answer):
    assert extract_answer(completion) == answer


def test_prefilled_thinking_must_be_closed():
    assert extract_answer(r"It is \boxed{2}", thinking_open=True) is None
    assert extract_answer(r"Hm.</think>It is \boxed{2}", thinking_open=True) == "2"


@pytest.mark.parametrize(
    ("completion", "strict", "lenient"),
    [
        ("From 3 boxes she has 1,200 pens.", None, "1,200"),
        ("It falls from 3 to -2.5.", None, "-2.5"),
        ("See pages 3-4", None, "4"),
        ("The answer is at least 5.", None, "5"),
        (r"<think>Perhaps \boxed{2}, since 7", None, "2"),
        (r"\boxed{2} in 3 steps", "2", "2"),
        ("<think>1</think>No idea.", None, None),
    ],
)
def test_lenient_settles_for_the_last_box_or_number(grader, completion, strict, lenient):
    assert extract_answer(completion) == strict
    assert grader.grade(completion, "0", extraction="lenient").extracted == lenient


def test_the_grader_is_strict_unless_told(grader):
    assert grader.grade("She has 12.", "12").status == "no_answer"
    assert grader.grade("She has 12.", "12", extraction="lenient").correct
    with pytest.raises(RredcotError, match="'strict' or 'lenient'"):
        grader.grade("12", "12", extraction="loose")
