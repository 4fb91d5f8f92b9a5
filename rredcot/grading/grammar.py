r"""The grammar of answers. It gives every token a meaning, or the answer is not read at all.

A tree is a tuple `(kind, *parts)`: `x = \frac12` is
`("relation", ("=",), ("symbol", "x"), ("div", ("number", "1"), ("number", "2")))`.
The parser never backtracks, so it takes linear time.
"""

import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import pairwise
from typing import Any

from rredcot.grading import words
from rredcot.grading.notation import FUNCTIONS, Token, tokenise
from rredcot.grading.units import Unit, read_unit

Tree = tuple[Any, ...]

_DEEPEST = 30
_END = Token("mark", "")
_RELATIONS = ("=", "<", ">", r"\le", r"\ge", r"\ne", r"\in", r"\approx")
_CURRENCIES = {r"\$": "dollar", "€": "euro", "£": "pound", "¥": "yuan", "₹": "rupee"}
_ACCENTS = (r"\vec", r"\hat", r"\dot", r"\ddot", r"\tilde", r"\overline", r"\angle", r"\triangle")
_FENCES = {"|": ("|", "abs"), r"\lfloor": (r"\rfloor", "floor"), r"\lceil": (r"\rceil", "ceil")}
_OPENERS = ("(", "{", r"\frac", r"\binom", r"\lfloor", r"\lceil", *_ACCENTS)
_OPERATORS = tuple(rf"\{name}" for name in ("lim", "sum", "int", "det", "sup", "inf", "deg", "dim"))
_MATRICES = {rf"\begin{{{name}}}": rf"\end{{{name}}}" for name in ("pmatrix", "bmatrix")}
_LEAD = re.compile(
    rf"(?:(?P<subject>.+ )(?:{words.LINK}|:|=|是|为) (?:: )?)?(?:(?:{words.FILLER}) (?:[,:] )?)*",
    re.I,
)
_SCOPE = re.compile(
    r"(?:for|where|with|all|every|each|any|is|are|an|a|some|arbitrary|real|natural|positive|"
    r"nonnegative|integers?|numbers?|constants?|\\forall)"
)


class _UnreadError(Exception):
    pass


@lru_cache(maxsize=4096)
def read(text: str, variables: frozenset[str] = frozenset(), bare_units: bool = False) -> Tree:
    """Return the tree of `text`, which is `("unread", its tokens)` if any of it has no meaning.

    With `bare_units`, the letter in `5 m` is a unit and not a factor.
    """
    tokens = tokenise(text, variables)
    if bare_units:
        tokens = _with_units(tokens)
    try:
        return _answer(_without_lead(tokens))
    except _UnreadError:
        return ("unread", spelling(text))


def spelling(text: str) -> str:
    """Return `text` without its typography. Two numbers stay apart: `2 1/2` is not `21/2`."""
    pieces = []
    for kind, piece, _ in tokenise(text):
        is_capitalised = kind == "word" and len(piece) > 2 and piece.istitle()
        pieces.append(
            f"({piece})" if kind == "number" else piece.lower() if is_capitalised else piece
        )
    return "".join(pieces)


def walk(tree: Tree) -> Iterator[Tree]:
    """Yield `tree` and all the trees in it."""
    yield tree
    for part in tree[2:] if tree[0] in ("relation", "unit") else tree[1:]:
        if isinstance(part, tuple):
            yield from walk(part)


def symbols(tree: Tree) -> frozenset[str]:
    return frozenset(node[1] for node in walk(tree) if node[0] == "symbol")


def _with_units(tokens: list[Token]) -> list[Token]:
    for at in range(1, len(tokens)):
        before, token = tokens[at - 1], tokens[at]
        apart = token.spaced and (before.kind == "number" or before.text in ("}", r"\circ"))
        if token.kind == "letter" and token.text in "mgshLNJWVKCF" and apart:
            rest = tokens[at:]
            if not any(a.kind == b.kind == "letter" for a, b in pairwise(rest)):
                upright = [t._replace(kind="upright") if t.kind == "letter" else t for t in rest]
                return tokens[:at] + upright
            break
    return tokens


