import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from itertools import product

import psutil
import pytest

from rredcot.data.sources import File
from rredcot.errors import RredcotError
from rredcot.grading.grader import Grader
from rredcot.grading.verifier import Verdict

TOWER = "9^{9^{9^{9^{9}}}}-1"

SAME = [
    # Gold answers have no `$`, and are parsed whole.
    (r"2\sqrt{3}+1", r"1+\sqrt{12}"),
    (r"\left(1, \frac{\pi}{4}\right)", "(1, π/4)"),
    ("$3$,$-4$", "-4, 3"),
    (r"(-\infty, 0) \cup (1, 2).", r"(1,2)\cup(-\infty,0)"),
    (r"\begin{pmatrix} 1/2 \\ 2 \end{pmatrix}", r"\begin{pmatrix}0.5\\2\end{pmatrix}"),
    ("y = 2x + 2", "y=2(x+1)"),
    ("k=3", "3"),
    (r"x \geqslant 2", r"[2, \infty)"),
    (r"\sqrt{3+2\sqrt2}", "1+√2"),
    ("abc", "cba"),
    ("(n+1)^2", "n^2+2n+1"),
    (r"\sin(2x)", r"2\sin(x)\cos(x)"),
    (r"\frac{1}{x}-\frac{1}{x+1}", r"\frac{1}{x^2+x}"),
    ("x+y=1", "2x+2y=2"),
    ("y=1.5x+1", "2y=3x+2"),
    (r"\binom{5}{2}", "10"),
    (r"\log_2 8", "3"),
    (r"1 \pm \sqrt{2}", r"1-\sqrt2, 1+\sqrt2"),
    # Numbers, however they are written.
    ("025", "25"),
    ("025", r"\frac{50}{2}"),
    ("27.0", "27"),
    (r"\$32,\!348", "32348"),
    ("1,500", r"\frac{3000}{2}"),
    ("310, 420", "420,310"),
    ("6.1e23", r"6.1 \cdot 10^{23}"),
    ("2e-12", r"\frac{2}{10^{12}}"),
    ("2e-1", "-1+2e"),
    ("-1./4", "-0.25"),
    (r"\frac{1}{3}", "0.333333"),
    (r"\frac{1}{3}", r"\frac13 \approx 0.33"),
    (r"1\frac{1}{2}", "1.5"),
    ("1024", "2**10"),
    (r"\frac{\pi}{6}", "np.arcsin(1/2)"),
    # Units and words.
    (r"12.5\%", "12.5"),
    (r"12.5\%", r"\frac18"),
    (r"30^\circ", "30"),
    ("5", r"5\text{ cm}^2"),
    ("5", r"5 \, \mathrm{m}/\mathrm{s}"),
    ("5", "5 m"),
    ("18", "18 dollars"),
    (r"\text{East}", "east"),
    (r"\textbf{(B)}\ 12", "B"),
    (r"\textbf{(B)}\ 12", "12"),
    (r"2+3i", r"3\mathrm{i}+2"),
]
DIFFERENT = [
    # Tiny and huge numbers.
    ("0.00000001", "0.00000002"),
    ("0", "0.0000001"),
    ("0.0000001", "0"),
    (r"\frac{1}{2^{90}}", r"\frac{1}{2^{91}}"),
    (r"\frac{\pi}{10^{30}}", r"\frac{\pi}{10^{31}}"),
    ("10^{-30}x", r"2\cdot10^{-30}x"),
    ("(1, 2e-10, 3)", "(1, 3e-10, 3)"),
    ("2^{1000}", "2^{1000}+1"),
    ("9" * 4500, "9" * 4499 + "8"),
    (r"\frac{1}{3}", "0.33"),
    # Tuples, intervals and parts of lists.
    ("(1, 2, 3)", "(3, 2, 1)"),
    ("(1, 2)", "2"),
    ("(0, 1]", "(0, 1)"),
    ("4, 5, 6", "5, 6"),
    ("6", "5, 6"),
    ("3", r"3\text{ cm}, 4\text{ cm}"),
    ("3", r"3 \text{ or } 4"),
    (r"2\sqrt{3}+1", "1"),
    # What looks like a unit or a product, and is not.
    ("2 c", "2"),
    ("3 t", "3 s"),
    ("4", r"4\mathrm{i}"),
    ("5", r"5\text{ million}"),
    ("5", "5 million"),
    (r"25\%", r"0.25\%"),
    (r"\text{dog}", "god"),
    ("21/2", "2 1/2"),
    ("52_8", "52_6"),
    ("(B) 12", "(C) 12"),
    ("x^2+1=0", "x^2+2=0"),
    # Too deep to be read.
    ("2", "(" * 2000 + "2" + ")" * 2000),
    ("2", "2" + "/1" * 2000),
    ("2", "2" + "%" * 2000),
]


def boxed(answer):
    return f"\\boxed{{{answer}}}"


def new_children(before):
    return set(psutil.Process().children(recursive=True)) - before


@pytest.mark.parametrize(("gold", "given"), SAME)
def test_accepts(grader, gold, given):
    assert grader.grade(boxed(given), gold) == Verdict(True, given, "correct")


@pytest.mark.parametrize(("gold", "given"), DIFFERENT, ids=lambda text: text[:30])
def test_rejects(grader, gold, given):
    assert grader.grade(boxed(given), gold) == Verdict(False, given, "wrong")


def test_agrees_with_exact_arithmetic_at_every_scale(grader):
    for top, other, power in product([1, 25], [1, 25], [-40, -7, 0, 33]):
        value = Fraction(other) * Fraction(10) ** power
        given = rf"\frac{{{value.numerator}}}{{{value.denominator}}}"
        assert grader.equivalent(f"{top}.0e{power}", given) == (top == other)


