"""What all verifiers share, a user's own class, and math-verify against the library itself."""

import copy
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from rredcot.grading.grader import Grader
from rredcot.grading.math_verify import MathVerify
from rredcot.grading.verifier import BaseVerifier, Verdict


class Close(BaseVerifier):
    def __init__(self, tolerance=0.1):  # It forgets `super().__init__()` on purpose.
        self.tolerance = tolerance

    def matches(self, gold, given):
        return abs(float(gold) - float(given)) <= self.tolerance


class LastLine(Close):
    name = "last_line"

    def extract(self, reply):
        return reply.splitlines()[-1]


@pytest.fixture(scope="module")
def library():
    with MathVerify() as verifier:
        yield verifier


def test_names():
    class Stricter(Grader):
        pass

    names = [kind().name for kind in (Grader, MathVerify, Close, LastLine, Stricter)]
    assert names == ["strict", "math_verify", "Close", "last_line", "Stricter"]


def test_a_class_of_one_method_gets_extraction_and_thinking():
    with Close() as close:
        assert close.grade(r"<think>\boxed{9}</think>\boxed{3.1}", "3.14").correct
        assert close.grade(r"\boxed{3}", "3.14") == Verdict(False, "3", "wrong")
        assert close.grade(r"\boxed{3.1}", "3.14", thinking_open=True).status == "no_answer"
        assert close.grade("About 3.1 then", "3.14", extraction="lenient").correct
        assert close.grade_any(r"\boxed{2}", ["1", "", "2"]).correct
        assert close.grade_any(r"\boxed{2}", [""]).status == "no_reference"
        assert (close.equivalent("1", "1.05"), close.equivalent("1", "2")) == (True, False)
        assert (close.timeout, close.can_read("anything")) == (5.0, True)


def test_own_extraction_sees_only_the_text_after_the_thinking():
    assert LastLine().grade("<think>1\n</think>2", "2") == Verdict(True, "2", "correct")
    assert LastLine().grade("<think>\n2", "2").status == "no_answer"


def test_an_exception_is_counted_and_logged(caplog):
    verifier = LastLine()
    assert verifier.grade("two", "2") == Verdict(False, "two", "error")
    assert verifier.grade("", "2") == Verdict(False, None, "error")
    assert not verifier.equivalent("2", "two")
    assert verifier.counts == {"error": 3}
    assert "ValueError" in caplog.text
    assert "IndexError" in caplog.text


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda v: pickle.loads(pickle.dumps(v))])
def test_a_copy_keeps_the_settings_and_not_the_worker(library, clone):
    assert library.grade(r"\boxed{2}", "2").correct
    assert clone(library)._worker._process is None
    assert clone(Grader(timeout=2)).timeout == 2
    assert clone(Close(tolerance=1)).grade(r"\boxed{3}", "3.9").correct


def test_building_a_verifier_imports_no_heavy_library():
    code = (
        "import sys\n"
        "from rredcot.grading.grader import Grader\n"
        "from rredcot.grading.math_verify import MathVerify\n"
        "Grader(), MathVerify()\n"
        "print({'torch', 'sympy', 'math_verify'} & set(sys.modules))"
    )
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    assert subprocess.check_output([sys.executable, "-c", code], env=env, text=True) == "set()\n"


def test_math_verify_gives_the_verdicts_of_the_library(library):
    from math_verify import parse, verify

    golds = ["5", r"\frac{1}{2}", "(1, 2)", r"\text{B}", "x^2+1", r"25\%"]
    replies = [
        *(r"\boxed{2(3)}", r"It is not \boxed{5}", "So far 5", "no idea", r"\boxed{0.5}", ""),
        *(r"\boxed{1} and \boxed{2}", "The answer is $1+x^2$.", r"\boxed{b}", r"\boxed{\frac{}}"),
    ]
    pairs = [(reply, gold) for gold in golds for reply in replies]
    expected = [verify(parse(f"${gold}$"), parse(reply)) for reply, gold in pairs]
    with ThreadPoolExecutor(2) as pool:  # The library's own alarms fail outside the main thread.
        assert [v.correct for v in pool.map(lambda pair: library.grade(*pair), pairs)] == expected
    assert sum(expected) >= 5


def test_math_verify_reads_only_after_the_thinking(library):
    assert library.grade(r"<think>\boxed{5}</think>No idea.", "5").status == "no_answer"
    assert library.grade(r"\boxed{5}", "5", thinking_open=True).status == "no_answer"
    assert library.grade(r"\boxed{5}", "5", thinking_open=True, extraction="lenient").correct


def test_math_verify_extracts_what_a_majority_vote_can_compare(library):
    replies = [r"\boxed{\dfrac12}", "So it is 0.5", "The answer is $2/4$.", r"\boxed{2}"]
    first, *others = (library.grade(reply, "7").extracted for reply in replies)
    assert [library.equivalent(first, other) for other in others] == [True, True, False]


def test_math_verify_stops_at_our_deadline_and_says_so():
    with MathVerify(timeout=1) as verifier:
        assert verifier.grade(r"\boxed{9^{9^{9^{9^{9}}}}-1}", "1").status == "timeout"
        assert verifier.grade(r"\boxed{4}", "4").correct


def test_golds_that_cannot_be_read(library):
    for verifier in (library, Grader()):
        with verifier:
            assert verifier.can_read(r"\frac{1}{2}")
            assert not verifier.can_read(r"\frac{}{+}")