def _without_lead(tokens: list[Token]) -> list[Token]:
    """Drop words that only introduce the value: `The answer is`, `Area:`, `exactly`."""
    if not tokens or tokens[0].kind != "word":
        return tokens
    lead = ""
    for token in tokens[:-1][:24]:
        if token.kind == "number" or token.text.lower() in words.NUMBERS:
            break
        if not re.fullmatch(r"[\w'’:=,]+", token.text):
            break
        lead += f"{token.text} "
    match = _LEAD.match(lead)
    assert match  # All of the pattern is optional.
    return tokens if words.has_qualifier(match["subject"] or "") else tokens[match[0].count(" ") :]


def _answer(tokens: list[Token]) -> Tree:
    if _is_phrase(tokens):
        return ("words", "".join(token.text for token in tokens).casefold())
    return _Parser(tokens).whole()


def _is_phrase(tokens: list[Token]) -> bool:
    said = [token.text.lower() for token in tokens if token.kind == "word"]
    return (
        any(not re.fullmatch(f"and|{words.OR}", word) for word in said)
        and not any(word in words.NUMBERS for word in said[:2])
        and all(
            token.kind != "number" and re.fullmatch(r"[\w'’,-]+", token.text) for token in tokens
        )
    )


def _number(value: object) -> Tree:
    return ("number", str(value))


def _joined(kind: str, parts: list[Tree]) -> Tree:
    return parts[0] if len(parts) == 1 else (kind, *parts)


def _is_integer(tree: Tree) -> bool:
    return tree[0] == "number" and tree[1].isdigit() and len(tree[1]) < 100


