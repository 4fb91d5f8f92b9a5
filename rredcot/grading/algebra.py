"""Questions about formulas, put to sympy. They can hang, so only the worker process asks them.

Expressions are built from trees, node by node: no text of a model's reaches `sympify` or `eval`.
"""

from contextlib import suppress
from decimal import Decimal
from typing import Any

import sympy
from sympy import Interval, Rational, oo

from rredcot.grading import compare
from rredcot.grading.grammar import DEGREE, Tree, read, variables, walk

# A decimal may be rounded, if it is right to six places and to about four significant digits.
_ABSOLUTE, _RELATIVE = Rational("5e-7"), Rational("1e-4")
_DIGITS = 50
_CONSTANTS = {"e": sympy.E, "i": sympy.I, r"\pi": sympy.pi, r"\infty": oo}
_REALS = Interval(-oo, oo)
_ANGULAR = ("sin", "cos", "tan", "cot", "sec", "csc")
# Where sympy's name for a function is not ours.
_RENAMED = {"ln": "log", "abs": "Abs", "ceil": "ceiling", "max": "Max", "min": "Min"}
_RENAMED |= {"gcd": "igcd", "lcm": "ilcm"}


def same(gold: str, given: str) -> bool:
    return compare.same(gold, given, holds)


def rough_value(answer: str) -> str | None:
    """Return the value to three digits, with each variable at a point that its name fixes."""
    with suppress(TypeError, ValueError):
        _, value = compare.split_unit(read(answer.rpartition("=")[2]))
        return f"{complex(_at_a_point(_value(value))):.3g}"
    return None


def warm_up() -> None:
    """Have sympy load what it loads on first use, before any deadline runs."""
    same("x + y = 1", "2x + 2y = 2")


def holds(question: str, gold: Tree, given: Tree) -> bool:
    """Say whether `given` is `equal` to `gold`, or a `multiple` or `positive multiple` of it.

    Also whether `gold` `rounds to` it, and whether the two are the same `region` of the reals.
    """
    try:
        if question == "region":
            names: set[Tree] = set()
            return _region(gold, names) == _region(given, names) and len(names) <= 1
        a, b = _value(gold), _value(given)
    except (TypeError, ValueError):  # No formula, or as sympy says of a complex bound.
        return False
    if question == "equal":
        return _equal(a, b, max(_slack(gold), _slack(given)))
    if question == "rounds to":
        is_near = a.is_number and b.is_real and abs(a - b) <= abs(a) / 10
        return bool(is_near and abs(a - b) < _last_place(given))
    if not a.free_symbols or a.free_symbols != b.free_symbols:
        return False
    ratio = sympy.simplify(a / b)
    return bool(ratio.is_number and (ratio.is_nonzero if question == "multiple" else ratio > 0))


def _value(tree: Tree, degree: Any = 1) -> Any:
    """`degree` is what one degree counts for: 1 in `90° - 30°`, and π/180 under a sine."""
    if tree[0] == "function" and tree[1] in _ANGULAR:
        degree = sympy.pi / 180
    match [_value(part, degree) if isinstance(part, tuple) else part for part in tree]:
        case "number", digits:
            return Rational(*Decimal(digits).as_integer_ratio())
        case "symbol", name:
            return _CONSTANTS.get(name, sympy.Symbol(name, real=True))
        case "unit", unit, x if unit == DEGREE:
            return x * degree
        case "base", x, "10":
            return x
        case "neg", x:
            return -x
        case "percent", x:
            return x / 100
        case "add" | "mixed", *terms:
            return sympy.Add(*terms)
        case "mul", *factors:
            return sympy.Mul(*factors)
        case "div" | "ratio", x, y if y and not _is_time_of_day(tree):
            return x / y
        case "pow", x, y:
            return x**y
        case "call", name, *arguments:
            return sympy.Function(name)(*arguments)
        case "function", "root", x, index if x.is_negative and index.is_odd:
            return -sympy.root(-x, index)
        case "function", name, *arguments:
            function = getattr(sympy, _RENAMED.get(name, name.replace("arc", "a")))
            return sympy.S.One * function(*arguments)  # Some return a plain `int`.
    raise ValueError("This is no number or formula, as a tuple inside a sum is not.")


