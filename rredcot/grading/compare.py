"""When two answers say the same. Whether two formulas are equal is left to a function."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from itertools import product

from rredcot.grading.grammar import Tree, read, spelling, symbols, walk
from rredcot.grading.options import same_selection
from rredcot.grading.units import Unit, same_unit
from rredcot.grading.words import SCALES, has_qualifier

_CONSTANTS = {"e", "i", r"\pi", r"\infty"}
_FLIPPED = {">": "<", r"\ge": r"\le"}
_INFINITY: Tree = ("symbol", r"\infty")
_COLLECTIONS = ("list", "or", "set")
_IN_BRACKETS = re.compile(r"(-?[\d.,/]+) \(([a-zA-Z$][a-zA-Z$ ./'-]*)\)")
_IN_TEXT = re.compile(r"(-?[\d.,/]+)[\\, ]*\\(?:text|mathrm|mbox)\{[ ~]?([a-zA-Z][a-zA-Z/]+)\}")
_THEREFORE = re.compile(
    r"\\(?:Rightarrow|Longrightarrow|implies|therefore)\b|[⇒∴]|\b(?:so|thus|hence|therefore)\b ?\}?"
)
# Signs that a question defines for itself: `4 \star 3`.
_OWN_OPERATOR = re.compile(
    r"\\(?:(?:big)?star|oplus|otimes|odot|[dD]iamond|bullet|triangle|\w+suit|#)(?![a-zA-Z])|[@★※⊕⊗]"
)


class NeedsAlgebraError(Exception):
    """The comparison cannot be made in bounded time, so it belongs in the worker."""


def rational(question: str, a: Tree, b: Tree) -> bool:
    """Answer the questions of `algebra.holds` that take no more than a look at two fractions."""
    x, y = _fraction(a), _fraction(b)
    if question == "equal" and x is not None and y is not None:
        decimal = any("." in n[1] for n in (*walk(a), *walk(b)) if n[0] == "number")
        if x == y or not decimal or abs(x - y) > Fraction(1, 10**6):
            return x == y
    kinds = {a[0], b[0]}
    if question == "equal" and kinds <= {"symbol", "number"} and (_variables(a) or _variables(b)):
        return a == b  # An option's letter is no number and no other letter.
    raise NeedsAlgebraError


def same(gold: str, given: str, holds: Callable[[str, Tree, Tree], bool] = rational) -> bool:
    """Say whether `given` means what `gold` does. What is not understood matches only as text."""
    written = spelling(gold), spelling(given)
    if written[0] == written[1] or not all(written):
        return all(written)
    selected = same_selection(gold, given)
    if selected is not None:
        return selected
    for x, y in product(_variants(_labelled(gold)), _variants(given) + _results(gold, given)):
        a, b = read(x), read(y)
        if a[0] == "words" and b[0] != "words":
            return a[1] == written[1].casefold()
        if b[0] == "words" and b[1] == written[0].casefold():
            return True
        if variables := _variables(a):
            b = read(y, variables)
        elif _variables(b):
            b = read(y, bare_units=True)
        if b[0] == "unit" and variables and (measured := read(x, bare_units=True))[0] == "unit":
            a = measured
        if _Comparison(holds).answers(a, b):
            return True
    return False


def plainly_same(a: str, b: str) -> bool:
    """Say whether two answers are the same, as far as can be told without algebra."""
    try:
        return same(a, b)
    except NeedsAlgebraError:
        return False


def is_read(answer: str) -> bool:
    """Say whether the grammar gives `answer` a meaning."""
    return read(_labelled(answer))[0] != "unread"


def fits(gold: str, unit: Unit) -> bool:
    """Say whether a unit that stands outside the box agrees with the gold answer's."""
    return not unit or same_unit(_unit(read(_labelled(gold)))[0], unit)


def _labelled(gold: str) -> str:
    r"""In a gold such as `3 (t-shirts)` or `3\text{ kWh}` the words are a unit, known or not."""
    match = _IN_BRACKETS.fullmatch(gold.strip())
    if not match and read(gold)[0] == "unread":
        match = _IN_TEXT.fullmatch(gold.strip(" $"))
    if not match or has_qualifier(match[2]) or SCALES.keys() & set(match[2].split()):
        return gold
    typeset = rf"{match[1]}\text{{ {match[2]}}}"
    return typeset if read(typeset)[0] == "unit" else match[1]


