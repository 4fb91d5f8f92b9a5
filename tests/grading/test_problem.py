"""What the problem tells a verifier: the formula that is not to be copied, and the options."""

import json
import re

import pytest

from rredcot.errors import RredcotError
from rredcot.grading.grader import Grader
from rredcot.grading.options import listed_options
from rredcot.grading.rewards import OpenRs, Verifier
from rredcot.grading.verifier import BaseVerifier

# Model-labelled: a problem, its gold, right answers, and wrong ones of the same value.
WORK = [
    (
        r"Simplify $\sqrt{72}$.",
        r"6\sqrt2",
        [
            r"\sqrt{2} \cdot 6",
            r"\sqrt{72} = 6\sqrt{2}",
            r"6\sqrt2 \approx 8.49",
            r"6 \cdot 2^{1/2}",
        ],
        [
            r"\sqrt{72}",
            "72^{1/2}",
            r"3\sqrt8",
            r"\sqrt{72} + 0",
            r"x = \sqrt{72}",
            r"\sqrt{72} = x",
        ],
    ),
    (
        r"Compute $\dbinom{20}{17}$.",
        "1140",
        ["1{,}140", "1140.0", r"\binom{20}{17} = 1140"],
        [r"\binom{20}{17}", r"\binom{20}{3}", r"\frac{20!}{17!3!}", r"(B) \binom{20}{17}"],
    ),
    (
        "Factor $xy+3x+2y+6$.",
        "(x+2)(y+3)",
        ["(y+3)(2+x)"],
        ["xy+3x+2y+6", "6+2y+3x+xy", "x(y+3)+2(y+3)", r"1 \cdot (xy+2y+3x+6)"],
    ),
    ("Factor completely: x^3 - x", "x(x-1)(x+1)", ["(x+1)x(x-1)"], ["x^3-x", "x(x^2-1)"]),
    (r"Expand \((x+1)^2\).", "x^2+2x+1", ["1+2x+x^2"], ["(x+1)^2", "(1+x)(x+1)", "x(x+2)+1"]),
    ("Simplify $(5-k)+(3k-3)$.", "2k+2", ["2(k+1)"], ["(3k-3)+(5-k)", "3k-k+2"]),
    (r"Write $\frac{7}{20}$ as a decimal.", "0.35", [".350"], [r"\frac{7}{20}", "14/40"]),
    ("Write 0.75 as a fraction.", "3/4", [r"\frac34"], ["0.75", ".750", "75/100"]),
    ("Reduce 6/8.", r"\frac34", ["3/4", "0.75"], ["6/8", r"\frac{12}{16}"]),
    (r"Rationalize the denominator of $\frac{1}{\sqrt2}$.", r"\frac{\sqrt2}{2}", [], [r"1/\sqrt2"]),
    (
        r"Simplify $\frac{3}{\sqrt{27}}$.",
        r"\frac{\sqrt3}{3}",
        [r"\frac{1}{\sqrt3}"],
        [r"3/\sqrt{27}"],
    ),
    (r"Evaluate $\arccos\frac12$.", r"\frac{\pi}{3}", [r"\frac13\pi"], [r"\arccos 0.5"]),
    (r"Simplify \[\csc x \cos x.\]", r"\cot x", [r"\frac{\cos x}{\sin x}"], [r"\cos x \csc x"]),
    ("Evaluate $x^2+1$ at $x=3$.", "10", ["3^2 + 1 = 10"], ["3^2+1"]),
    (r"Evaluate $\int_2^3 \frac{dx}{x}$.", r"\ln\frac32", [r"\ln 3 - \ln 2"], []),
    ("State the answer: 812 - 37 + 5 =", "780", ["780"], ["812 - 37 + 5", "775 + 5"]),
    (r"Was ergibt $17 \cdot 23$?", "391", ["391"], [r"23 \times 17"]),
    ("Write $2x+2y=2$ in slope-intercept form.", "y=-x+1", ["y=1-x"], ["2x+2y=2"]),
    (r"The number $\frac{3+i}{1-i}$ equals what?", "1+2i", ["2i+1"], [r"\frac{i+3}{1-i}"]),
    (
        r"Write the sinusoid $\cos t + \sin t$ in the form $A\cos(t - \phi)$.",
        r"\sqrt2\cos(t - \pi/4)",
        [r"\sqrt2\cos(\frac{\pi}{4} - t)"],
        [r"\sin t + \cos t"],
    ),
    # Nothing here is set to be worked out, or the answer merely stands in the problem.
    ("How many subsets has a set of 10 things?", "1024", ["2^{10}"], []),
    ("If $a = 1000$ and $b = 24$, compute $a+b$.", "1024", ["2^{10}"], []),
    (r"What is $\sqrt{53}$ in simplest form?", r"\sqrt{53}", [r"\sqrt{53}"], []),
    (r"Heads has the chance $\frac12$. What is that of tails?", "0.5", [r"\frac12"], []),
    ("Which is larger, $2^{10}$ or $10^3$?", "1024", ["2^{10}"], []),
    (
        r"A square's side is $\frac{1}{\sqrt2}$. Find its height.",
        r"\frac{\sqrt2}{2}",
        [r"1/\sqrt2"],
        [],
    ),
]
OPTIONS = [
    (
        "Pick the prime.\nA. 15\nB. 21\nC. 23\nD. 27",
        "C",
        ["C", "23", "C: 23", "**C)** 23", r"C \quad (23)", r"23 \text{ (C)}"],
        ["D", "27", "C: 27", "D: 23", "C: 29", "C, D"],
    ),
    ("Pick the prime. (A) 15 (B) 23", "23", ["B", "23"], ["A", "A: 23"]),
    (
        "Which is in vertex form? A: $(x+1)^2-1$ B: $x^2+2x$ C: $x^2$",
        "A",
        ["A", "A: (x+1)^2-1"],
        ["x^2+2x", "(x+1)^2-1", "A: x^2+2x", "x(x+2)"],
    ),
    (r"Compute $2^5 \cdot 2^5$. A: $2^{10}$ B: $2^{25}$ C: 4", "A", ["2^{10}", "1024"], ["B"]),
    (r"How long? A: $\sqrt8$ B: 3 C: 4", r"2\sqrt2", [r"2\sqrt{2}", r"\sqrt8"], ["3"]),
    ("Which point? A: $B$ B: $C$ C: $A$", "A", ["A"], ["B", "C"]),
    ("Which organ?\nA. Liver\nB. Pancreas", "B", [r"\text{pancreas}"], [r"\text{B. Liver}"]),
]


