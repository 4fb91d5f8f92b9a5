"""Options inside a problem's text: the letter and its value are right, and no other option is."""

import re

import pytest

from rredcot.data.sources import Preset
from rredcot.files import read_jsonl, write_jsonl
from rredcot.grading.rewards import Verifier

PLAIN = "How many? A: $14$ B: $9$ C: $7$ D: $5$"
REWARD = Verifier()


@pytest.fixture
def load(tmp_path):
    def load(problem, solution, **columns):
        """Return the row as a preset keeps it, or the reason why it is dropped."""
        path = tmp_path / "rows.jsonl"
        good = {"problem": "1 + 1?", "solution": r"\boxed{2}", **dict.fromkeys(columns, "2")}
        write_jsonl(path, [{"problem": problem, "solution": solution, **columns}, good])
        rows = Preset(repo="some/set", split="train", path=str(path)).load()
        if rows.dropped:
            return next(iter(rows.dropped))
        assert rows.kept[0].problem == problem
        return rows.kept[0]

    return load


def reward(row, answer):
    (given,) = REWARD(
        completions=[f"So the answer is $\\boxed{{{answer}}}$."],
        answer=[row.answer],
        other_answers=[list(row.other_answers)],
    )
    return given


@pytest.mark.parametrize(
    "options",
    [
        "A: $14$ B: $9$ C: $7$ D: $5$",
        "\n\nA: $14$\n\nB: $9$\n\nC: $7$\n\nD: $5$",
        "\nA. 14   B. 9\nC. 7   D. 5.",
        "A.14 B.9 C.7 D.5",
        "(A) 14 (B) 9 (C) 7 (D) 5",
        "(A) 14; (B) 9; (C) 7; (D) 5.",
        "\n- (A) 14\n- (B) 9\n- (C) 7",
        "\nA) 14\nB) 9\nC) 7\nD) 5\nE) 3",
        "A) 14, B) 9, C) 7",
        "\n- **A)** 14\n- **B)** 9\n- **C)** 7",
        "\n**A.** \\(14\\)\n**B.** \\(9\\)\n**C.** \\(7\\)",
        "\nA: \\\\(14\\\\)  \nB: \\\\(9\\\\)  \nC: \\\\(7\\\\)",
        "\nA: $$14$$\nB. $$9$$\nC: $$7$$",
        "<br/>$A.$ $14$<br/>$B.$ $9$<br/>$C.$ $7$",
        "\n$A$: $14$\n$B$: $9$\n$C$: $7$",
        "$(A)$ $14$ $(B)$ $9$ $(C)$ $7$",
        "\n(a) 14\n(b) 9\n(c) 7\n(d) 5",
        "\nA: 14\nB: 9",
        "A\uff0e14\u3000B\uff0e9\u3000C\uff0e7\u3000D\uff0e5",
        "\uff08A\uff0914 \uff08B\uff099 \uff08C\uff097",
        "A、14 B、9 C、7",
        "A\uff0e14B\uff0e9C\uff0e7",
        "[A] 14 [B] 9 [C] 7",
        "\nA 14\nB $9$\nC 7",
        "It passes through (A) 14 (B) 9 (C) 7",
        "\nA. 14\nB. 9 (Note: a side is straight.)",
        "\\begin{enumerate}\n\\item[(A)] 14\n\\item[(B)] 9\n\\end{enumerate}",
        r"\begin{align*}\textbf{(A)}&\ 14 \\ \textbf{(B)}&\ 9 \end{align*}",
        "\nA\uff1a14\nB\uff1a9\nC\uff1a7",
        r"$\textbf{(A)}\ 14 \qquad \textbf{(B)}\ 9 \qquad \textbf{(C)}\ 7$",
        r"$\textbf{(A) }14\qquad\textbf{(B) }9\qquad\textbf{(C) }7$",
        r"$\textbf{(A)} ~14\qquad\textbf{(B)} ~9\qquad\textbf{(C)} ~7$",
        r"$\textbf{(A) 14}\qquad\textbf{(B) 9}\qquad\textbf{(C) 7}$",
        r"$\mathrm{(A) \ } 14\qquad \mathrm{(B) \ } 9\qquad \mathrm{(C) \ } 7$",
        r"$\text{(A) } 14\quad \text{(B) } 9\\ \text{(C) } 7$",
        r"$\text {(A)}\: 14 \qquad \text {(B)}\: 9 \qquad \text {(C)}\: 7$",
        r"$(\mathrm {A}) \ 14 \qquad (\mathrm {B}) \ 9 \qquad (\mathrm {C})\ 7$",
        r"\[\textbf{(A)}\ 14\textbf{(B)}\ 9\textbf{(C)}\ 7\]",
        r"$\textbf{A) }14 \qquad \textbf{B) }9 \qquad \textbf{C) }7$",
        r"$\textbf{(A)}\ 14\qquad\textbf{(B)}\ 9\qquad\textbf{(C)}\ \text{hard to determine}$",
        "\n$\\textbf{(A)}\\ 14$\n$\\textbf{(B)}\\ 9$\n[asy] dot((0,0)); [/asy]",
        "\n(A) 14\n(B) 9\nEnter the letter of the correct option.",
    ],
)
@pytest.mark.parametrize("box", ["B", "9"])
def test_layouts(load, options, box):
    row = load(f"The points A, B and C are given. How many sides? {options}", f"\\boxed{{{box}}}")
    assert row.answers == ("B", "9")


