"""Questions about formulas, put to sympy. They can hang, so only the worker process asks them.

Expressions are built from trees, node by node: no text of a model's reaches `sympify` or `eval`.
"""

from decimal import Decimal
from typing import Any

import sympy

from rredcot.grading import compare
from rredcot.grading.grammar import Tree, read, variables, walk

# A decimal may be rounded, if it is right to six places and to about four significant digits.
_ABSOLUTE, _RELATIVE = sympy.Rational(1, 2 * 10**6), sympy.Rational(1, 10**4)
_DIGITS = 50
_CONSTANTS = {"e": sympy.E, "i": sympy.I, r"\pi": sympy.pi, r"\infty": sympy.oo}
_LINE = sympy.Interval(-sympy.oo, sympy.oo)
_ANGULAR = ("sin", "cos", "tan", "cot", "sec", "csc")
_RENAMED = {"ln": "log", "abs": "Abs", "ceil": "ceiling", "max": "Max", "min": "Min"}


def same(gold: str, given: str) -> bool:
    return compare.same(gold, given, holds)


def rough_value(answer: str) -> str | None:
    """Return the value to three digits, with each variable at a point that its name fixes."""
    try:
        value = _value(compare.split_unit(read(answer.rpartition("=")[2]))[1])
        return f"{complex(_at_a_point(value)):.3g}"
    except (TypeError, ValueError):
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
    except (TypeError, ValueError):  # As sympy says of a complex bound.
        return False
    if question == "equal":
        return _equal(a, b, max(_slack(gold), _slack(given)))
    if question == "rounds to":
        near = a.is_number and b.is_real and abs(a - b) <= abs(a) / 10
        return bool(near and abs(a - b) < _last_place(given))
    if not a.free_symbols or a.free_symbols != b.free_symbols:
        return False
    ratio = sympy.simplify(a / b)
    return bool(ratio.is_number and (ratio.is_nonzero if question == "multiple" else ratio > 0))


def _value(tree: Tree, degree: Any = 1) -> Any:
    """`degree` is what one degree counts for: 1 in `90° - 30°`, and π/180 under a sine."""
    match tree:
        case ("number", digits):
            return sympy.Rational(*Decimal(digits).as_integer_ratio())
        case ("symbol", name):
            return _CONSTANTS[name] if name in _CONSTANTS else sympy.Symbol(name, real=True)
        case ("unit", (("degree", 1),), inner):
            return _value(inner) * degree
        case ("base", inner, "10"):
            return _value(inner)
        case ("ratio", top, bottom) if not _is_clock(top, bottom):
            return _value(("div", top, bottom))
        case ("call", name, *arguments):
            return sympy.Function(name)(*map(_value, arguments))
        case ("function", name, *arguments):
            degree = sympy.pi / 180 if name in _ANGULAR else degree
            return _apply(name, [_value(argument, degree) for argument in arguments])
        case ("add" | "mixed", *terms):
            return sympy.Add(*(_value(term, degree) for term in terms))
        case ("mul", *factors):
            return sympy.Mul(*(_value(factor, degree) for factor in factors))
        case ("div", top, bottom) if divisor := _value(bottom, degree):
            return _value(top, degree) / divisor
        case ("pow", base, exponent):
            return _value(base, degree) ** _value(exponent, degree)
        case ("neg", inner):
            return -_value(inner, degree)
        case ("percent", inner):
            return _value(inner) / 100
    raise ValueError("This is no number or formula, as a tuple inside a sum is not.")


def _is_clock(hours: Tree, minutes: Tree) -> bool:
    numbers = hours[0] == minutes[0] == "number"
    return numbers and Decimal(hours[1]) < 24 and len(minutes[1]) == 2 and minutes[1] < "60"


def _apply(name: str, arguments: list[Any]) -> Any:
    if name == "root" and arguments[0].is_negative and arguments[1].is_odd:
        return -sympy.root(-arguments[0], arguments[1])
    if name in ("gcd", "lcm") and not all(argument.is_Integer for argument in arguments):
        return sympy.Function(name)(*arguments)  # sympy would take them for polynomials.
    name = f"i{name}" if name in ("gcd", "lcm") else _RENAMED.get(name, name.replace("arc", "a"))
    return sympy.sympify(getattr(sympy, name)(*arguments), strict=True)


def _last_place(tree: Tree) -> Any:
    """Return what the last digit of a plain number is worth; of a formula, no limit."""
    number = tree[1] if tree[0] == "neg" else tree
    if number[0] != "number":
        return sympy.oo
    return sympy.Integer(10) ** int(Decimal(number[1]).as_tuple().exponent)


def _slack(tree: Tree) -> Any:
    """Return how far rounding can have moved `tree`. 0.5 is exact, and 5.0000001 is not 5."""
    decimals = [Decimal(node[1]) for node in walk(tree) if node[0] == "number" and "." in node[1]]
    long = any(len(decimal.normalize().as_tuple().digits) >= 4 for decimal in decimals)
    place = _last_place(tree)
    return place if long and (place is sympy.oo or place < 3 * _ABSOLUTE) else sympy.S.Zero


def _equal(a: Any, b: Any, slack: Any) -> bool:
    if a == b:
        return not a.has(sympy.nan, sympy.zoo)
    gap = a - b
    near, size = abs(_at_a_point(gap)), abs(_at_a_point(a))
    if near.is_comparable and near != 0:  # Some digit of the gap is certain, which settles most.
        is_rounding = gap.is_number and near < slack * 0.999
        return bool(is_rounding and near <= min(_ABSOLUTE, _RELATIVE * size))
    if gap.is_number and near.is_finite and near <= size / 10**100:
        return True
    return bool(sympy.expand(gap) == 0 or sympy.simplify(gap) == 0)


def _at_a_point(value: Any) -> Any:
    point = {x: sympy.Rational(17 + sum(str(x).encode()), 113) for x in value.free_symbols}
    return value.xreplace(point).evalf(_DIGITS)


def _region(tree: Tree, names: set[Tree]) -> Any:
    """Return the set of reals that `tree` describes, and add its variable to `names`.

    An inequality must be in solved form, since solving it is the model's work.
    """
    match tree:
        case ("symbol", r"\mathbb{R}"):
            return _LINE
        case ("brackets", ends, low, high):
            interval = sympy.Interval(_point(low), _point(high), ends[0] == "(", ends[1] == ")")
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
        case ("relation", (first, second), low, ("symbol", _) as name, high):
            above = _region(("relation", (first,), low, name), names)
            return above & _region(("relation", (second,), name, high), names)
        case ("relation", (sign,), left, right):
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
    if name[0] != "symbol" or name in walk(bound):
        raise ValueError("This is not solved.")
    names.add(name)
    if sign in ("<", r"\le"):
        ends = (-sympy.oo, _point(bound)) if is_left else (_point(bound), sympy.oo)
        return sympy.Interval(*ends, sign == "<", sign == "<")
    if sign == r"\in":
        return _region(bound, names)
    points = _region(("set", bound), names)
    return points if sign == "=" else _LINE - points


def _point(tree: Tree) -> Any:
    """Return the value of `tree` in one form for all ways of writing it: rounded and expanded."""
    return _value(compare.split_unit(tree)[1]).expand().evalf(2 * _DIGITS).evalf(_DIGITS)
