"""Comparing answers with math-verify.

This can hang, and `install` changes sympy and math-verify, so only the worker process imports it.
"""

import re
from functools import lru_cache
from itertools import product
from typing import Any

import sympy
import sympy.physics.units  # `simplify` needs it, and it cannot load once `install` has run.
from latex2sympy2_extended import NormalizationConfig, normalize_latex
from math_verify import grader as math_verify
from math_verify.parser import parse_latex_cached
from sympy.parsing import sympy_parser

from rredcot.grading.arithmetic import parse_constant
from rredcot.grading.notation import option_value, squeeze, unwrap

# A decimal may be rounded, if it is right to six places and to about four significant digits.
_ABSOLUTE, _RELATIVE = sympy.Rational(1, 2 * 10**6), sympy.Rational(1, 10**4)
_DIGITS = 50

# Units are left to `notation`: the library's rule takes `2 c` for 2, and cuts lists short.
_LATEX = NormalizationConfig(units=False, malformed_operators=True, nits=True, boxed="none")
_SCIENTIFIC = re.compile(r"(?<![\w.])(\d+\.?\d*)[eE]\+?(-?\d+)(?![\w.])")
# The parser's build for antlr 4.9 fails on every percent sign, so it never sees one.
_PERCENT = re.compile(r" ?(?:\\?%|\\text\{ ?(?:percent|\\?%) ?\}|\bpercent\b)")
_stock_numeric_eq = math_verify.sympy_numeric_eq
_stock_solve_and_compare = math_verify.sympy_solve_and_compare


def install() -> None:
    """Replace the parts of the libraries that give false matches or run text as Python."""
    # math-verify calls these for each element of a set, tuple, interval, matrix or equation.
    math_verify.sympy_numeric_eq = _same_value
    math_verify.sympy_solve_and_compare = _same_solutions
    # The LaTeX parser hands tokens to `sympify`, which would pass them to `eval` through here.
    sympy_parser.parse_expr = parse_constant


def equal(gold: str, given: str) -> bool:
    """Say whether two normalised answers have the same value."""
    if not re.search("[a-zA-Z]", gold):
        given = re.sub(r"(?<=\d) [mgshL]$", "", given)  # Here the letter can only be a unit.
    if _PERCENT.search(gold) and _PERCENT.search(given):
        gold, given = _PERCENT.sub("", gold), _PERCENT.sub("", given)
    return any(_match(a, b) for a, b in product(_readings(gold), _readings(given)))


def _readings(answer: str) -> list[str]:
    """Return what `answer` can mean, where notation is ambiguous."""
    answer = option_value(answer) or answer
    if _PERCENT.search(answer):  # Asked for a percentage, people write both 25 and 25%.
        return [_PERCENT.sub("", answer), _PERCENT.sub("/100", answer)]
    readings = [_SCIENTIFIC.sub(r"(\1\\times10^{\2})", answer)]
    if re.fullmatch(r"\d+e[-+]\d", answer):  # 2e-1 is 0.2, or one less than twice e.
        readings.append(answer.replace("e", r"\cdot e "))
    if re.fullmatch(r"\d{1,3}(?:,[1-9]\d\d)+", answer):  # 125,216 is one number, or two.
        readings.append(answer.replace(",", ", "))
    return readings


def _match(gold: str, given: str) -> bool:
    gold, given = normalize_latex(gold, _LATEX), normalize_latex(given, _LATEX)
    a, b = _parse(gold), _parse(given)
    if a is None or b is None:
        return bool(gold) and squeeze(unwrap(gold)) == squeeze(unwrap(given))
    return math_verify.verify(a, b, allow_set_relation_comp=True, timeout_seconds=None)


@lru_cache(maxsize=4096)
def _parse(latex: str) -> Any:
    """Parse all of `latex` or nothing. `math_verify.parse` would settle for a piece of it."""
    try:
        return parse_latex_cached(latex)
    except Exception:  # The parser raises nothing narrower.
        return None


def _same_value(a: Any, b: Any, *precision: int) -> bool:
    """Compare by relative size; math-verify takes all numbers below 5e-7 for the same."""
    if a.is_Matrix or b.is_Matrix:
        return _stock_numeric_eq(a, b, *precision)
    if not isinstance(a, sympy.Expr) or not isinstance(b, sympy.Expr):
        return False
    rounded = a.has(sympy.Float) or b.has(sympy.Float)
    a, b = _exact(a).doit(), _exact(b).doit()
    gap = a - b
    if gap == 0 or not gap.is_number or not gap.is_finite or not b.is_number:
        return bool(gap == 0)
    if gap.is_Rational and not rounded:
        return False
    gap, size = abs(gap.evalf(_DIGITS)), abs(a.evalf(_DIGITS))
    return bool(gap <= (min(_ABSOLUTE, _RELATIVE * size) if rounded else size / 10**100))


def _exact(value: Any) -> Any:
    decimals = {number: sympy.Rational(str(number)) for number in value.atoms(sympy.Float)}
    return value.xreplace(decimals)


def _same_solutions(gold: Any, given: Any, *precision: int) -> bool:
    """math-verify takes any two equations for the same when it can solve neither."""
    return (
        gold.free_symbols == given.free_symbols
        and _stock_solve_and_compare(gold, given, *precision)
        and bool(sympy.solve(gold, gold.free_symbols))
    )