@pytest.mark.parametrize(
    "solution",
    [
        r"$\boxed{\text{B}}$",
        r"$\boxed{(B)}$",
        r"$\boxed{\text{Option B}}$",
        r"$\boxed{B: 9}$",
        r"$\boxed{\text{B. }9}$",
        r"$\boxed{\textbf{(B)}\ 9}$",
        r"$\boxed{\mathrm{(B)\ }9}$",
        r"$\boxed{\textbf{B}\ 9}$",
        r"$\boxed{9 \text{ (B)}}$",
        r"$\boxed{9}$, $\boxed{B}$",
        r"It has $\boxed{9}$ sides, so the option is $\boxed{B}$.",
        r"It is $\boxed{9}$. The final answer is $\boxed{\textbf{(B) }9}$",
        r"Half of $\boxed{18}$ is $\boxed{9}$, so it is $\boxed{B}$.",
    ],
)
def test_whatever_the_solution_boxes(load, solution):
    row = load(PLAIN, solution)
    assert row.answers == ("B", "9")
    assert [reward(row, given) for given in ("B", "9", "B: 9", "A", "14")] == [1, 1, 1, 0, 0]


@pytest.mark.parametrize(
    ("problem", "solution", "answers"),
    [
        (PLAIN, r"$\boxed{n = 9}$", ("B", "9", "n = 9")),
        (PLAIN, r"$\boxed{3^2}$, which corresponds to choice B.", ("B", "9", "3^2")),
        (r"? A: $\dfrac{1}{2}$ B: 1 C: 2", r"\boxed{0.5}", ("A", r"\dfrac{1}{2}", "0.5")),
        (
            "? A: 1 B: 2 C: $x=1$ or $x=2$",
            r"$\boxed{1}$ or $\boxed{2}$",
            ("C", "x=1 or x=2", "1, 2"),
        ),
        ("? A: 5 ways B: 6 ways C: 7 ways", r"\boxed{5}", ("A", "5 ways", "5")),
        (r"? A: $\[1,2\]$ B: $(1,2)$ C: 1", r"\boxed{A}", ("A", "[1,2]")),
        ("Which side? A: $AB$ B: $BC$ C: $AC$", r"\boxed{BC}", ("B", "BC")),
        ("Which graph?\nA: \nB: \nC:", r"\boxed{\text{C}}", ("C",)),
        ("Which needs a loop?\nA: Find a sum\nB: Find a root", r"\boxed{A}", ("A", "Find a sum")),
        (r"? (A) $\textdollar 5$ (B) $\textdollar 7$", r"\boxed{5}", ("A", r"\$ 5")),
        (r"? A: 1 B: 2 C: $\frac{10}{3}$", r"\boxed{3.33}, so \boxed{C}", ("C", r"\frac{10}{3}")),
        ("Which is closest? A: 1 B: 10 C: 100", r"\boxed{12}, so \boxed{B}", ("B", "10")),
        ("Which set? A: $B$ B: $A$ C: $C$", r"\boxed{B}. The correct option is A.", ("A",)),
        ("? A: up not down B: down not up C: on", r"\boxed{A}", ("A", "up not down")),
        (
            "? A: $k>1$ and $k<3$ B: 1 C: 2",
            r"\boxed{A: k>1 \text{ and } k<3}",
            ("A", "k>1 and k<3"),
        ),
        # Several right options.
        ("Which hold?\nA: p\nB: q\nC: r\nD: s", r"\boxed{ACD}", ("ACD", "A, C, D")),
        ("Which hold?\nA: p\nB: q\nC: r\nD: s", r"\boxed{\text{A and C}}", ("AC", "A, C")),
        ("Which hold?\nA: p\nB: q\nC: r", r"$\boxed{A}$ and $\boxed{C}$", ("AC", "A, C")),
        ("Which hold?\nA: p\nB: q\nC: r", r"\boxed{A} does. So \boxed{AC}", ("AC", "A, C")),
        ("Which are odd? A: 1 B: 2 C: 3", r"\boxed{A, C}", ("AC", "A, C", "1, 3")),
    ],
)
def test_golds(load, problem, solution, answers):
    assert load(problem, solution).answers == answers


