"""Which text is a formula, and what it becomes."""

import json
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rredcot.report.latex import find_formulas, find_in_answer
from rredcot.report.mathml import to_mathml


def tags(tree):
    if isinstance(tree, list) and tree[0] not in ("mi", "mn", "mo", "mtext"):
        return [tree[0], *(tag for child in tree[1:] for tag in tags(child))]
    return []


def drawn(latex):
    return json.dumps(to_mathml(latex, display=True), ensure_ascii=False)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (r"So \(a\), $b$ and $ c + 1 $.", [("a", False), ("b", False), ("c + 1", False)]),
        ("\\[\na\n\\]\n$$\nb\n$$", [("a", True), ("b", True)]),
        (r"It is \boxed{\frac{1}{2}}.", [(r"\boxed{\frac{1}{2}}", False)]),
        (r"\begin{cases}a\end{cases}", [(r"\begin{cases}a\end{cases}", True)]),
        (r"\[ a \\[2pt] b \]", [(r"a \\[2pt] b", True)]),
        ("It costs $5, so $x = 5$.", [("x = 5", False)]),
        (r"$\$5$, $2x$, the $n$th", [(r"\$5", False), ("2x", False), ("n", False)]),
        (r"$3 \text{ of the eggs}$", [(r"3 \text{ of the eggs}", False)]),
        ("$a$$b$", [("a", False), ("b", False)]),
        (r"Open \( and then \(x\)", [("x", False)]),
    ],
)
def test_formulas_are_found(text, expected):
    assert [(formula.latex, formula.display) for formula in find_formulas(text)] == expected


@pytest.mark.parametrize(
    "text",
    [
        "It costs $5 and $10.",
        "$5-$10, or $3+$4=$7",
        "$0.50 each, so 6*.50=$<<6*.5=3>>3",
        "$2 - $.50",
        r"$5 \times 3 = $15",
        "5$ or 10$, and 5 $ or 10 $",
        r"\$5 and \$x\$",
        "It is $5.\n\nThat is in $.",
        "Big $$ if we sell them all, so $$",
        "Use $HOME/$USER or `$a$` or\n```\n$b$\n```",
        r"Cut off at \[ x = \boxed{",
    ],
)
def test_money_code_and_unclosed_formulas_are_text(text):
    assert list(find_formulas(text)) == []


def test_an_answer_needs_no_delimiters():
    for answer in r"\frac{1}{2}", "x^2", r"\$5\text{ a day}", r"1, \boxed{2}":
        assert [formula.latex for formula in find_in_answer(answer)] == [answer]
    assert [formula.latex for formula in find_in_answer("$x^2$")] == ["x^2"]
    assert find_in_answer("42") == find_in_answer("the file my_data") == []


@pytest.mark.parametrize(
    "unit",
    [r"\(", r"\[", "$", "$1 ", "$$ a", r"\boxed{", r"\begin{align}", "`", "``` ", "\\", " \n"],
)
def test_a_model_that_repeats_itself_is_scanned_quickly(unit):
    began = time.process_time()
    for text in unit * 30_000, f"$a{unit * 30_000}b$":
        for formula in find_in_answer(text):
            assert formula.end <= len(text)
    assert time.process_time() - began < 3


def test_a_plain_formula_is_a_small_tree():
    assert to_mathml("x^2 < 1", display=False) == ["mrow", ["msup", "ix", "n2"], "o<", "n1"]


@pytest.mark.parametrize("name", ["align", "align*", "aligned", "cases", "pmatrix", "gather"])
def test_environments_are_tables_without_invented_numbers(name):
    latex = rf"\begin{{{name}}} a &= b \\[2pt] c &= d \end{{{name}}}"
    found = tags(to_mathml(latex, display=True))
    assert (found.count("mtr"), found.count("mtd")) == (2, 4)


def test_what_the_converter_gets_wrong_is_repaired():
    assert '"ix"' in drawn("20% + x")
    assert '"t$5"' in drawn(r"\text{\$5}")
    tag, base, power = to_mathml(r"\binom{4}{2}^3", display=False)
    assert (tag, tags(base), power) == ("msup", ["mrow", "mfrac"], "n3")


@pytest.mark.parametrize(
    "latex",
    [
        "",
        r"1 + \unknown{x}",
        r"\mathunknown{x}",
        r"\begin{tikzcd} a \end{tikzcd}",
        r"\frac{1}",
        r"\frac{1}{2",
        r"\left( x",
        "x^",
        "a & b",
        r"\text{a {b} c}",
        r"\begin{matrix} a & b \\ lost & \end{matrix}",
        r"\phantom{hidden}",
        r"\href{page.html}{x}",
        r"\style{position:fixed}{x}",
        r"\class{segment}{x}",
        r"\color{white} x",
        r"\rule{999em}{999em}",
        r"\kern{999em} x",
        r"\unicode{x202e}",
        r"\text{&#x202e;}",
        r"\def\a{\a\a}\a",
        r"\newcommand{\a}{xx}\a",
        "{" * 500 + "x" + "}" * 500,
        r"\sqrt" * 700 + " x",
        "x+" * 5000,
    ],
    ids=lambda latex: latex[:30],
)
def test_what_cannot_be_drawn_whole_and_safely_is_refused(latex):
    assert to_mathml(latex, display=True) is None


PIECES = r"x 1 { } ^ _ & \\ $ $$ \( \) \[ \] \frac \boxed \text \left( \right) \sqrt % ' \not <"


@given(st.lists(st.sampled_from([*PIECES.split(), " ", "\n", r"\begin{cases}", r"\end{cases}"])))
def test_any_text_gives_formulas_in_order_and_never_an_error(pieces):
    text, done = "".join(pieces), 0
    for start, end, latex, _ in find_formulas(text):
        assert done <= start < end <= len(text)
        assert latex in text[start:end]
        done = end
    assert "\\\\" not in drawn(text)
