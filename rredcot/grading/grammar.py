r"""The grammar of answers. It gives every token a meaning, or the answer is not read at all.

A tree is a tuple `(kind, *parts)`: `x = \frac12` is
`("relation", ("=",), ("symbol", "x"), ("div", ("number", "1"), ("number", "2")))`.
The parser never backtracks, so it takes linear time.
"""

import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

from rredcot.grading import words
from rredcot.grading.notation import FUNCTION, Token, normal_form, tokenise
from rredcot.grading.units import Unit, read_unit

Tree = tuple[Any, ...]

_DEEPEST = 30
_END = Token("mark", "")
_RELATIONS = ("=", "<", ">", r"\le", r"\ge", r"\ne", r"\in", r"\approx")
_MIRRORED = {">": "<", r"\ge": r"\le"}
_SIGNS = {"-": "neg", "negative": "neg", "minus": "neg", "负": "neg", r"\pm": "pm", r"\mp": "mp"}
_CURRENCIES = {r"\$": "dollar", "€": "euro", "£": "pound", "¥": "yuan", "₹": "rupee"}
_ACCENTS = (r"\vec", r"\hat", r"\dot", r"\ddot", r"\tilde", r"\overline", r"\angle", r"\triangle")
_FENCES = {"|": ("|", "abs"), r"\lfloor": (r"\rfloor", "floor"), r"\lceil": (r"\rceil", "ceil")}
_UNIT_MARKS = (r"\cdot", r"\$", "/", ".", "¢", "€", "£")
_MATRICES = (r"\begin{pmatrix}", r"\begin{bmatrix}")
_OPENERS = (r"\frac", r"\binom", r"\lfloor", r"\lceil", *_ACCENTS, *_MATRICES)
_BARE_UNIT = re.compile(r"([\d}](?:\s|\\[,; ]|~)+|(?:°|\\circ\}?) ?)([mgshLNJWVKCF])(?![a-zA-Z])")

# These match tokens that each have a space after them.
_LEAD = re.compile(
    rf"(?:(?P<subject>.+ )(?:{words.LINK}|:|=|是|为) (?:: )?)?(?:(?:{words.FILLER}) (?:[,:] )?)*",
    re.I,
)
_MIXED = re.compile(r"(\d+) (?:(\d+) / (\d+)|\\frac \{ (\d+) \} \{ (\d+) \}) (?!\^)")
_ENDS_UNIT = re.compile(rf"(?:\( )?(?:{words.OR}|and|和|for|where|with) ", re.I)
_SHORT_EXPONENT = re.compile(r"\^ (?:\{ (?:- )?\d \}|(?:- )?\d) ")
_SCOPE_AFTER_COMMA = re.compile(r", (?:for|where|\\forall|\S+ \\in \\mathbb\S+) ")
_SCOPE_WORD = (
    r"(?:(?i:for|where|with|all|every|each|any|is|are|an|arbitrary|real|natural|positive"
    r"|nonnegative|integers?|numbers?|constants?|and)|some(?=.* (?:integer|constant))"
    r"|a(?= [a-z]{4})|\\forall|,) "
)
_LIMIT = re.compile(
    r"(?:[<>]|\\[lgn]e) (?:- )?\S+ |\\in \\mathbb\S+ (?:[\^_] (?:\{ [^{}]+\}|\S+) )?"
)
_SCOPE = re.compile(rf"(?:, )?(\( )?(?:{_SCOPE_WORD}|[a-zA-Z] (?:{_LIMIT.pattern})?)++(?(1)\) )")


class _UnreadError(Exception):
    pass


@lru_cache(maxsize=4096)
def read(text: str, variables: frozenset[str] = frozenset()) -> Tree:
    """Return the tree of `text`, which is `("unread", its tokens)` if any of it has no meaning."""
    tokens = _without_lead(tokenise(text, variables))
    if _is_phrase(tokens):
        return ("words", "".join(token.text for token in tokens).casefold())
    try:
        return _Parser(tokens).whole()
    except _UnreadError:
        return ("unread", normal_form(text))


def read_measured(text: str) -> Tree:
    """Like `read`, but the letter in `5 m` is a unit and not a factor."""
    return read(_BARE_UNIT.sub(r"\1\\text{ \2}", text))