@pytest.mark.parametrize(
    "problem",
    [
        "Which point? A: $B$ B: $C$ C: $A$",
        r"Which point? A: $\text{B}$ B: $C$ C: $A$",
        "Which? A: 2 B: 2 C: 3",
        r"Which? A: $0.5$ B: $\frac{1}{2}$ C: 3",
        r"In scientific notation? A: $3.2\times 10^{5}$ B: $32\times 10^{4}$ C: 3",
        "The mean and the median? A: 3, 4 B: 4, 3 C: 3, 3",
        r"The intersection? A: $\{(1,2)\}$ B: $(1,2)$ C: $\{1\}$",
        r"The intersection? A: $\{2\}$ B: $2$ C: $\{1\}$",
        "The order? A: PQR B: QPR C: RRP",
        "Factorize $x^3-x$. A: $x(x-1)(x+1)$ B: $x(x^2-1)$ C: $x^3$",
    ],
)
def test_a_value_that_a_wrong_option_would_pass_for_is_no_gold(load, problem):
    assert load(problem, r"\boxed{A}").answers == ("A",)


@pytest.mark.parametrize(
    ("problem", "answer"),
    [
        ("Points A, B, C and D lie on a circle. Which is nearest to P?", "B"),
        ("A path goes from P to A. Then to B. Then to C. Then to D. Where is it halfway?", "B"),
        ("Given the points A: (0, 0), B: (2, 0), C: (1, 1). Find the apex.", "(1, 1)"),
        ("Find the apex of the triangle with vertices A: (0, 0), B: (2, 0), C: (1, 1).", "(1, 1)"),
        ("Let A(0, 0), B(2, 0), C(1, 1) and D(3, 3). Which is on the axis, and is not A?", "B"),
        ("If P(A) = 0.1, P(B) = 0.2 and P(C) = 0.7, which event is likeliest?", "C"),
        ("Three plans cost\nA: 5\nB: 7\nC: 9\nWhat is the mean cost?", "7"),
        ("In a triangle A:B:C = 1:2:3. Which angle is right?", "C"),
    ],
)
def test_points_and_data_are_no_options(load, problem, answer):
    assert load(problem, f"\\boxed{{{answer}}}").answers == (answer,)