def _variants(answer: str) -> list[str]:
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
    last_step = _THEREFORE.split(given)[-1]
    sides = re.split(r"(?<![<>!])=", last_step)
    if not any(node[0] == "relation" for node in walk(read(gold))):
        while len(sides) > 1 and _is_quantity(sides[0], is_worked_out=len(sides) > 2):
            del sides[0]
    result = "=".join(sides)
    return [result] if result != given else []


def _is_quantity(side: str, is_worked_out: bool) -> bool:
    """Say whether `side` names what was asked for. In `2x = 6` it is still to be solved."""
    tree = read(_OWN_OPERATOR.sub("+", side))
    if tree[0] in ("unread", "words", "relation", "scoped", *_COLLECTIONS):
        return False
    letters = symbols(tree)
    if _OWN_OPERATOR.search(side):
        return True
    return bool(_variables(tree)) and (len(letters) > 1 or is_worked_out)


@dataclass(frozen=True)
class _Comparison:
    """In each method `a` is from the gold answer and `b` from the given one."""

    holds: Callable[[str, Tree, Tree], bool]

    def answers(self, a: Tree, b: Tree) -> bool:
        if "unread" in (a[0], b[0]):
            return False
        if a[0] == b[0] == "scoped" and _limits(a) and _limits(b) and _limits(a) != _limits(b):
            return False
        a, b = (tree[1] if tree[0] == "scoped" else tree for tree in (a, b))
        if any(
            node[0] in ("union", "without", "builder") or _is_range(node) for node in (a, b)
        ) or (any(tree[0] in ("or", "list") and any(map(_is_range, tree[1:])) for tree in (a, b))):
            x, y = _region(a), _region(b)
            if x and y:
                return len(x[0] | y[0]) <= 1 and self.holds("region", x[1], y[1])
        return self.collections(a, b)

    def collections(self, a: Tree, b: Tree) -> bool:
        xs, ys = _members(a), _members(b)
        if len(xs) == 1 and ys and all(self.items(xs[0], y) for y in ys):
            return True  # The one value, perhaps said twice.
        if len(xs) == len(ys) == 1:
            return False
        point, other = _point(a), _point(b)
        if point and other and not (point[0] and other[0]):
            return self.in_order(point[1], other[1])
        if point and point[0] and b[0] == "list" and not any(map(_names, ys)):
            return self.in_order(xs, ys)  # x=1, y=2 is not 2, 1.
        if a[:2] == ("brackets", "()") and b[0] == "list" and not any(map(_names, ys)):
            return self.in_order(a[2:], ys)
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
        if a[0] != "relation" and b[0] != "relation":
            return self.values(a, b)
        (name, xs), (other, ys) = self.chain(a), self.chain(b)
        if name and name[0] == "add" and b[0] != "relation":  # The line x + y = 1 is not 1.
            return False
        if xs and ys and (name == other or not name or not other):
            return any(self.values(x, y) for x in xs for y in ys)
        # 2x = 4 does not answer x = 2.
        solved = name and name[0] in ("symbol", "call") and not any(map(_variables, xs))
        if solved or not a[0] == b[0] == "relation" or len(a) != 4 or len(b) != 4:
            return False
        (sign, x), (given, y) = _difference(a), _difference(b)
        question = {"=": "multiple", "<": "positive multiple", r"\le": "positive multiple"}.get(
            sign
        )
        return sign == given and question is not None and self.holds(question, x, y)

    def chain(self, tree: Tree) -> tuple[Tree | None, list[Tree]]:
        """Return the name and the values of a chain of equalities. A false chain has no value."""
        if tree[0] != "relation":
            return None, [tree]
        signs, sides, name = list(tree[1]), list(tree[2:]), None
        if not set(signs) <= {"=", r"\approx", r"\in"}:
            return None, []
        if len(sides) == 2 and signs == ["="] and _is_name(sides[1]) and not _variables(sides[0]):
            sides.reverse()
        while len(sides) > 1 and _is_name(sides[0]):
            name = name or sides[0]
            del sides[0], signs[0]
        if not name and any(map(_variables, sides)):
            return None, []
        values = sides[:1]
        for sign, side in zip(signs, sides[1:], strict=True):
            if sign == "=" and self.values(values[-1], side):
                values.append(side)
            elif sign == r"\approx" and self.holds("rounds to", sides[0], _unit(side)[1]):
                values += [side] * (not _fraction(side) or "." in str(side))
            else:
                return None, []
        # A unit at the end of a chain is the unit of all of it.
        unit = next((side[1] for side in sides if side[0] == "unit"), ())
        return name, [("unit", unit, v) if unit and v[0] != "unit" else v for v in values]

    def values(self, a: Tree, b: Tree) -> bool:
        if a == b:
            return True
        if "unit" in (a[0], b[0]):
            (unit, x), (other, y) = _unit(a), _unit(b)
            if (x[0] == "percent" and other and not unit) or (y[0] == "percent" and not other):
                return False
            return same_unit(unit, other) and self.values(x, y)
        if a[0] == b[0] == "percent":
            return self.values(a[1], b[1])
        if "percent" in (a[0], b[0]):  # Asked for a percentage, people write both 25 and 25%.
            x, y = (tree[1] if tree[0] == "percent" else tree for tree in (a, b))
            is_share = a[0] == "div" and 0 < (_fraction(a) or 0) < 1  # But 1/6 is not 1/6 %.
            return (not is_share and self.values(x, y)) or self.holds("equal", a, b)
        if a[0] == "base":  # The question names the base, so the reply need not.
            return b == a[1]
        a, b = _as_tuple(a, b), _as_tuple(b, a)
        if a[0] == b[0] == "brackets":
            return a[1] == b[1] and self.in_order(a[2:], b[2:])
        if a[0] == b[0] and a[0] in ("matrix", "row", "ratio"):
            return self.in_order(a[1:], b[1:])
        if "set" in (a[0], b[0]):
            return a[0] == b[0] and self.collections(("list", *a[1:]), ("list", *b[1:]))
        return "words" not in (a[0], b[0]) and self.holds("equal", a, b)