def branches(tree: Tree) -> list[Tree]:
    """Return the trees directly in `tree`. A relation's signs and a unit's names are none."""
    parts = tree[2:] if tree[0] in ("relation", "unit") else tree[1:]
    return [part for part in parts if isinstance(part, tuple)]


def walk(tree: Tree) -> Iterator[Tree]:
    """Yield `tree` and all the trees in it."""
    yield tree
    for branch in branches(tree):
        yield from walk(branch)


def symbols(tree: Tree) -> frozenset[str]:
    """Return the names in `tree`, of constants and unknown functions too."""
    return frozenset(node[1] for node in walk(tree) if node[0] in ("symbol", "call"))


def variables(tree: Tree) -> frozenset[str]:
    return symbols(tree) - {"e", "i", r"\pi", r"\infty"}


def _without_lead(tokens: list[Token]) -> list[Token]:
    """Drop words that only introduce the value: `The answer is`, `Area:`, `exactly`."""
    if not tokens or tokens[0].kind != "word":
        return tokens
    lead = ""
    for token in tokens[:-1][:24]:
        if token.text.lower() in words.NUMBERS or not re.fullmatch(r"(?!\d)[\w'’:=,]+", token.text):
            break
        lead += f"{token.text} "
    match = _LEAD.match(lead)
    assert match  # All of the pattern is optional.
    return tokens if words.has_qualifier(match["subject"] or "") else tokens[match[0].count(" ") :]


def _is_phrase(tokens: list[Token]) -> bool:
    said = [token.text.lower() for token in tokens if token.kind == "word"]
    return (
        any(not re.fullmatch(f"and|{words.OR}", word) for word in said)
        and not any(word in words.NUMBERS for word in said[:2])
        and all(re.fullmatch(r"(?!\d)[\w'’,-]+", token.text) for token in tokens)
    )


def _number(value: object) -> Tree:
    return ("number", str(value))


def _joined(kind: str, parts: list[Tree]) -> Tree:
    return parts[0] if len(parts) == 1 else (kind, *parts)