@pytest.mark.parametrize(
    ("solution", "reason"),
    [
        (r"$\boxed{B: 7}$", "letter_and_value_disagree"),
        (r"$\boxed{\textbf{(B)}\ 10}$", "letter_and_value_disagree"),
        (r"It is $\boxed{7}$, so the option is $\boxed{B}$.", "several_boxes"),
        (r"First $\boxed{A}$. No, it is $\boxed{B}$.", "several_boxes"),
        (r"One is $\boxed{14}$. The other is $\boxed{9}$.", "several_boxes"),
        (r"So $n = -\boxed{9}$.", "piece_of_answer"),
    ],
)
def test_a_solution_that_makes_no_one_choice_is_dropped(load, solution, reason):
    assert load(PLAIN, solution) == reason


def test_a_stated_answer_stays_and_gains_the_others(load):
    assert load(PLAIN, "Count.", answer="9").answers == ("9", "B")
    assert load(PLAIN, "Count.", answer="(B)").answers == ("(B)", "B", "9")


# The right letters of the rows with options in numina_cn_k12.jsonl, by line from 0. Model-labelled,
# by reading each problem and what its solution boxes. The solution of row 41 boxes three roots.
RIGHT = """5BC 6B 9B 13D 15B 17C 20B 21B 24D 25B 32D 39A 40D 41D 42A 48C 50B 52D 53C 55C 59B 62D 65B
67D 69B 71D 73A 77D 79C 81D 82A 83A 84D 86C 92D 94C 95A 97A 98C 99B 100C 105A 108C 112C 114C 116A
120B 122D 123C 124C 125D 127C 128C 130D 131A 132A 138B 139C 141B 142D 143A 144C 146A 147C 149D 157A
160C 161D 162D 164A 166D 167A 169A 171C 173D 176C 177D 178A 180B 188C 189B 191B 192B 193B 197B 200B
203B 204C 205D 206CD 208DA 209A 210C 213D 214C 218A 221B 226C 228B 230B 233A 234C 235C 236D 239D
243D 245C 248A 249D"""


def cut_out_options(problem):
    """Split these rows' own two layouts, with none of the product's code."""
    _, *pieces = re.split(r"(?:\n|(?<=\$) |\s{3,})([A-D])[:.]", problem)
    texts = [re.sub(r"\$|\\\\[()]", "", text).strip().rstrip(".;\uff0e") for text in pieces[1::2]]
    assert pieces[::2] == [*"ABCD"], problem
    return {
        letter: text + "." * text.endswith(r"\right")
        for letter, text in zip("ABCD", texts, strict=True)
    }


def test_real_rows_reward_the_right_value_and_never_a_wrong_option(public_data):
    path = public_data / "train" / "numina_cn_k12.jsonl"
    records = read_jsonl(path)
    kept = Preset(repo="AI-MO/NuminaMath-CoT", split="train", path=str(path)).load().kept
    rows = {row.id: row for row in kept}
    right = dict(re.findall(r"(\d+)([A-D]+)", RIGHT))
    assert [*right] == [
        str(n) for n, r in enumerate(records) if re.search(r"\nA[:.] ", r["problem"])
    ]
    by_value, by_letter, passed_wrongly = [], [], []
    for name in right.keys() & rows.keys():
        row, letters = rows[name], right[name]
        options = cut_out_options(row.problem)
        by_value += [name] * int(reward(row, ", ".join(options[letter] for letter in letters)))
        by_letter += [name] * int(reward(row, ", ".join(letters)))
        for letter in options.keys() - set(letters):
            for given in letter, options[letter], f"{letter}: {options[letter]}":
                passed_wrongly += [(name, given)] * int(reward(row, given))
    print(f"Of {len(right)} rows, {len(by_value)} by value and {len(by_letter)} by letter.")
    print("Not by value:", sorted(right.keys() - set(by_value), key=int))
    assert not passed_wrongly
    assert min(len(by_value), len(by_letter)) >= 0.9 * len(right)