def _is_time_of_day(tree: Tree) -> bool:
    match tree:
        case ("ratio", ("number", hours), ("number", minutes)):
            return Decimal(hours) < 24 and len(minutes) == 2 and minutes < "60"
    return False


def _last_place(tree: Tree) -> Any:
    """Return what the last digit of a plain number is worth; of a formula, no limit."""
    match tree:
        case ("number", digits) | ("neg", ("number", digits)):
            return Rational(10) ** Decimal(digits).as_tuple().exponent
    return oo


def _slack(tree: Tree) -> Any:
    """Return how far rounding can have moved `tree`. 0.5 is exact, and 5.0000001 is not 5."""
    decimals = [Decimal(node[1]) for node in walk(tree) if node[0] == "number" and "." in node[1]]
    is_long = any(len(decimal.normalize().as_tuple().digits) >= 4 for decimal in decimals)
    place = _last_place(tree)
    return place if is_long and (place is oo or place < 3 * _ABSOLUTE) else 0


def _equal(a: Any, b: Any, slack: Any) -> bool:
    if a == b:
        return not a.has(sympy.nan, sympy.zoo)
    difference = a - b
    gap, size = abs(_at_a_point(difference)), abs(_at_a_point(a))
    if gap.is_comparable and gap != 0:  # Some digit of the gap is certain, which settles most.
        is_rounding = difference.is_number and gap < slack * 0.999
        return bool(is_rounding and gap <= min(_ABSOLUTE, _RELATIVE * size))
    if difference.is_number and gap.is_finite and gap <= size / 10**100:
        return True
    return sympy.expand(difference) == 0 or sympy.simplify(difference) == 0


def _at_a_point(value: Any) -> Any:
    point = {x: Rational(17 + sum(str(x).encode()), 113) for x in value.free_symbols}
    return value.xreplace(point).evalf(_DIGITS)


def _region(tree: Tree, names: set[Tree]) -> Any:
    """Return the set of reals that `tree` describes, and add its variable to `names`.

    An inequality must be in solved form, since solving it is the model's work.
    """
    match tree:
        case ("symbol", r"\mathbb{R}"):
            return _REALS
        case ("brackets", ends, low, high):
            interval = Interval(_point(low), _point(high), ends[0] == "(", ends[1] == ")")
            if not interval.is_empty:  # (3, 1) is a point in the plane, or nonsense.
                return interval
        case ("set", *_):
            return sympy.FiniteSet(*map(_point, compare.members(tree)))
        case ("without", whole, part):
            return _region(whole, names) - _region(part, names)
        case ("builder", name, condition):
            bound: set[Tree] = set()
            region = _region(condition, bound)
            if bound == {("symbol", name)}:
                return region
        case ("relation", signs, low, ("symbol", _) as name, high):
            return _solutions(signs[0], low, name, names) & _solutions(signs[1], name, high, names)
        case ("relation", sign, left, right):
            return _solutions(sign, left, right, names)
        case ("union" | "or" | "list" as kind, *branches):
            parts = {_region(branch, names) for branch in branches}
            # `x > 1, x < 3` means both; `x < 1, x > 3` can only mean either.
            both = sympy.Intersection(*parts)
            whole = both if kind == "list" and not both.is_empty else sympy.Union(*parts)
            if len(parts) == 1 or whole not in parts:  # `x > 2 or x > 3` is two guesses.
                return whole
    raise ValueError("This is no set of reals.")


def _solutions(sign: str, left: Tree, right: Tree, names: set[Tree]) -> Any:
    is_left = left[0] == "symbol" and variables(left)
    name, bound = (left, right) if is_left else (right, left)
    if name[0] != "symbol" or name in walk(bound) or sign in ">≥≈":
        raise ValueError("This is not solved.")
    names.add(name)
    if sign in "<≤":
        ends = (-oo, _point(bound)) if is_left else (_point(bound), oo)
        return Interval(*ends, sign == "<", sign == "<")
    points = _region(bound if sign == "∈" else ("set", bound), names)
    return _REALS - points if sign == "≠" else points


def _point(tree: Tree) -> Any:
    """Return the value of `tree` in one form for all ways of writing it: rounded and expanded."""
    return _value(compare.split_unit(tree)[1]).expand().evalf(2 * _DIGITS).evalf(_DIGITS)
