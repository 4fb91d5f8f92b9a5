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
_ANGULAR = ("sin", "cos", "tan", "cot", "sec", "csc")
_MIRRORED = {"<": ">", ">": "<", r"\le": r"\ge", r"\ge": r"\le"}
_RENAMED = {"ln": "log", "abs": "Abs", "ceil": "ceiling", "max": "Max", "min": "Min"}


class _NoValueError(Exception):
    """The tree is not a number or formula, as a tuple inside a sum is not."""


def same(gold: str, given: str) -> bool:
    return compare.same(gold, given, holds)


def rough_value(answer: str) -> str | None:
    """Return the value to three digits, with each variable at a point that its name fixes."""
    try:
        value = _value(compare.split_unit(read(answer.rpartition("=")[2]))[1])
        return f"{complex(_at_a_point(value)):.3g}"
    except (_NoValueError, TypeError):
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
            names: set[str] = set()
            return _same_region(_region(gold, names), _region(given, names)) and len(names) <= 1
        a, b = _value(gold), _value(given)
    except _NoValueError:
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
    raise _NoValueError


def _is_clock(hours: Tree, minutes: Tree) -> bool:
    numbers = hours[0] == minutes[0] == "number"
    return numbers and Decimal(hours[1]) < 24 and len(minutes[1]) == 2 and minutes[1] < "60"


def _apply(name: str, arguments: list[Any]) -> Any:
    if name == "root" and arguments[0].is_negative and arguments[1].is_odd:
        return -sympy.root(-arguments[0], arguments[1])
    if name in ("gcd", "lcm") and not all(argument.is_Integer for argument in arguments):
        return sympy.Function(name)(*arguments)  # sympy would take them for polynomials.
    name = f"i{name}" if name in ("gcd", "lcm") else _RENAMED.get(name, name.replace("arc", "a"))
    try:
        return sympy.sympify(getattr(sympy, name)(*arguments), strict=True)
    except (TypeError, ValueError) as error:
        raise _NoValueError from error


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


def _equal(a: Any, b: Any, slack: Any = 0) -> bool:
    if a.has(sympy.nan, sympy.zoo) or b.has(sympy.nan, sympy.zoo):
        return False
    if a == b or (gap := a - b) == 0:
        return True
    if a.is_infinite or b.is_infinite:
        return False
    if a.is_number and b.is_number:
        near, size = abs(gap.evalf(_DIGITS)), abs(a.evalf(_DIGITS))
        if near.is_comparable and near != 0:  # Some digit of the gap is certain.
            return bool(near <= min(_ABSOLUTE, _RELATIVE * size) and near < slack * 0.999)
        if near.is_Number and near <= size / 10**100:
            return True
    else:  # One point settles most wrong answers far sooner than `simplify` does.
        near = abs(_at_a_point(gap))
        if near.is_comparable and near > 1e-30:
            return False
    return bool(sympy.expand(gap) == 0 or sympy.simplify(gap) == 0)


def _at_a_point(value: Any) -> Any:
    point = {x: sympy.Rational(17 + sum(str(x).encode()), 113) for x in value.free_symbols}
    return value.xreplace(point).evalf(_DIGITS)


def _region(tree: Tree, names: set[str]) -> Any:
    """Return the set of reals that `tree` describes, and add its variable to `names`."""
    match tree:
        case ("symbol", r"\mathbb{R}"):
            return sympy.Interval(-sympy.oo, sympy.oo)
        case ("brackets", ends, low, high):
            interval = _interval(_value(low), _value(high), ends[0] == "(", ends[1] == ")")
            if not interval.is_empty:  # (3, 1) is a point in the plane, or nonsense.
                return interval
        case ("set", *_):
            return sympy.FiniteSet(*map(_value, compare.members(tree)))
        case ("without", whole, part):
            return _region(whole, names) - _region(part, names)
        case ("builder", name, condition):
            bound: set[str] = set()
            region = _region(condition, bound)
            if bound == {name}:
                return region
        case ("relation", (r"\in",), ("symbol", name), where):
            names.add(name)
            return _region(where, names)
        case ("relation", (sign,), ("symbol", name) as left, right) if variables(left):
            names.add(name)
            return _bounded(name, sign, right)
        case ("relation", (sign,), left, ("symbol", name)):
            names.add(name)
            return _bounded(name, _MIRRORED.get(sign, sign), left)
        case ("relation", (first, second), left, ("symbol", name), right):
            names.add(name)
            return _bounded(name, _MIRRORED.get(first, first), left) & _bounded(name, second, right)
        case ("union" | "or" | "list" as kind, *branches):
            parts = {_region(branch, names) for branch in branches}
            # `x > 1, x < 3` means both; `x < 1, x > 3` can only mean either.
            both = sympy.Intersection(*parts)
            whole = both if kind == "list" and not both.is_empty else sympy.Union(*parts)
            if len(parts) == 1 or whole not in parts:  # `x > 2 or x > 3` is two guesses.
                return whole
    raise _NoValueError


def _bounded(name: str, sign: str, bound: Tree) -> Any:
    """Return where `name sign bound` holds. Nothing is solved here: that is the model's work."""
    _, bound = compare.split_unit(bound)
    if name in variables(bound):
        raise _NoValueError
    if sign in ("<", r"\le"):
        return _interval(-sympy.oo, _value(bound), True, sign == "<")
    if sign in (">", r"\ge"):
        return _interval(_value(bound), sympy.oo, sign == ">", True)
    points = sympy.FiniteSet(*map(_value, compare.members(bound)))
    return sympy.Interval(-sympy.oo, sympy.oo) - points if sign == r"\ne" else points


def _interval(start: Any, end: Any, left_open: bool, right_open: bool) -> Any:
    if start.is_extended_real is False or end.is_extended_real is False:
        raise _NoValueError
    return sympy.Interval(start, end, left_open, right_open)


def _same_region(a: Any, b: Any) -> bool:
    if isinstance(a, sympy.Interval) and isinstance(b, sympy.Interval):
        return a.args[2:] == b.args[2:] and _equal(a.start, b.start) and _equal(a.end, b.end)
    if isinstance(a, sympy.Union | sympy.FiniteSet) and type(a) is type(b):
        match = _same_region if isinstance(a, sympy.Union) else _equal
        return len(a.args) == len(b.args) and all(any(match(x, y) for y in b.args) for x in a.args)
    return bool(a == b)