def _fraction(tree: Tree) -> Fraction | None:
    match tree:
        case ("number", digits):
            return Fraction(Decimal(digits))
        case ("neg", inner) if (value := _fraction(inner)) is not None:
            return -value
        case ("div", ("number", top), ("number", bottom)) if Decimal(bottom):
            return Fraction(Decimal(top)) / Fraction(Decimal(bottom))
    return None


def _variables(tree: Tree) -> frozenset[str]:
    calls = {node[1] for node in walk(tree) if node[0] == "call"}
    return (symbols(tree) | calls) - _CONSTANTS


def _unit(tree: Tree) -> tuple[Unit, Tree]:
    if tree[0] == "neg" and tree[1][0] == "unit":
        return tree[1][1], ("neg", tree[1][2])
    return (tree[1], tree[2]) if tree[0] == "unit" else ((), tree)


def _limits(scoped: Tree) -> list[Tree]:
    return [node for node in scoped[3:] if node[0] == "relation"]


def _is_name(tree: Tree) -> bool:
    """`x`, `f(2)`, `AB`, `m+n` and `(x, y)` are names. `2x` and `x^2` are left to be solved."""
    if tree[0] in ("add", "mul", "div", "brackets"):
        return all(_is_name(part) for part in tree[1:] if isinstance(part, tuple))
    if tree[0] == "function" and tree[1] in ("max", "min", "gcd", "lcm", "sin", "cos", "tan"):
        return all(map(_is_name, tree[2:]))
    if tree[:2] == ("function", "abs"):  # The length |AB|; but |x| = 6 has two solutions.
        return _is_name(tree[2]) and "".join(symbols(tree)).isupper()
    return tree[0] == "call" or (tree[0] == "symbol" and tree[1] not in (r"\pi", r"\infty"))


def _names(tree: Tree) -> str | None:
    named = tree[0] == "relation" and tree[1][0] == "=" and tree[2][0] == "symbol"
    return tree[2][1] if named else None


def _point(tree: Tree) -> tuple[bool, Sequence[Tree]] | None:
    """Return whether a point's coordinates have names, and the coordinates: `x=1, y=2`."""
    if tree[0] == "relation" and tree[1] == ("=",) and _is_name(tree[2]):
        tree = tree[3]
    if tree[:2] == ("brackets", "()"):
        return False, tree[2:]
    names = [_names(part) for part in tree[1:]] if tree[0] == "list" else [None]
    if all(names) and len(set(names)) == len(names):
        return True, sorted(tree[1:], key=lambda part: part[2])
    return None


