import pytest
import sympy

from rredcot.grading.arithmetic import EvalRefused, parse_constant


@pytest.mark.parametrize("text", ["12", "1.5e-3", "-((3/2))", "(1+sqrt(5))/2", "2**(1/3)*log(2)-1"])
def test_agrees_with_sympy(text):
    assert parse_constant(text) == sympy.sympify(text)


@pytest.mark.parametrize("text", ["print(1)", "x", "(1).real", "'1'", "sqrt(print(1))"])
def test_refuses_all_else(text):
    with pytest.raises(EvalRefused):
        parse_constant(text)
