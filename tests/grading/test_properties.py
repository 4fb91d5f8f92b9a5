"""Seeded properties: notation is harmless, and a hedge or a change of value never is."""

import random
from fractions import Fraction

import pytest

from rredcot.grading.extract import extract_answer

DRAWS = 300
WIDE = {ord(digit): ord(digit) + 0xFEE0 for digit in "0123456789"}

STYLES = ["@", r"\mathbf{@}", r"\color{blue}{@}", r"\displaystyle @", r"\left(@\right)", r"\,@\;"]
DRESS = ["@", "x = @", r"k_{\min} = @", r"@\text{ cm}^2", r"@ \text{ green pens}", r"\$@"]
BOXES = [r"\boxed{@}", r"So we get $\boxed{@}$.", "Thus\n\\[\n\\boxed{@}\n\\]\nas claimed."]
STATEMENTS = ["The answer is $@$.", "**Answer:** \\(@\\)", "# Answer\n\n$@$", "答案是$@$。"]
# `@` is the right answer and `#` another.
SPOILERS = [
    *["@ or #", "# or @", "@, #", "#, @", "either @ or #", "@ or maybe #", "@ (or #)", "@ and #"],
    *["not @", "never @", "anything but @", "@ is wrong", "maybe @", "probably not @", "@?"],
    *["at least @", "less than @", "@ or more", "@ at most", "between @ and #", "@ to #"],
    *["negative @", "twice @", "half of @", "the square root of @", "@ squared", "@ million"],
    *["@ dozen", "@ tenths", "@ factorial", "@ plus #", "@ + #", "# - @", "@ divided by #"],
]


def spellings(value):
    top, bottom = value.numerator, value.denominator
    ways = [rf"\frac{{{top}}}{{{bottom}}}", rf"\dfrac{{{3 * top}}}{{{3 * bottom}}}"]
    if bottom == 1:
        grouped = [f"{top:,}".replace(",", mark) for mark in ("{,}", r",\!", r"\,", " ")]
        return [*ways, *grouped, f"{top}.00", str(top).translate(WIDE)]
    return [*ways, f"{top}/{bottom}", str(top / bottom)]


def values(draw):
    """Return a value, and a spelling of it and of another. None is its own square or half."""
    value = Fraction(draw.randrange(17, 10**5), draw.choice([1, 1, 2, 5, 8]))
    return str(value), draw.choice(spellings(value)), draw.choice(spellings(value + 1))


def within(frame, text):
    return frame.replace("@", text)


def test_no_harmless_notation_is_rejected(grader):
    draw = random.Random(0)
    for _ in range(DRAWS):
        gold, right, _ = values(draw)
        text = within(draw.choice(DRESS), within(draw.choice(STYLES), right))
        reply = within(draw.choice(BOXES + STATEMENTS), text)
        assert grader.grade(reply, gold).correct, reply


@pytest.mark.parametrize("place", ["in the box", "in a statement"])
def test_no_hedge_negation_or_change_of_value_is_accepted(grader, place):
    draw = random.Random(place)
    for spoiler in SPOILERS * 3:
        gold, right, other = values(draw)
        if place == "in the box":
            text = rf"\text{{{spoiler}}}".replace("@", r"}@\text{").replace("#", r"}#\text{")
            reply = within(draw.choice(BOXES), within(text.replace("#", other), right))
        else:
            text = within(spoiler.replace("#", f"${other}$"), f"${right}$")
            reply = f"The answer is {text}."
        assert not grader.grade(reply, gold).correct, reply


def test_no_list_of_options_is_accepted(grader):
    draw = random.Random(0)
    for _ in range(DRAWS):
        letters = draw.sample("ABCDE", draw.randint(2, 5))
        shape = draw.choice(["@", "(@)", "@)", "@.", r"\text{(@)}", "(@) 7", r"\boxed{@}"])
        joint = draw.choice([", ", " ", " or ", " and ", "/", "; ", r"\quad "])
        text = joint.join(within(shape, letter) for letter in letters)
        reply = within(draw.choice(BOXES + STATEMENTS), text)
        assert not any(grader.grade(reply, gold).correct for gold in letters), reply


def formula(draw, depth):
    """Return LaTeX, and its value by Python's own arithmetic."""
    if not depth:
        number = draw.randint(1, 12)
        return str(number), Fraction(number)
    (a, x), (b, y) = formula(draw, depth - 1), formula(draw, draw.randrange(depth))
    ways = [(f"{a} + {b}", x + y), (f"{a} - ({b})", x - y), (f"({a})({b})", x * y)]
    ways += [(f"3({a})", 3 * x), (f"({a})^2", x**2), (rf"\left|{a}\right|", abs(x))]
    return draw.choice([*ways, (rf"\frac{{{a}}}{{{b}}}", x / y)] if y else ways)


def test_formulas_have_the_value_that_python_gives_them(grader):
    draw = random.Random(0)
    for _ in range(100):
        latex, value = formula(draw, 3)
        assert grader.equivalent(str(value), latex), latex
        assert not grader.equivalent(str(value + Fraction(1, 10**9)), latex), latex


@pytest.mark.full
@pytest.mark.parametrize(
    "piece",
    [
        " ",
        "\n",
        "(",
        "{",
        "$",
        "1",
        "1,",
        "111, ",
        "A ",
        "it is ",
        "a",
        "*",
        "#",
        r"\[",
        r"\text{",
        "or ",
        "²",
        "answer is ",
    ],
)
def test_a_flood_of_one_piece_hides_no_answer_and_gives_none(piece):
    flood = piece * (100_000 // len(piece))
    assert extract_answer(rf"{flood}. It is \boxed{{5}}. {flood}") == "5"
    assert extract_answer(rf"\boxed{{4}}. {flood}. It is \boxed{{5}}") == "5"
    assert extract_answer(f"The answer is {flood}. That is wrong.") is None