def _as_tuple(tree: Tree, other: Tree) -> Tree:
    """A column vector may be written as a tuple, and so may the point `P(1, 2)`."""
    if tree[0] == "call" and tree[1].isupper() and other[0] == "brackets":
        return ("brackets", "()", *tree[2:])
    if tree[0] == "matrix" and other[0] == "brackets" and all(len(row) == 2 for row in tree[1:]):
        return ("brackets", "()", *(row[1] for row in tree[1:]))
    return tree


def _members(tree: Tree) -> list[Tree]:
    r"""Return the members of a list or set, with `\pm` written out."""
    if tree[0] == "relation" and tree[1] == (r"\in",) and tree[3][0] == "set":
        return [("relation", ("=",), tree[2], member) for member in _members(tree[3])]
    members: list[Tree] = []
    for part in tree[1:] if tree[0] in _COLLECTIONS else [tree]:
        members += dict.fromkeys([_with_sign(part, "pm"), _with_sign(part, "mp")])
    return members


def _with_sign(tree: Tree, positive: str) -> Tree:
    if tree and tree[0] in ("pm", "mp") and isinstance(tree[1], tuple):
        inner = _with_sign(tree[1], positive)
        return inner if tree[0] == positive else ("neg", inner)
    return tuple(_with_sign(part, positive) if isinstance(part, tuple) else part for part in tree)


def _difference(relation: Tree) -> tuple[str, Tree]:
    _, (sign,), left, right = relation
    if sign in _FLIPPED:
        sign, left, right = _FLIPPED[sign], right, left
    return sign, ("add", left, ("neg", right))


def _is_range(tree: Tree) -> bool:
    if tree == ("symbol", r"\mathbb{R}"):
        return True
    return tree[0] == "relation" and not set(tree[1]) <= {"=", r"\approx"}


def _region(tree: Tree) -> tuple[frozenset[str], Tree] | None:
    """Return the variable and the set of reals that `tree` describes, if it is in solved form.

    An inequality is not solved here, or a reply could pass by repeating the question.
    """
    match tree:
        case ("symbol", r"\mathbb{R}"):
            return frozenset(), ("brackets", "()", ("neg", _INFINITY), _INFINITY)
        case ("brackets", _, _, _) | ("set", *_):
            return frozenset(), tree
        case ("builder", name, condition):
            inner = _region(condition)
            return (frozenset(), inner[1]) if inner and inner[0] == {name} else None
        case ("relation", (r"\in",), ("symbol", name), where):
            return (frozenset([name]), inner[1]) if (inner := _region(where)) else None
        case ("relation", signs, *sides):
            return _bounds(signs, sides)
        case ("union" | "or" | "without" | "list" as kind, *parts):
            regions = [region for region in map(_region, parts) if region]
            if len(regions) == len(parts):
                names = frozenset().union(*(region[0] for region in regions))
                if len(names) <= 1:
                    return names, (kind, *(region[1] for region in regions))
    return None


def _bounds(signs: Sequence[str], sides: list[Tree]) -> tuple[frozenset[str], Tree] | None:
    at = next((n for n, side in enumerate(sides) if side[0] == "symbol" and _variables(side)), None)
    if len(sides) == 3 and sides[1][0] == "symbol":
        at = 1
    if at is None or len(sides) > 3 or (len(sides) == 3 and at != 1):
        return None
    name = sides[at][1]
    limits: list[Tree] = []
    for n, sign in enumerate(signs):
        bound, below = (sides[n], True) if n < at else (sides[n + 1], False)
        bound = _unit(bound)[1]
        if name in symbols(bound):
            return None
        if sign in _FLIPPED:
            sign, below = _FLIPPED[sign], not below
        if sign in ("<", r"\le") and below:
            limits.append(("brackets", "()" if sign == "<" else "[)", bound, _INFINITY))
        elif sign in ("<", r"\le"):
            limits.append(("brackets", "()" if sign == "<" else "(]", ("neg", _INFINITY), bound))
        elif sign == "=":
            limits.append(("set", *_members(bound)))
        elif sign == r"\ne":
            line = ("brackets", "()", ("neg", _INFINITY), _INFINITY)
            limits.append(("without", line, ("set", *_members(bound))))
        else:
            return None
    return frozenset([name]), ("both", *limits)
