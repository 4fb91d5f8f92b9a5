"""When two answers say the same. Whether two formulas are equal is left to a function."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from fractions import Fraction
from itertools import product

from rredcot.grading.grammar import Tree, branches, read, read_measured, symbols, variables, walk
from rredcot.grading.notation import normal_form
from rredcot.grading.units import Unit, same_unit
from rredcot.grading.words import SCALES, has_qualifier

# Answers a question, such as "equal", about a tree of the gold and one of the given answer.
Holds = Callable[[str, Tree, Tree], bool]

_COLLECTIONS = ("list", "or", "set")
_UNKNOWN_UNIT = re.compile(
    r"(-?[\d.,/]+)(?: \((?=[a-zA-Z$])|[\\, ]*\\(?:text|mathrm|mbox)\{[ ~]?(?=[a-zA-Z/]{2,}\}))"
    r"([a-zA-Z$ ./'-]+)[)}]"
)
_THEREFORE = re.compile(
    r"\\(?:Rightarrow|Longrightarrow|implies|therefore)\b|[⇒∴]|\b(?:so|thus|hence|therefore)\b ?\}?"
)


class NeedsAlgebraError(Exception):
    """The comparison cannot be made in bounded time, so it belongs in the worker."""


def without_algebra(question: str, a: Tree, b: Tree) -> bool:
    """Answer the questions of `algebra.holds` that take no more than a look at two trees."""
    if question == "equal":
        x, y = fraction(a), fraction(b)
        if x is not None and y is not None and not 0 < abs(x - y) < Fraction(1, 10**5):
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
    written = normal_form(gold), normal_form(given)
    if written[0] == written[1] or not all(written):
        return all(written)
    if "words" in (read(gold)[0], read(given)[0]) and written[0].lower() == written[1].lower():
        return True
    pairs = product(_readings(_with_known_unit(gold)), _readings(given) + _results(gold, given))
    return any(_Comparison(holds).answers(*_read_together(x, y)) for x, y in pairs)


def is_read(gold: str) -> bool:
    """Say whether the grammar gives `gold` a meaning."""
    return read(_with_known_unit(gold))[0] != "unread"


def fraction(tree: Tree) -> Fraction | None:
    """Return the value of a decimal, a fraction, or a number times a power of 10."""
    match tree:
        case ("number", digits):
            return Fraction(Decimal(digits))
        case ("pow", ("number", "10"), exponent):
            power = fraction(exponent)
            return Fraction(10) ** int(power) if power and power in range(-99, 100) else None
    values = [value for value in map(fraction, branches(tree)) if value is not None]
    match tree, values:
        case ("neg", _), [x]:
            return -x
        case ("div", _, _), [x, y] if y:
            return x / y
        case ("mixed", _, _), [x, y]:
            return x + y
        case ("mul", ("number", _), ("pow", _, _)), [x, y]:
            return x * y
    return None


def ordered(tree: Tree) -> Tree:
    """Return `tree` with its terms and factors in a fixed order, and `0.50` as `0.5`."""
    if tree[0] == "number":
        return ("number", Decimal(tree[1]))
    parts = [ordered(part) if part and isinstance(part, tuple) else part for part in tree[1:]]
    if tree[0] in ("add", "mul"):
        parts.sort(key=str)
    return (tree[0], *parts)


def split_unit(tree: Tree) -> tuple[Unit, Tree]:
    match tree:
        case ("unit", unit, value):
            return unit, value
        case ("neg", ("unit", unit, value)):
            return unit, ("neg", value)
    return (), tree


def members(tree: Tree) -> list[Tree]:
    r"""Return the members of a list or set, with `\pm` written out."""
    match tree:
        case ("relation", (r"\in",), name, ("set", *_) as values):
            return [("relation", ("=",), name, value) for value in members(values)]
    found: list[Tree] = []
    for part in tree[1:] if tree[0] in _COLLECTIONS else [tree]:
        found += dict.fromkeys([_with_sign(part, "pm"), _with_sign(part, "mp")])
    return found


def _with_known_unit(gold: str) -> str:
    r"""In a gold such as `3 (t-shirts)` or `3\text{ kWh}` the words are a unit, known or not."""
    match = _UNKNOWN_UNIT.fullmatch(gold.strip(" $"))
    if not match or has_qualifier(match[2]) or SCALES.keys() & match[2].split():
        return gold
    typeset = rf"{match[1]}\text{{ {match[2]}}}"
    return match[1] if read(typeset)[0] == "unread" else typeset


def _readings(answer: str) -> list[str]:
    if re.fullmatch(r"\d+e[-+]\d", answer):  # 2e-1 is 0.2, or one less than twice e.
        return [answer, answer.replace("e", " e ")]
    if re.fullmatch(r"\d{1,3}(?:,[1-9]\d\d)+", answer):  # 125,216 is one number, or two.
        return [answer, answer.replace(",", ", ")]
    return [answer]


def _results(gold: str, given: str) -> list[str]:
    r"""Return what is left of `given` without its working.

    `x + 1 = 4 \Rightarrow x = 3` gives `x = 3`, and `2m + 3n = 11` gives `11`.
    """
    if "=" not in given or has_qualifier(given) or _THEREFORE.search(gold):
        return []
    sides = re.split(r"(?<![<>!])=(?![^{}]*\})", _THEREFORE.split(given)[-1])
    if not any(node[0] == "relation" for node in walk(read(gold))):
        while len(sides) > 1 and _is_quantity(sides[0], is_worked_out=len(sides) > 2):
            del sides[0]
    return ["=".join(sides)]


def _is_quantity(side: str, is_worked_out: bool) -> bool:
    r"""Say whether `side` names what was asked for, as `\lim f` or `4 \star 3` may.

    In `2x = 6` it is still to be solved.
    """
    tree = read(side)
    if tree[0] in ("relation", "scoped", *_COLLECTIONS):
        return False
    is_formula = variables(tree) and (len(symbols(tree)) > 1 or is_worked_out)
    return bool(is_formula) or _is_name(tree) or tree[0] == "unread"


def _read_together(gold: str, given: str) -> tuple[Tree, Tree]:
    """Return both trees. A letter is a variable where the other answer has one, or else a unit."""
    a = read(gold)
    b = read(given, variables(a)) if variables(a) else read_measured(given)
    measured = read_measured(gold)
    return (measured if measured[0] == b[0] == "unit" else a), b


@dataclass(frozen=True)
class _Comparison:
    """In each method `a` is from the gold answer and `b` from the given one.

    Asked for a percentage, people write both 25 and 25%. Those two are not `exactly` equal.
    """

    holds: Holds
    exactly: bool = False

    def answers(self, a: Tree, b: Tree) -> bool:
        if "unread" in (a[0], b[0]):
            return a == b
        if a[0] == b[0] == "scoped" and a[2:] and b[2:] and a[2:] != b[2:]:
            return False
        a, b = (tree[1] if tree[0] == "scoped" else tree for tree in (a, b))
        if any(map(_is_range, members(a) + members(b))) and self.holds("region", a, b):
            return True
        return self.collections(a, b)

    def collections(self, a: Tree, b: Tree) -> bool:
        xs, ys = members(a), members(b)
        if len(xs) == 1 and ys and all(self.items(xs[0], y) for y in ys):
            return True  # The one value, perhaps said twice.
        if len(xs) == len(ys) == 1:
            return False
        point, other = _coordinates(a), _coordinates(b)
        if point and other and not a[0] == b[0] == "list":
            return self.in_order(point, other)
        if point and b[0] == "list" and all(y[0] != "relation" for y in ys):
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
        if a[0] == b[0] == "mod":
            return self.items(a[2], b[2]) and self.items(_residue(a), _residue(b))
        (name, xs), (other, ys) = self.chain(a), self.chain(b)
        if name and name[0] == "add" and b[0] != "relation":  # The line x + y = 1 is not 1.
            return False
        if xs and ys and (name == other or not name or not other):
            return any(self.values(x, y) for x, y in product(xs, ys))
        return self.equations(a, b)

    def equations(self, a: Tree, b: Tree) -> bool:
        """`2x + 2y = 2` is `x + y = 1`. But `2x = 4` is not `x = 2`: it is still to be solved."""
        if a[:2] != b[:2] or a[0] != "relation" or a[1] not in (("=",), ("<",), (r"\le",)):
            return False
        unknown = [side for side in a[2:] if variables(side)]
        if len(unknown) == 1 and unknown[0][0] in ("symbol", "call"):
            return False
        x, y = (("add", tree[2], ("neg", tree[3])) for tree in (a, b))
        return self.holds("multiple" if "=" in a[1] else "positive multiple", x, y)

    def chain(self, tree: Tree) -> tuple[Tree | None, list[Tree]]:
        """Return the name and the values of a chain of equalities. A false chain has no value."""
        if tree[0] != "relation":
            return None, [tree]
        if not set(tree[1]) <= {"=", r"\approx", r"\in"}:
            return None, []
        signs, sides, name = list(tree[1]), list(tree[2:]), None
        while signs and _is_name(sides[0]):
            name = name or sides[0]
            del sides[0], signs[0]
        values = sides[:1]
        for sign, before, side in zip(signs, sides, sides[1:], strict=False):
            number = split_unit(side)[1]
            if sign == "=" and replace(self, exactly=True).values(before, side):
                values.append(side)
            elif sign != r"\approx" or not self.holds("rounds to", split_unit(before)[1], number):
                return None, []
            elif "." in str(number):  # A rounding to a whole number would be a second guess.
                values.append(side)
        # A unit at the end of a chain is the unit of all of it.
        unit = split_unit(sides[-1])[0]
        return name, [("unit", unit, v) if unit and v[0] != "unit" else v for v in values]

    def values(self, a: Tree, b: Tree) -> bool:
        if a == b:
            return True
        (unit, x), (other, y) = split_unit(a), split_unit(b)
        if unit or other:
            if (x[0] == "percent" and not unit) or (y[0] == "percent" and not other):
                return False
            return same_unit(unit, other) and self.values(x, y)
        if a[0] == "base":  # The question names the base, so the reply need not.
            return b == a[1]
        if a[0] == "percent" and b[0] != "percent" and not self.exactly:
            return self.values(a[1], b) or self.holds("equal", a, b)
        if b[0] == "percent" and a[0] != "percent" and not self.exactly:
            is_share = a[0] == "div" and 0 < (fraction(a) or 0) < 1  # 1/6 is not 1/6 %.
            return (not is_share and self.values(a, b[1])) or self.holds("equal", a, b)
        if a[0] == b[0] == "brackets":
            return a[1] == b[1] and self.in_order(a[2:], b[2:])
        if a[0] == b[0] and a[0] in ("row", "ratio", "percent"):
            return self.in_order(a[1:], b[1:])
        if "set" in (a[0], b[0]):
            return a[0] == b[0] and self.collections(a, b)
        return "words" not in (a[0], b[0]) and self.holds("equal", a, b)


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


def _is_range(tree: Tree) -> bool:
    if tree[0] == "relation":
        return not set(tree[1]) <= {"=", r"\approx"}
    return tree[0] in ("union", "without", "builder") or tree == ("symbol", r"\mathbb{R}")


def _coordinates(tree: Tree) -> Sequence[Tree]:
    """Return the coordinates of `(1, 2)`, `P = (1, 2)` or `y=2, x=1`. Anything else has none."""
    match tree:
        case ("brackets", "()", *parts) | ("relation", ("=",), _, ("brackets", "()", *parts)):
            return parts
        case ("list", *parts):
            named = {part[2]: part for part in parts if part[:2] == ("relation", ("=",))}
            if len(named) == len(parts) and all(name[0] == "symbol" for name in named):
                return [named[name] for name in sorted(named)]
    return []


def _residue(congruence: Tree) -> Tree:
    r"""`n = -2 \pmod 5` gives `n = 3`."""
    _, tree, modulus = congruence
    if tree[:2] == ("relation", ("=",)):
        return (*tree[:3], _residue(("mod", tree[3], modulus)))
    value, size = fraction(tree), fraction(modulus)
    if value is None or not size or (value % size).denominator > 1:
        return tree
    return ("number", str(value % size))


def _with_sign(tree: Tree, positive: str) -> Tree:
    match tree:
        case ("pm" | "mp" as sign, tuple(inner)):
            inner = _with_sign(inner, positive)
            return inner if sign == positive else ("neg", inner)
    return tuple(_with_sign(part, positive) if isinstance(part, tuple) else part for part in tree)