def test_threads_get_the_verdicts_of_their_own_questions(grader):
    def ask(n):
        return grader.grade(boxed(f"{n - 1}+{1 + n % 2}"), str(n)).correct

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(ask, range(40))) == [n % 2 == 0 for n in range(40)]


def test_integers_start_no_process():
    before = new_children(set())
    with Grader() as grader:
        verdicts = [grader.grade(boxed(given), "-1,200").correct for given in ["-1200", "1200"]]
        assert verdicts == [True, False]
        assert not new_children(before)


def test_a_hang_or_a_killed_worker_costs_no_other_answer():
    before = new_children(set())
    with Grader(timeout=1) as grader:
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(grader.grade, boxed(TOWER), "1").result().status == "timeout"
        assert grader.grade(boxed("2^2"), "4").correct
        workers = new_children(before)
        assert grader.grade(boxed(TOWER), "1").status == "timeout"
        assert new_children(before) == workers, "the repeat came from the cache"
        for process in workers:
            process.kill()
        assert grader.grade(boxed("3^2"), "9").correct
        assert grader.counts == {"timeout": 2, "correct": 2}
        workers = new_children(before)
    psutil.wait_procs(workers, timeout=0.1)
    assert not new_children(before)


def test_a_fork_grades_with_a_worker_of_its_own(grader):
    assert grader.equivalent("2^5", "32")
    workers = new_children(set())
    child = os.fork()
    if not child:
        is_right = grader.equivalent("2^6", "64")
        grader.close()
        os._exit(0 if is_right else 1)
    assert os.waitpid(child, 0)[1] == 0
    assert grader.equivalent("2^7", "128")
    assert new_children(set()) == workers


def test_a_worker_that_cannot_start_stops_the_grading(monkeypatch):
    monkeypatch.setattr(Grader, "_worker_module", "rredcot.no_such_module")
    with pytest.raises(RredcotError, match="did not start"):
        Grader().grade(boxed("2^2"), "4")


def test_unguarded_script_works_and_its_orphaned_worker_ends_at_the_deadline(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import sys\n"
        "from rredcot.grading.grader import Grader\n"
        "grader = Grader(timeout=2)\n"
        "print(grader.equivalent('2^3', '8'), 'sympy' in sys.modules, flush=True)\n"
        f"grader.equivalent('1', '{TOWER}')\n"
    )
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, script], env=env, text=True, **pipes) as parent:
        try:
            assert parent.stdout.readline() == "True False\n"
            workers = psutil.Process(parent.pid).children(recursive=True)
            if sys.platform == "linux":
                assert not [m for w in workers for m in w.memory_maps() if "libtorch" in m.path]
        finally:
            parent.kill()
        # The worker shares this stderr, which ends only when it is gone.
        assert parent.communicate(timeout=20)[1] == ""
    assert len(workers) == 1


@pytest.mark.parametrize("shape", ["{}", r"\text{{{}}}", "f({})", r"\gcd({}, 2)", "x_{{{}}}=1"])
def test_output_is_not_run_as_code(grader, tmp_path, shape):
    target = tmp_path / "ran"
    assert not grader.equivalent("1/3", shape.format(f"open({str(target)!r}, 'w')"))
    assert not target.exists()


def test_timeout_must_be_positive():
    with pytest.raises(RredcotError, match="above 0"):
        Grader(timeout=0)


@pytest.mark.parametrize(
    ("name", "rows", "mislabelled"),
    [
        pytest.param("grading/cases.jsonl", 27, [], marks=pytest.mark.full),
        # Labelled wrong: `4:30 \text{ p.m.}` for `\text{4:30 p.m.}`, and 10000 for `10{,}000`.
        ("grading/qwen_math_800.jsonl", 800, [*(f"3/{n}" for n in range(8)), "72/7"]),
        ("traces/r1_distill_math.jsonl", 40, []),
    ],
)
def test_agrees_with_published_verdicts(grader, public_data, name, rows, mislabelled):
    labelled = File(path=str(public_data / name)).every_row()
    differ = [
        row.id
        for row, _ in labelled
        if grader.grade(row.completion, row.answer, thinking_open="traces" in name).correct
        != row.extra["is_correct"]
    ]
    assert (len(labelled), differ) == (rows, mislabelled)


@pytest.mark.full
def test_gold_answers_match_themselves_and_not_their_neighbours(grader, public_data):
    paths = [*public_data.glob("benchmarks/*"), *public_data.glob("train/*")]
    assert len(paths) >= 8
    for path in paths:
        answers = [row.answer for row in File(path=str(path)).load().kept]
        assert all(grader.grade(boxed(answer), answer).correct for answer in answers), path
        # `\text{B}` and `B: 12` are the option B.
        plain = {a: re.sub(r"^(?:\\text\{)?([A-D])(?:\}|:.*)$", r"\1", a) for a in answers}
        pairs = zip(answers, answers[7:], strict=False)
        pairs = [(a, b) for a, b in pairs if plain[a] != plain[b]]
        assert sum(grader.grade(boxed(b), a).correct for a, b in pairs) <= 0.002 * len(pairs), path


def test_the_solutions_of_math500_are_accepted(grader, public_data):
    rows = File(path=str(public_data / "benchmarks/math500.json")).load().kept
    rejected = [row.id for row in rows if not grader.grade(row.solutions[0], row.answer).correct]
    assert (len(rows), rejected) == (500, [])