class _Parser:
    """Recursive descent, from the loosest binding to the tightest."""

    def __init__(self, tokens: list[Token]) -> None:
        self.tokens = tokens
        self.at = self.depth = 0
        self.bars = 0  # Inside |x|, a bar after a factor closes it.

    def peek(self, ahead: int = 0) -> Token:
        return self.tokens[self.at + ahead] if self.at + ahead < len(self.tokens) else _END

    def sees(self, *texts: str, ahead: int = 0) -> bool:
        token = self.peek(ahead)
        return (token.text.lower() if token.kind == "word" else token.text) in texts

    def coming(self, count: int = 5) -> str:
        """Return the next tokens, each with a space after it."""
        return "".join(f"{token.text} " for token in self.tokens[self.at : self.at + count])

    def next(self) -> str:
        if self.sees(""):
            raise _UnreadError
        self.at += 1
        return self.peek(-1).text

    def take(self, *texts: str) -> str:
        """Return the next token and pass it, if it is one of `texts`. Otherwise return nothing."""
        return self.next().lower() if self.sees(*texts) else ""

    def expect(self, *texts: str) -> str:
        if not self.sees(*texts):
            raise _UnreadError
        return self.next()

    def several(self, part: Callable[[], Tree], *separators: str) -> list[Tree]:
        parts = [part()]
        while self.take(*separators):
            parts.append(part())
        return parts

    def deeper(self) -> None:
        self.depth += 1
        if self.depth > _DEEPEST:
            raise _UnreadError

    def whole(self) -> Tree:
        r"""An answer may end with the range of a variable in it: `for all x \in \mathbb{R}`."""
        tree = self.listing()
        scope = self.coming(len(self.tokens))
        if not scope:
            return tree
        names = set(re.findall(r"(?<!\S)(?!a [a-z]{4})([a-zA-Z]) ", _LIMIT.sub("", scope)))
        if not (_SCOPE.fullmatch(scope) and names and names <= set("".join(symbols(tree)))):
            raise _UnreadError
        return ("scoped", tree, *_LIMIT.findall(scope))

    def listing(self) -> Tree:
        parts, joints = [self.relation()], set()
        while not self.at_scope() and (joint := self.joint()):
            joints.add(self.joint() or joint)  # `1, 2, and 3`
            parts.append(self.relation())
        # One modulus at the end is that of every member: `n = 1, 3 \pmod 5`.
        if parts[-1][0] == "mod":
            parts = [part if part[0] == "mod" else ("mod", part, parts[-1][2]) for part in parts]
        return _joined("or" if "or" in joints else "list", parts)

    def at_scope(self) -> bool:
        start = "".join(token.text for token in self.tokens[:3])
        limits_index = start.endswith(f"_{self.peek(1).text}") and self.sees(">", r"\ge", ahead=2)
        return bool(_SCOPE_AFTER_COMMA.match(self.coming()) or (self.sees(",") and limits_index))

    def joint(self) -> str:
        if re.fullmatch(rf"{words.OR}|\\lor", self.peek().text.lower()):
            self.next()
            return "or"
        return self.take(",", ";", "and", "和", r"\land", r"\&", "\\\\")

    def relation(self) -> Tree:
        if self.sees(r"\ldots"):
            return ("symbol", self.next())
        self.take(r"\approx", r"\sim")
        sides, signs = [self.quantity()], []
        while self.sees(*_RELATIONS):
            signs.append(self.next())
            sides.append(self.quantity())
        # `x > 1` is kept as `1 < x`, and `5 = x` as `x = 5`.
        is_name_last = signs == ["="] and variables(sides[1]) and not variables(sides[0])
        if is_name_last or set(signs) <= _MIRRORED.keys():
            signs = [_MIRRORED.get(sign, sign) for sign in reversed(signs)]
            sides.reverse()
        tree = ("relation", tuple(signs), *sides) if signs else sides[0]
        if not self.sees(r"\pmod", ahead=self.sees("(")):
            return tree
        bracket = self.take("(")
        self.next()
        tree = ("mod", tree, self.product())
        if bracket:
            self.expect(")")
        return tree

    def quantity(self) -> Tree:
        """A value with its currency before it or its unit after it."""
        minus = self.sees(*_CURRENCIES, ahead=1) and self.take("-")
        currency = self.take(*_CURRENCIES)
        value = _joined("ratio", self.several(self.union, ":"))
        if minus:
            value = ("neg", value)
        unit = dict(self.unit(singular=value == _number(1)))
        if currency:
            unit[_CURRENCIES[currency]] = 1
        if value[0] == "unit" and unit:  # 5°C
            unit, value = unit | dict(value[1]), value[2]
        return ("unit", tuple(sorted(unit.items())), value) if unit else value

    def unit(self, singular: bool) -> Unit:
        if _ENDS_UNIT.match(self.coming()):
            return ()
        bracket = self.peek(1).kind == "word" and self.take("(")
        said = ""
        while not _ENDS_UNIT.match(self.coming()):
            exponent = _SHORT_EXPONENT.match(self.coming())
            if exponent:
                said += re.sub("[{ }]", "", exponent[0]) + " "
                self.at += exponent[0].count(" ")
            elif (
                self.peek().kind in ("word", "upright")
                or self.sees(*_UNIT_MARKS)
                or said.endswith("/ ")
            ):
                said += f"{self.next()} "
            else:
                break
        unit = read_unit(said, singular)
        if unit is None or (bracket and not self.take(")")):
            raise _UnreadError
        return unit

    def union(self) -> Tree:
        tree = _joined("union", self.several(self.sum, r"\cup"))
        return ("without", tree, self.sum()) if self.take(r"\setminus") else tree

    def sum(self) -> Tree:
        terms = [self.signed(self.product)]
        while self.sees("+", "-", r"\pm", r"\mp"):
            terms.append(self.signed(self.product))
        return _joined("add", terms)

    def signed(self, part: Callable[[], Tree]) -> Tree:
        self.take("+", "positive")
        sign = self.take(*_SIGNS)
        return (_SIGNS[sign], part()) if sign else part()

    def product(self) -> Tree:
        factors, divided = [self.mixed()], False
        while True:
            if self.sees("/", r"\cdot") and self.peek(1).kind != "word":
                divided = self.next() == "/"
                factors.append(self.signed(self.power))
                if divided:
                    factors = [("div", _joined("mul", factors[:-1]), factors[-1])]
                    self.deeper()
            elif factors[-1][0] == "percent" and self.take("of"):
                factors.append(self.power())
            elif self.at_factor():
                if divided and not self.peek().spaced:  # 1/2x is written for x/2 and for 1/(2x).
                    raise _UnreadError
                factors.append(self.power())
            else:
                return _joined("mul", factors)

    def at_factor(self) -> bool:
        """Say whether a factor follows with no sign of multiplication."""
        before, token, after = self.peek(-1), self.peek(), self.peek(1)
        match token:
            case ("number", _, _):  # `2 3` is neither 6 nor 23.
                return before.kind != "number" and (before.text in ")}!" or after.text == "^")
            case ("upright", letter, _):
                return letter in "eid"
            case ("letter", _, spaced):  # Not the variable that begins a range: `2k \quad k \in Z`.
                return not (spaced and after.text == r"\in")
            case (_, "{", _):
                return after.kind != "number"
            case (_, "(", spaced):
                is_remark = after.kind == "word" or after.text in (r"\forall", r"\pmod")
                return not is_remark and not (spaced and self.sees(*_RELATIONS, ahead=2))
            case (_, "[", spaced):
                return before.kind != "number" or not spaced
            case (_, "|", _):
                return not self.bars
        return token.text in _OPENERS or self.at_function()

    def at_function(self) -> bool:
        return self.peek().kind == "mark" and bool(FUNCTION.fullmatch(self.peek().text[1:]))

    def mixed(self) -> Tree:
        r"""`3 5/6` and `3\frac{5}{6}` are sums. `3\frac{7}{6}` could be either, so is not read."""
        match = _MIXED.match(self.coming(9))
        if not match:
            return self.power()
        whole, top, bottom = filter(None, match.groups())
        if not 0 < float(top) < float(bottom):
            raise _UnreadError
        self.at += match[0].count(" ")
        return self.suffixed(("mixed", _number(whole), ("div", _number(top), _number(bottom))))

    def power(self) -> Tree:
        return self.suffixed(self.atom())

    def suffixed(self, tree: Tree) -> Tree:
        depth = self.depth
        self.deeper()
        while outer := self.suffix(tree):
            self.deeper()
            tree = outer
        self.depth = depth
        return tree

    def suffix(self, tree: Tree) -> Tree | None:
        if self.take("!"):
            return ("function", "factorial2" if self.take("!") else "factorial", tree)
        if self.take("%", "percent"):
            return ("percent", tree)
        if self.take("°"):
            return ("unit", (("degree", 1),), tree)
        if self.take("^"):
            return ("pow", tree, self.exponent())
        if self.sees("_") and tree[0] == "number":
            return ("base", tree, self.script())
        for kind, amounts in ("mul", words.SCALES), ("div", words.PARTS), ("pow", words.POWERS):
            if self.sees(*amounts):
                return (kind, tree, _number(amounts[self.next().lower()]))
        return None

    def exponent(self) -> Tree:
        tree = self.signed(self.argument)
        if self.sees("^"):  # 2^3^2 has two readings.
            raise _UnreadError
        return tree

    def argument(self) -> Tree:
        """What a command takes. In `e^x(2)` that is the letter alone."""
        return ("symbol", self.next()) if self.peek().kind == "letter" else self.atom()

    def atom(self) -> Tree:
        depth = self.depth
        self.deeper()
        tree = self.function() if self.at_function() else self.primary()
        self.depth = depth
        return tree

    def primary(self) -> Tree:
        kind, text = self.peek().kind, self.next()
        if kind == "number" and not re.search(r"[eE][-+]?\d{5}", text):
            return _number(text)
        if kind == "repeating":
            whole, fixed, cycle = re.findall(r"(\d*\.(\d*))\D+(\d+)", text)[0]
            period = "9" * len(cycle) + "0" * len(fixed)
            return ("mixed", _number(f"0{whole}"), ("div", _number(cycle), _number(period)))
        if text.lower() in words.NUMBERS:
            return _number(self.spelt_number(words.NUMBERS[text.lower()]))
        if kind in ("letter", "upright") or text.startswith(r"\mathbb"):
            return self.symbol(text)
        if text in _ACCENTS:
            text += self.name_part()
            while self.peek(-1).text.isupper() and self.peek().text.isupper():  # \angle ABC
                text += self.next()
            return self.symbol(text)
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
            return self.matrix(text.replace("begin", "end"))
        if text in ("{", r"\{"):
            return self.braces(text)
        if text in ("(", "["):
            parts = self.several(self.relation, ",", ";")
            ends = text + self.expect(")", "]")
            if len(parts) > 1:
                return ("brackets", ends, *parts)
            if ends in ("()", "[]"):
                return parts[0]
        raise _UnreadError

    def spelt_number(self, value: int) -> int:
        """Read on from the first word of `forty-two`, `three hundred eighty` or `one-sixth`."""
        rest = 2 if self.sees("and", ahead=1) else 1
        if self.sees("hundred") and self.sees(*words.NUMBERS, ahead=rest):
            self.at += rest
            self.deeper()
            return 100 * value + self.spelt_number(words.NUMBERS[self.next().lower()])
        if self.sees(*words.NUMBERS, *words.PARTS, ahead=1):
            self.take("-")
        if value >= 20 and 0 < words.NUMBERS.get(self.peek().text, 0) < 10:
            return value + words.NUMBERS[self.next()]
        return value

    def braces(self, opener: str) -> Tree:
        closer = opener.replace("{", "}")
        if opener != "{" and self.take(closer):
            return ("set",)
        builder = re.match(r"([a-zA-Z]|\\[a-z]+) (?:\\in \\mathbb\{R\} )?[|:] ", self.coming())
        if builder:
            self.at += builder[0].count(" ")
            tree: Tree = ("builder", builder[1], self.listing())
        else:
            tree = self.listing()
            if self.take(r"\choose"):
                tree = ("function", "binomial", tree, self.sum())
            elif self.take(r"\over"):
                tree = ("div", tree, self.sum())
            elif tree[0] == "list":
                tree = ("set", *tree[1:])
            elif opener != "{":
                tree = ("set", tree)
        self.expect(closer)
        return tree

    def matrix(self, end: str) -> Tree:
        """A matrix is the tuple of its rows, so a column vector may be written as a tuple."""
        rows = []
        while not self.take(end):
            rows.append(_joined("row", self.several(self.sum, "&")))
            self.take("\\\\")
        return ("brackets", "()", *rows)

    def symbol(self, name: str) -> Tree:
        while self.sees("_", "'"):
            name += self.take("'") or f"_{self.script()}"
        # x^* and f^{-1} are names too.
        if re.match(r"\S+ \^ (?:\{ )?\\cdot |[fgh] \^ \{ - 1 \}", f"{name} {self.coming()}"):
            name += self.next() + self.name_part()
        # f(x) and f(1, 2) are values of a function; n(n+1) is a product.
        if name == r"\pi" or not re.match(r"\( (?:[\w.]+|\\[a-z]+) [),]", self.coming()):
            return ("symbol", name)
        arguments = self.atom()
        if arguments[0] != "brackets":
            return ("call", name, arguments)
        is_point = name.isupper() and not self.sees("=")  # P(1, 2)
        return arguments if is_point else ("call", name, *arguments[2:])

    def script(self) -> str:
        self.expect("_")
        return self.name_part()

    def name_part(self) -> str:
        """Return a token or a bracket's contents as text, as for `k_{max}`."""
        if not self.take("(", "[", "{"):
            return self.next().lstrip("\\")
        self.deeper()
        texts = []
        while not self.take(")", "]", "}"):
            texts.append(self.name_part())
        self.depth -= 1
        if words.has_qualifier(" ".join(texts)):
            raise _UnreadError
        return "".join(texts)

    def function(self) -> Tree:
        name = self.next()[1:]
        if name == "sqrt":
            index = self.atom() if self.sees("[") else _number(2)
            return ("function", "root", self.argument(), index)
        base = self.argument() if name == "log" and self.take("_") else _number(10)
        power = self.exponent() if self.take("^") else None
        if self.sees("(", "{"):
            inner = self.atom()
        else:  # \sin 2x \cos x
            factors = [self.power()]
            while self.at_factor() and not self.at_function() and not self.sees("("):
                factors.append(self.power())
            inner = _joined("mul", factors)
        arguments = inner[2:] if inner[:2] == ("brackets", "()") else (inner,)
        if name in ("log", "lg"):
            name, arguments = "log", (inner, base)
        tree = ("function", name, *arguments)
        return ("pow", tree, power) if power else tree
