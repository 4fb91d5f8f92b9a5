"""When two answers say the same. Whether two formulas are equal is left to a function."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from itertools import product

from rredcot.grading.grammar import Tree, branches, read, read_measured, symbols, variables, walk
from rredcot.grading.notation import normal_form
from rredcot.grading.words import QUALIFIER, Unit, same_unit

# Answers a question, such as "equal", about a tree of the gold and one of the given answer.
Holds = Callable[[str, Tree, Tree], bool]

_COLLECTIONS = ("list", "or", "set")
# In a gold such as `3 (t-shirts)` or `3\text{ kWh}` the words are a unit, known or not.
_ANY_UNIT = re.compile(
    r"\$?(-?[\d.,/]+)(?!.*(?:dozen|hundred|thousand))"
    r"(?: \((?=[a-zA-Z$])|[\\, ]*\\(?:text|mathrm|mbox)\{[ ~]?(?=[a-zA-Z/]{2,}\}))"
    r"[a-zA-Z$ ./'-]+[)}]\$?"
)
# 2e-1 is 0.2, or one less than twice e. 125,216 is one number, or two.
_TWO_READINGS = re.compile(r"\d+e[-+]\d|\d{1,3}(?:,[1-9]\d\d)+")
# Not the sign in `P(X=1)`. The `&` that aligns one goes with it, or a side would be unread.
_BETWEEN_SIDES = re.compile(r"(?:& ?)?(?<![<>!])=(?![^{}]*\}|[^()\[\]]*\))")
_OPENING_VALUE = re.compile(r"[-+(\s]*(?:\.?\d|\\[dt]?frac\{?\d|\\sqrt|\\pi\b)")
_CLOSING_NAME = re.compile(r"(?<![a-zA-Z])([a-zA-Z](?:_\{?\w\}?)?)\s*$")
_THEREFORE = re.compile(
    r"\\(?:Rightarrow|Longrightarrow|implies|therefore)\b|[⇒∴]|\b(?:so|thus|hence|therefore)\b ?\}?"
)


class NeedsAlgebraError(Exception):
    """The comparison cannot be made in bounded time, so it belongs in the worker."""


def without_algebra(question: str, a: Tree, b: Tree) -> bool:
    """Answer the questions of `algebra.holds` that take no more than a look at two trees."""
    if question == "equal":
        x, y = fraction(a), fraction(b)
        # Two numbers that nearly agree may be a value and its rounding.
        if x is not None and y is not None and not 0 < abs(x - y) < 1e-5:
            return x == y
        if ordered(a) == ordered(b):
            return True
        if {a[0], b[0]} <= {"symbol", "number"} and variables(a) | variables(b):
            return False  # An option's letter is no number and no other letter.
    raise NeedsAlgebraError


def plainly_same(a: str, b: str) -> bool:
    """Say whether two answers are the same, as far as can be told without algebra."""
    with suppress(NeedsAlgebraError):
        return same(a, b)
    return False


def same(gold: str, given: str, holds: Holds = without_algebra) -> bool:
    """Say whether `given` means what `gold` does. What is not understood matches only as text."""
    wanted, written = normal_form(gold), normal_form(given)
    if "words" in (read(gold)[0], read(given)[0]):
        wanted, written = wanted.lower(), written.lower()
    if not (wanted and written):
        return False
    if wanted == written:
        return True
    pairs = product(_readings(readable(gold)), _readings(given) + _results(gold, given))
    return any(_Comparison(holds).answers(*_read_together(x, y)) for x, y in pairs)


def readable(gold: str) -> str:
    """Return `gold`, without its unit if the grammar does not know that one."""
    match = _ANY_UNIT.fullmatch(gold)
    return match[1] if match and read(gold)[0] == "unread" and not QUALIFIER.search(gold) else gold


def fraction(tree: Tree) -> Fraction | None:
    """Return the value of a decimal, a fraction, or a number times a power of 10."""
    values = [value for value in map(fraction, branches(tree)) if value is not None]
    match tree, values:
        case ("number", digits), _:
            return Fraction(Decimal(digits))
        case ("neg", _), [x]:
            return -x
        case ("div", _, _), [x, y] if y:
            return x / y
        case ("mixed", _, _), [x, y]:
            return x + y
        case ("pow", ("number", "10"), _), [x, y] if y and y in range(-99, 100):
            return x ** int(y)
        case ("mul", ("number", _), ("pow", _, _)), [x, y]:
            return x * y
    return None


def ordered(tree: Tree) -> Tree:
    """Return `tree` with its terms and factors in a fixed order, and `0.50` as `0.5`."""
    kind, *parts = (ordered(part) if isinstance(part, tuple) else part for part in tree)
    if kind in ("add", "mul"):
        parts.sort(key=str)
    return (kind, Decimal(tree[1])) if kind == "number" else (kind, *parts)


def split_unit(tree: Tree) -> tuple[Unit, Tree]:
    match tree:
        case ("unit", unit, value):
            return unit, value
        case ("neg", ("unit", unit, value)):
            return unit, ("neg", value)
    return frozenset(), tree


def members(tree: Tree) -> list[Tree]:
    r"""Return the members of a list or set, with `\pm` written out."""
    match tree:
        case ("relation", "∈", name, ("set", *_) as values):
            return [("relation", "=", name, value) for value in members(values)]
    found: list[Tree] = []
    for part in tree[1:] if tree[0] in _COLLECTIONS else [tree]:
        found += dict.fromkeys([_with_sign(part, "pm"), _with_sign(part, "mp")])
    return found


def _with_sign(tree: Tree, positive: str) -> Tree:
    """Return `tree` with a plus for the sign `positive`, and a minus for its opposite."""
    kind, *parts = (
        _with_sign(part, positive) if isinstance(part, tuple) else part for part in tree
    )
    if kind == positive:
        return parts[0]
    return ("neg" if kind in ("pm", "mp") else kind, *parts)


def _readings(answer: str) -> list[str]:
    if _TWO_READINGS.fullmatch(answer):
        return [answer, re.sub("[e,]", r"\g<0> ", answer)]
    return [answer]


def _results(gold: str, given: str) -> list[str]:
    r"""Return what is left of `given` without its working.

    `x + 1 = 4 \Rightarrow x = 3` gives `x = 3`, and `2m + 3n = 11` gives `11`.
    """
    if "=" not in given or QUALIFIER.search(given) or _THEREFORE.search(gold):
        return []
    sides = _BETWEEN_SIDES.split(_THEREFORE.split(given)[-1])
    if not _has(read(gold), "relation"):
        earlier: list[str] = []
        while len(sides) > 1 and _is_quantity(sides[0], earlier, is_worked_out=len(sides) > 2):
            earlier.append(sides.pop(0).strip())
    return ["=".join(sides)]


def _is_quantity(text: str, earlier: list[str], is_worked_out: bool) -> bool:
    r"""Say whether a side names what was asked for, as `\lim f` or `4 \star 3` may.

    In `2x = 6` it is still to be solved. `earlier` are the sides that it is said to equal.
    """
    side = read(text)
    if side[0] in ("relation", "ranged", *_COLLECTIONS):
        return False
    if side[0] == "unread":
        # It may be the end of one statement and the start of the next, as in `x=5 ? x=9`.
        name = _CLOSING_NAME.search(text)
        if _OPENING_VALUE.match(text) and "dots" not in text:  # `1+2+\dots+9` is one sum.
            return not (earlier or name)
        return not (name and name[1] in earlier)
    is_formula = variables(side) and (len(symbols(side)) > 1 or is_worked_out)
    return bool(is_formula) or _is_name(side)


def _read_together(gold: str, given: str) -> tuple[Tree, Tree]:
    """Return both trees. A letter is a variable where the other answer has one, or else a unit."""
    a, measured = read(gold), read_measured(gold)
    b = read(given, variables(a)) if variables(a) else read_measured(given)
    return (measured if measured[0] == b[0] == "unit" else a), b


@dataclass
class _Comparison:
    """The rules, from whole answers down to single values. `a` is the gold's tree in each."""

    holds: Holds

    def answers(self, a: Tree, b: Tree) -> bool:
        if "unread" in (a[0], b[0]):
            return a == b
        if a[0] == b[0] == "ranged" and a[2:] and b[2:] and a[2:] != b[2:]:
            return False  # A variable's range may be left out, but two must agree.
        a, b = (tree[1] if tree[0] == "ranged" else tree for tree in (a, b))
        is_region = any(map(_is_region, members(a) + members(b)))
        return (is_region and self.holds("region", a, b)) or self.collections(a, b)

    def collections(self, a: Tree, b: Tree) -> bool:
        xs, ys = members(a), members(b)
        if len(xs) == 1 and ys and all(self.items(xs[0], y) for y in ys):
            return True  # The one value, perhaps said twice.
        if len(xs) == len(ys) == 1:
            return False
        point, other = _coordinates(a), _coordinates(b)
        if point and other and not a[0] == b[0] == "list":
            return self.in_order(point, other)
        if point and b[0] == "list" and not _has(b, "relation"):
            return self.in_order(xs if a[0] == "list" else point, ys)  # x=1, y=2 is not 2, 1.
        if len(xs) != len(ys):
            return False
        for x in xs:
            match = x if x in ys else next((y for y in ys if self.items(x, y)), None)
            if match is None:
                return False
            ys.remove(match)
        return True

    def in_order(self, xs: Sequence[Tree], ys: Sequence[Tree]) -> bool:
        return len(xs) == len(ys) and all(map(self.items, xs, ys))

    def items(self, a: Tree, b: Tree) -> bool:
        """Compare one member of each answer, which may have a name: `x = 2 + 3 = 5`."""
        if a == b:
            return True
        (name, xs), (other, ys) = self.chain(a), self.chain(b)
        if name and name[0] == "add" and b[0] != "relation":  # The line x + y = 1 is not 1.
            return False
        if xs and ys and (name == other or not name or not other):
            return any(self.values(x, y) for x, y in product(xs, ys))
        return self.equations(a, b)

    def equations(self, a: Tree, b: Tree) -> bool:
        """`2x + 2y = 2` is `x + y = 1`. But `2x = 4` is not `x = 2`: it is still to be solved."""
        if a[:2] != b[:2] or a[0] != "relation" or a[1] not in ("=", "<", "≤"):
            return False
        unknown = [side[0] for side in a[2:] if variables(side)]
        if unknown in (["symbol"], ["call"]):
            return False
        x, y = (("add", left, ("neg", right)) for _, _, left, right in (a, b))
        return self.holds("multiple" if a[1] == "=" else "positive multiple", x, y)

    def chain(self, tree: Tree) -> tuple[Tree | None, list[Tree]]:
        """Return the name and the values of a chain of equalities. A false chain has no value."""
        if tree[0] != "relation":
            return None, [tree]
        _, signs, *sides = tree
        if not set(signs) <= set("=≈∈"):
            return None, []
        name = sides[0] if _is_name(sides[0]) else None
        while signs and _is_name(sides[0]):
            signs, sides = signs[1:], sides[1:]
        values = sides[:1]
        for sign, before, after in zip(signs, sides, sides[1:], strict=False):
            (unit, x), (other, y) = split_unit(before), split_unit(after)
            question = "rounds to" if sign == "≈" else "equal"
            if not same_unit(unit, other) or not self.holds(question, x, y):
                return None, []
            if sign == "=" or "." in str(y):  # A rounding to a whole number is a second guess.
                values.append(after)
        # A unit at the end of a chain is the unit of all of it.
        unit, _ = split_unit(sides[-1])
        return name, [("unit", unit, v) if unit and v[0] != "unit" else v for v in values]

    def values(self, a: Tree, b: Tree) -> bool:
        if a == b:
            return True
        (unit, x), (other, y) = split_unit(a), split_unit(b)
        if unit or other:
            is_percentage = "percent" in (a[0], b[0])  # 5% is not 5 dollars.
            return not is_percentage and same_unit(unit, other) and self.values(x, y)
        match a[0], b[0]:
            case "brackets", "brackets":
                return a[1] == b[1] and self.in_order(a[2:], b[2:])
            case "row" | "ratio" | "percent" | "mod" as kind, _ if kind == b[0]:
                return self.in_order(a[1:], b[1:])
            case "set", "set":
                return self.collections(a, b)
            case "base", _:  # The question names the base, so the reply need not.
                return b == a[1]
            case "percent", _:  # Asked for a percentage, people write both 25 and 25%.
                return self.values(a[1], b) or self.holds("equal", a, b)
            case kind, "percent":
                is_share = kind == "div" and 0 < (fraction(a) or 0) < 1  # 1/6 is not 1/6 %.
                return (not is_share and self.values(a, b[1])) or self.holds("equal", a, b)
        return not {a[0], b[0]} & {"words", "set"} and self.holds("equal", a, b)