@pytest.mark.parametrize(("problem", "gold", "right", "wrong"), WORK + OPTIONS)
def test_verdicts_with_the_problem_in_view(grader, problem, gold, right, wrong):
    verdicts = {
        given: grader.grade_row(rf"\boxed{{{given}}}", [gold], problem=problem).status
        for given in right + wrong
    }
    assert verdicts == dict.fromkeys(right, "correct") | dict.fromkeys(wrong, "wrong")


def test_a_closing_list_is_found_whatever_it_says():
    texts = {chr(ord("A") + n): f"Find box {n}?" for n in range(26)}
    lines = "".join(f"\n{letter}. {text}" for letter, text in texts.items())
    assert listed_options(f"What next?{lines}").values == texts


def test_a_drawing_lists_no_options():
    assert listed_options("Find AB. [asy] dot(A); dot(B); draw((A)--(B)--(C)); [/asy]") is None


@pytest.mark.parametrize("reward", [Verifier(), OpenRs(format_weight=0, wrong=(0, 0))])
@pytest.mark.parametrize(
    "columns",
    [
        {"problem": ["Compute $2^5$."] * 2, "prompts": ["?"] * 2},
        {"prompts": ["Compute $2^5$."] * 2},
        {"prompts": [[{"role": "user", "content": "Compute $2^5$."}]] * 2},
    ],
)
def test_rewards_see_the_problem(reward, columns):
    completions = [r"\boxed{32}", r"\boxed{2^5}"]
    rewards = reward(completions=completions, completion_ids=[[0]] * 2, answer=[32] * 2, **columns)
    assert [each > 0 for each in rewards] == [True, False]


@pytest.mark.parametrize("column", ["answer", "solution"])
@pytest.mark.parametrize(
    "cell", ["18", "$18$", r"\boxed{18}", "9 * 2 = <<9*2=18>>18\n#### 18", r"It is $\boxed{18}$."]
)
def test_rewards_read_a_reference_as_loading_does(column, cell):
    rewards = Verifier()(completions=[r"\boxed{18}", r"\boxed{9}"], **{column: [cell] * 2})
    assert rewards == [1, 0]


def test_a_reference_that_boxes_two_answers_is_refused():
    with pytest.raises(RredcotError, match="different answers"):
        Verifier()(completions=["1"], answer=[r"First \boxed{1}. Then \boxed{2}."])


def test_a_verifier_reads_the_problem_and_the_row():
    class Tolerant(BaseVerifier):
        def matches(self, gold, given):
            return "about" in self.problem and abs(int(gold) - int(given)) <= self.row["slack"]

    reward = Verifier(verifier=Tolerant())
    batch = {"problem": ["about", "about", "exactly"], "slack": [2, 1, 2], "answer": ["10"] * 3}
    assert reward(completions=["12"] * 3, **batch) == [1, 0, 0]
    assert (reward.verifier.problem, reward.verifier.row) == ("", {})


def test_a_subclass_that_knows_nothing_of_problems_still_rejects_a_copy():
    class Logged(Grader):
        def matches(self, gold, given):
            return super().matches(gold, given)

        def grade_any(self, completion, answers, *, thinking_open=False, extraction="strict"):
            return super().grade_any(completion, answers, thinking_open=thinking_open)

    batch = {"problem": ["Reduce 6/8."] * 2, "answer": ["3/4"] * 2}
    assert Verifier(verifier=Logged())(completions=["3/4", "6/8"], **batch) == [1, 0]


def test_no_formula_that_math500_sets_is_its_own_answer(grader, public_data):
    rows = json.loads((public_data / "benchmarks/math500.json").read_text())
    rows = [row for row in rows if re.match("Simplify|Compute|Evaluate|Factor", row["problem"])]
    rewarded = [
        formula
        for row in rows
        for formula in re.findall(r"\$([^$]+)\$", row["problem"])
        if formula.strip(".,") != row["answer"]
        if grader.grade_row(
            rf"\boxed{{{formula}}}", [row["answer"]], problem=row["problem"]
        ).correct
    ]
    assert len(rows) > 30
    assert rewarded == []