class _Parser:
    """Recursive descent, from the loosest binding to the tightest."""

    def __init__(self, tokens: list[Token]) -> None:
        self.tokens, self.at, self.depth = list(tokens), 0, 0
        self.bars = 0  # Inside |x|, a bar after a factor closes it.

    def peek(self, ahead: int = 0) -> Token:
        return self.tokens[self.at + ahead] if self.at + ahead < len(self.tokens) else _END

    def next(self) -> Token:
        if self.at >= len(self.tokens):
            raise _UnreadError
        self.at += 1
        return self.tokens[self.at - 1]

    def take(self, *texts: str) -> str | None:
        token = self.peek()
        text = token.text.lower() if token.kind == "word" else token.text
        if text not in texts:
            return None
        self.at += 1
        return text

    def expect(self, *texts: str) -> str:
        if (text := self.take(*texts)) is None:
            raise _UnreadError
        return text

    def several(self, part: Callable[[], Tree], *separators: str) -> list[Tree]:
        parts = [part()]
        while self.take(*separators):
            parts.append(part())
        return parts

    def whole(self) -> Tree:
        tree = self.listing()
        if self.peek() != _END:
            tree = self.scope(tree)
        return tree

    def scope(self, tree: Tree) -> Tree:
        r"""`for all x \in \mathbb{R}`, `where k is an integer`: the range of a variable in use."""
        self.take(",")
        bracket = self.take("(")
        said, ranges = [], []
        while self.peek() != _END and self.peek().text != ")":
            if self.take(",", "and"):
                continue
            if _SCOPE.fullmatch(self.peek().text.lower()) and self.peek().kind != "letter":
                said.append(self.next().text.lower().removesuffix("s"))
            else:
                ranges.append(self.relation(units=False))
        if bracket:
            self.expect(")")
        used = {letter for name in symbols(tree) for letter in name}
        for node in ranges:
            name = node[2] if node[0] == "relation" and "=" not in node[1] else node
            if name[0] != "symbol" or name[1] not in used or r"\emptyset" in symbols(node):
                raise _UnreadError
        if not ranges or self.peek() != _END or not (said or ranges[0][0] == "relation"):
            raise _UnreadError
        if "some" in said and not {"integer", "constant"}.intersection(said):
            raise _UnreadError
        kinds = sorted({"positive", "nonnegative", "integer", "natural"}.intersection(said))
        return ("scoped", tree, " ".join(kinds), *ranges)

    def listing(self) -> Tree:
        parts, joints = [self.relation()], set()
        while not self.at_scope() and (joint := self.joint()):
            joints.add(self.joint() or joint)  # `1, 2, and 3`
            parts.append(self.relation())
        return _joined("or" if "or" in joints else "list", parts)

    def at_scope(self) -> bool:
        after = self.peek(1).text
        integer = [self.peek(2).text, self.peek(3).text] == [r"\in", r"\mathbb{Z}"]
        index = any(a.text == "_" and b.text == after for a, b in pairwise(self.tokens[:3]))
        integer |= index and self.peek(2).text in (">", r"\ge")  # a_n = n^2, n > 0
        return self.peek().text == "," and (integer or after in ("for", "where", r"\forall"))

    def joint(self) -> str | None:
        if re.fullmatch(words.OR, self.peek().text.lower()) or self.peek().text == r"\lor":
            self.next()
            return "or"
        return self.take(",", ";", "and", "和", r"\land")

    def relation(self, units: bool = True) -> Tree:
        self.take(r"\approx")
        side = self.quantity if units else self.union
        sides, signs = [side()], []
        while sign := self.take(*_RELATIONS):
            signs.append(sign)
            sides.append(side())
        return ("relation", tuple(signs), *sides) if signs else sides[0]

    def quantity(self) -> Tree:
        """A value with its currency before it or its unit after it."""
        minus = self.peek(1).text in _CURRENCIES and self.take("-")
        currency = self.take(*_CURRENCIES)
        value = _joined("ratio", self.several(self.union, ":"))
        value = ("neg", value) if minus else value
        unit = dict(self.unit(singular=value == _number(1)))
        if currency:
            unit[_CURRENCIES[currency]] = 1
        if value[0] == "unit" and unit:  # 5°C
            unit, value = unit | dict(value[1]), value[2]
        return ("unit", tuple(sorted(unit.items())), value) if unit else value

    def unit(self, singular: bool) -> Unit:
        bracket = self.peek().text == "(" and self.peek(1).kind == "word"
        said: list[str] = []
        ends, ahead = [0], int(bracket)
        while len(said) < 12:
            token = self.peek(ahead)
            power = re.match(r"\^(?:\{(-?\d)\}|(-?\d))$", self.exponent_text(ahead))
            if said and power:
                said.append(f"^{power[1] or power[2]}")
                ahead += len(power[0]) - 1
            elif token.kind in ("word", "upright") or token.text in (r"\cdot", *"/.¢€£"):
                said.append(token.text)
            elif token.text == r"\$":
                said.append("dollar")
            elif token.kind == "letter" and said[-1:] == ["/"]:  # km/h
                said.append(token.text)
            else:
                break
            ahead += 1
            ends.append(ahead)
        unit, used = read_unit(said, singular)
        self.at += ends[used]
        if used and bracket:
            self.expect(")")
        return unit

    def exponent_text(self, ahead: int) -> str:
        """Return the text of a short exponent, if one starts there: `^2`, `^{-1}`."""
        braced = self.peek(ahead + 1).text == "{"
        negative = self.peek(ahead + 1 + braced).text == "-"
        return "".join(self.peek(ahead + n).text for n in range(2 + 2 * braced + negative))

    def union(self) -> Tree:
        tree = _joined("union", self.several(self.sum, r"\cup"))
        return ("without", tree, self.sum()) if self.take(r"\setminus") else tree

    def sum(self) -> Tree:
        terms = [self.signed(self.product)]
        while self.peek().text in ("+", "-", r"\pm", r"\mp"):
            terms.append(self.signed(self.product))
        return _joined("add", terms)

    def signed(self, part: Callable[[], Tree]) -> Tree:
        kinds = {"-": "neg", "negative": "neg", "minus": "neg", "负": "neg"}
        kinds |= {r"\pm": "pm", r"\mp": "mp"}
        self.take("+", "positive")
        sign = self.take(*kinds)
        return (kinds[sign], part()) if sign else part()

    def product(self) -> Tree:
        factors, divided = [self.mixed()], False
        while True:
            if self.peek().text in ("/", r"\cdot") and self.peek(1).kind != "word":
                divided = self.next().text == "/"
                factor = self.signed(self.power)
                if divided:
                    factors = [("div", _joined("mul", factors), factor)]
                    self.deeper()
                else:
                    factors.append(factor)
            elif factors[-1][0] == "percent" and self.take("of"):
                factors.append(self.power())
            elif self.at_factor():
                if divided and not self.peek().spaced:  # 1/2x is written for x/2 and for 1/(2x).
                    raise _UnreadError
                factors.append(self.power())
            else:
                return _joined("mul", factors)

    def deeper(self) -> None:
        self.depth += 1
        if self.depth > _DEEPEST:
            raise _UnreadError

    def at_factor(self) -> bool:
        """Say whether a factor follows with no sign of multiplication."""
        token, after, before = self.peek(), self.peek(1), self.tokens[self.at - 1]
        if token.kind == "number":  # `2 3` is neither 6 nor 23.
            return before.kind != "number" and (before.text in (")", "!") or after.text == "^")
        if token.text == "{":
            return after.kind != "number"
        if token.text == "(":
            remark = after.kind == "word" or after.text == r"\forall"
            return not remark and not (token.spaced and self.peek(2).text in _RELATIONS)
        if token.text == "[":
            return before.kind != "number" or not token.spaced
        if token.kind == "upright":
            return token.text in "eid"
        if token.kind == "letter":  # Not the variable that begins a range: `2k \quad k \in Z`.
            return not (token.spaced and after.text == r"\in")
        if token.text == "|":
            return not self.bars
        return token.text in (*_OPENERS, *_MATRICES) or self.at_function()

    def at_function(self) -> bool:
        return self.peek().kind == "mark" and self.peek().text[1:] in FUNCTIONS

    def mixed(self) -> Tree:
        r"""`3 5/6` and `3\frac{5}{6}` are sums. `3\frac{7}{6}` could be either, so is not read."""
        whole = self.power()
        if not _is_integer(whole) or self.tokens[self.at - 1].kind != "number":
            return whole
        if self.peek().kind == "number" and self.peek(1).text == "/":
            top, _ = self.atom(), self.next()
            part: Tree = ("div", top, self.atom())
            if not all(map(_is_integer, part[1:])):
                raise _UnreadError
        elif self.peek().text == r"\frac":
            part = self.power()
        else:
            return whole
        inner = part[2] if part[0] == "unit" else part[1] if part[0] == "percent" else part
        if inner[0] != "div" or not all(map(_is_integer, inner[1:])):
            return ("mul", whole, part)
        if not 0 < int(inner[1][1]) < int(inner[2][1]):
            raise _UnreadError
        total = ("add", whole, inner)
        return total if part is inner else (*part[:-1], total)

    def power(self) -> Tree:
        depth = self.depth
        self.deeper()
        tree = self.atom()
        while (outer := self.suffix(tree)) is not None:
            self.deeper()
            tree = outer
        self.depth = depth
        return tree

    def suffix(self, tree: Tree) -> Tree | None:
        if self.take("!"):
            return ("function", "factorial2" if self.take("!") else "factorial", tree)
        if self.take("%", "percent"):
            return ("percent", tree)
        if self.exponent_text(0) in (r"^\circ", r"^{\circ}"):
            self.at += 4 if self.peek(1).text == "{" else 2
            return ("unit", (("degree", 1),), tree)
        if self.take("^"):
            return ("pow", tree, self.signed(self.exponent))
        if self.peek().text == "_" and _is_integer(tree):
            return ("base", tree, self.script())
        if word := self.take(*words.SCALES):
            return ("mul", tree, _number(words.SCALES[word]))
        if word := self.take(*words.PARTS):
            return ("div", tree, _number(words.PARTS[word]))
        if word := self.take(*words.POWERS):
            return ("pow", tree, _number(words.POWERS[word]))
        return None

    def exponent(self) -> Tree:
        tree = self.atom(calls=False)
        if self.peek().text == "^":  # 2^3^2 has two readings.
            raise _UnreadError
        return tree

    def argument(self) -> Tree:
        r"""A command takes one digit where it has no braces: `\frac12`."""
        token = self.peek()
        if token.kind == "number" and token.text.isdigit() and token.text[1:]:
            self.tokens[self.at] = Token("number", token.text[1:])
            return _number(token.text[0])
        return self.atom(calls=False)

    def atom(self, calls: bool = True) -> Tree:
        depth = self.depth
        self.deeper()
        extreme = self.peek().text in (r"\max", r"\min") and self.peek(1).text not in ("(", "{")
        if extreme or self.peek().text in _OPERATORS:
            tree = self.quantity_asked()
        else:
            tree = self.function() if self.at_function() else self.primary(self.next(), calls)
        self.depth = depth
        return tree

    def quantity_asked(self) -> Tree:
        r"""`\lim f(x) = 6` names what was asked for. It is not worked out for the model."""
        name = ""
        while self.peek().text != "=":
            if self.peek().kind == "word" or self.peek().text in (",", *_RELATIONS):
                raise _UnreadError
            name += self.opaque() if self.peek().text in ("(", "{") else self.next().text
        return ("symbol", name)

    def primary(self, token: Token, calls: bool) -> Tree:
        text = token.text
        if token.kind == "number" and not re.search(r"[eE][-+]?\d{5}", text):
            return _number(text)
        if token.kind == "repeating":
            whole, fixed, cycle = re.findall(r"(\d*)\.(\d*)\D+(\d+)", text)[0]
            period = _number("9" * len(cycle) + "0" * len(fixed))
            start = ("div", _number(f"0{whole}{fixed}"), _number("1" + "0" * len(fixed)))
            return ("add", start, ("div", _number(cycle), period))
        if text.lower() in words.NUMBERS:
            return _number(self.spelt_number(words.NUMBERS[text.lower()]))
        if token.kind in ("letter", "upright") or text.startswith(r"\mathbb"):
            return self.symbol(text, calls)
        if text in ("Var", "Cov", "Pr", r"\Pr"):
            return self.symbol(text, calls)
        if text in _ACCENTS:
            if self.peek().text == "{":
                return self.symbol(text + self.opaque(), calls)
            text += self.next().text
            while self.peek().text.isupper() and self.peek().kind == "letter":
                text += self.next().text
            return self.symbol(text, calls)
        if text == r"\frac":
            return ("div", self.argument(), self.argument())
        if text == r"\binom":
            return ("function", "binomial", self.argument(), self.argument())
        if text == r"\emptyset":
            return ("set",)
        if text in _FENCES:
            closer, name = _FENCES[text]
            self.bars += text == "|"
            inner = self.sum()
            self.bars -= text == "|"
            self.expect(closer)
            return ("function", name, inner)
        if text in _MATRICES:
            return self.matrix(_MATRICES[text])
        if text in ("{", r"\{"):
            return self.braces(text)
        if text in ("(", "[", r"\langle"):
            parts = self.several(self.relation, ",", ";")
            ends = text + (self.expect(r"\rangle") if text[1:] else self.expect(")", "]"))
            if len(parts) == 1 and ends not in ("()", "[]"):
                raise _UnreadError
            ends = "()" if text[1:] else ends
            return parts[0] if len(parts) == 1 else ("brackets", ends, *parts)
        raise _UnreadError

    def spelt_number(self, value: int) -> int:
        """Read on from the first word of `forty-two`, `three hundred eighty` or `one-sixth`."""
        if self.peek().text == "hundred":
            rest = 2 if self.peek(1).text == "and" else 1
            if self.peek(rest).text in words.NUMBERS:
                self.at += rest
                self.deeper()
                return 100 * value + self.spelt_number(words.NUMBERS[self.next().text])
        hyphen = self.peek().text == "-"
        ones = words.NUMBERS.get(self.peek(hyphen).text, 0)
        if value >= 20 and 0 < ones < 10:
            self.at += 1 + hyphen
            return value + ones
        if hyphen and self.peek(1).text in words.PARTS:
            self.at += 1
        return value

    def braces(self, opener: str) -> Tree:
        closer = opener.replace("{", "}")
        if opener != "{" and self.take(closer):
            return ("set",)
        real = [self.peek(1).text, self.peek(2).text] == [r"\in", r"\mathbb{R}"]
        if self.peek().kind == "letter" and self.peek(1 + 2 * real).text in ("|", ":"):
            name = self.next().text
            self.at += 1 + 2 * real
            tree: Tree = ("builder", name, self.listing())
        else:
            tree = self.listing()
            if opener == "{" and self.take(r"\choose"):
                tree = ("function", "binomial", tree, self.sum())
            elif opener == "{" and self.take(r"\over"):
                tree = ("div", tree, self.sum())
            elif tree[0] == "list":
                tree = ("set", *tree[1:])
            elif opener != "{":
                tree = ("set", tree)
        self.expect(closer)
        return tree

    def matrix(self, end: str) -> Tree:
        rows = []
        while not self.take(end):
            rows.append(("row", *self.several(self.sum, "&")))
            if self.peek().text != end:
                self.expect("\\\\")
        return ("matrix", *rows)

    def symbol(self, name: str, calls: bool) -> Tree:
        while calls and self.peek().text in ("_", "'"):
            name += self.take("'") or f"_{self.script()}"
        star = self.exponent_text(0) in (r"^\cdot", r"^{\cdot}")
        if calls and (star or (name in "fgh" and self.exponent_text(0) == "^{-1}")):
            name += self.next().text + (
                self.opaque() if self.peek().text == "{" else self.next().text
            )
        statistic = name in ("E", "P", r"\mathbb{E}", r"\mathbb{P}", "Var", "Cov", "Pr", r"\Pr")
        if calls and statistic and self.peek().text in ("(", "[") and self.peek(2).text != ",":
            return ("symbol", name + self.opaque())
        # f(x) and f(1, 2) are values of a function; n(n+1) is a product.
        simple = self.peek(1).kind in ("letter", "number") and self.peek(2).text in (")", ",")
        if calls and simple and name != r"\pi" and self.take("("):
            arguments = self.several(self.sum, ",")
            self.expect(")")
            return ("call", name, *arguments)
        return ("symbol", name)

    def script(self) -> str:
        self.expect("_")
        return self.opaque() if self.peek().text == "{" else self.next().text

    def opaque(self) -> str:
        """Return the text of a bracket that is part of a name, as in `k_{max}` or `P(X = 1)`."""
        texts, level = [], 0
        while True:
            text = self.next().text
            level += (text in ("(", "[", "{")) - (text in (")", "]", "}"))
            texts.append(text.lstrip("\\"))
            if not level:
                break
        if words.has_qualifier(" ".join(texts)):
            raise _UnreadError
        return "".join(texts[1:-1])

    def function(self) -> Tree:
        name = self.next().text[1:]
        if name == "sqrt":
            index = self.atom() if self.peek().text == "[" else _number(2)
            return ("function", "root", self.atom(calls=False), index)
        base = self.atom(calls=False) if name == "log" and self.take("_") else _number(10)
        power = self.signed(self.exponent) if self.take("^") else None
        if self.peek().text in ("(", "{"):
            inner = self.atom()
        else:  # \sin 2x \cos x
            factors = [self.power()]
            while self.at_factor() and not self.at_function() and self.peek().text != "(":
                factors.append(self.power())
            inner = _joined("mul", factors)
        if power == ("neg", _number(1)):
            name, power = f"arc{name}", None
            if name not in FUNCTIONS:
                raise _UnreadError
        arguments = inner[2:] if inner[:2] == ("brackets", "()") else (inner,)
        if name in ("log", "lg"):
            name, arguments = "log", (inner, base)
        tree = ("function", name, *arguments)
        return ("pow", tree, power) if power else tree