def _has(tree: Tree, kind: str) -> bool:
    return any(node[0] == kind for node in walk(tree))


def _is_name(tree: Tree) -> bool:
    """`x`, `f(2)`, `AB`, `m+n` and `(x, y)` are names. `2x` and `x^2` are left to be solved."""
    match tree:
        case ("add" | "mul" | "div" | "brackets", *_):
            return all(map(_is_name, branches(tree)))
        case ("function", "max" | "min" | "gcd" | "lcm" | "sin" | "cos" | "tan", *arguments):
            return all(map(_is_name, arguments))
        case ("function", "abs", inner):  # |AB| and |z| are lengths; |x| = 6 has two solutions.
            return _is_name(inner) and bool(re.search("[A-Zzw]|vec", "".join(symbols(inner))))
    return tree[0] in ("call", "symbol") and tree[1] not in (r"\pi", r"\infty")


def _is_region(tree: Tree) -> bool:
    if tree[0] == "relation":
        return not set(tree[1]) <= set("=≈")
    return tree[0] in ("union", "without", "builder") or tree == ("symbol", r"\mathbb{R}")


def _coordinates(tree: Tree) -> Sequence[Tree]:
    """Return the coordinates of `(1, 2)`, `P = (1, 2)` or `y=2, x=1`. Anything else has none."""
    match tree:
        case ("brackets", "()", *parts) | ("relation", "=", _, ("brackets", "()", *parts)):
            return parts
        case ("list", *parts):
            named = {part[2]: part for part in parts if part[:2] == ("relation", "=")}
            if len(named) == len(parts) and all(name[0] == "symbol" for name in named):
                return [named[name] for name in sorted(named)]
    return []
