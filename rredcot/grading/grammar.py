r"""The grammar of answers. It gives every token a meaning, or the answer is not read at all.

A tree is a tuple `(kind, *parts)`: `x = \frac12` is
`("relation", "=", ("symbol", "x"), ("div", ("number", "1"), ("number", "2")))`.
A relation has one sign for each step, so those of `0 < x \le 1` are `"<≤"`.
The parser never backtracks, so it takes linear time.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any

from rredcot.grading import words
from rredcot.grading.notation import FUNCTION, Token, normal_form, spaced_out, tokenise

Tree = tuple[Any, ...]

DEGREE = frozenset({("degree", 1)})
_DEEPEST = 40  # Comparing recurses through the tree.
_MIRRORED = str.maketrans(">≥", "<≤")
_SIGNS = {"-": "neg", "negative": "neg", "minus": "neg", "负": "neg", r"\pm": "pm", r"\mp": "mp"}
_ACCENTS = (r"\vec", r"\hat", r"\dot", r"\ddot", r"\tilde", r"\overline", r"\angle", r"\triangle")
_FENCES = {"|": ("|", "abs"), r"\lfloor": (r"\rfloor", "floor"), r"\lceil": (r"\rceil", "ceil")}
_OPENERS = ("[", r"\frac", r"\binom", r"\lfloor", r"\lceil", r"\begin{pmatrix}", *_ACCENTS)
_BARE_UNIT = re.compile(r"([\d}](?:\s|\\[,; ]|~)+|(?:°|\\circ\}?) ?)([mgshLNJWVKCF])(?![a-zA-Z])")

# The patterns from here on match tokens that each have a space after them.
_WORD = r"(?!\d)[\w'’:=,]+ "
# Words that only introduce the value: `The answer is`, `Area:`, `exactly`.
_LEAD = re.compile(
    rf"(?:(?P<subject>(?:{_WORD}){{1,22}})(?:{words.LINK}|:|=|是|为) (?:: )?(?=.))?"
    rf"(?:(?:{words.FILLER}) (?:[,:] )?(?=.))*",
    re.I,
)
# Words alone. A number that was spelt out may stand in them, but not at their start.
_PHRASE = re.compile(r"(?!(?:\S+ )?\d)(?:[\w'’,-]+ )+")
# The range of a variable may close an answer: `2k \pi, k \in Z` or `f(x) = x for all x > 0`.
_LIMIT = re.compile(r"[<>≤≥≠] (?:- )?\S+ |∈ \\mathbb\S+ (?:[\^_] (?:\{ [^{}]+\}|\S+) )?")
_RANGE_WORD = (
    r"(?:for|where|with|all|every|each|any|is|are|an|arbitrary|real|natural|positive|nonnegative"
    r"|integers?|numbers?|constants?|and|some(?=.{0,40} (?:integer|constant))|a(?= [a-z]{4})"
    r"|\\forall|,) "
)
_WITH_RANGE = re.compile(
    r"(?P<answer>(?:\S _ (?:\{ )?(?P<index>[a-z]) )?.+? )"
    r"(?=(?:, )?(?:\( )?(?:for |where |with |\\forall |[a-zA-Z] ∈ \\mathbb)"
    r"|\( [a-zA-Z] [<>≤≥≠]|, (?P=index) [>≥])"
    r"(?P<range>(?:, )?(?P<bracket>\( )?"
    rf"(?:{_RANGE_WORD}|[a-zA-Z] (?:{_LIMIT.pattern})?){{1,30}}+(?(bracket)\) ))"
)
_RANGE_VARIABLE = re.compile(r"(?<!\S)(?!a [a-z]{4})([a-zA-Z]) ")
_MIXED_NUMBER = re.compile(r"(\d+) (?:(\d+) / (\d+)|\\frac \{ (\d+) \} \{ (\d+) \}) (?!\^)")
_SET_BUILDER = re.compile(r"([a-zA-Z]|\\[a-z]+) (?:∈ \\mathbb\{R\} )?[|:] ")
# f(x) and f(1, 2) are values of a function, while n(n+1) is a product.
_ARGUMENTS = re.compile(r"\( (?:[\w.]+|\\[a-z]+) [),]")


@lru_cache(maxsize=4096)
def read(text: str, variables: frozenset[str] = frozenset()) -> Tree:
    """Return the tree of `text`, which is `("unread", its tokens)` if any of it has no meaning."""
    tokens = _without_lead(tokenise(text, variables))
    has_words = any(kind == "word" and word not in ("and", "or") for kind, word, _ in tokens)
    if has_words and _PHRASE.fullmatch(spaced_out(tokens)) and not re.search(r"\d", text):
        return ("words", "".join(token.text for token in tokens).casefold())
    with suppress(ValueError, RecursionError):
        tree = _parse(tokens)
        if _depth(tree) <= _DEEPEST:
            return tree
    return ("unread", normal_form(text))


def read_measured(text: str) -> Tree:
    """Like `read`, but the letter in `5 m` is a unit and not a factor."""
    return read(_BARE_UNIT.sub(r"\1\\text{ \2}", text))


def branches(tree: Tree) -> list[Tree]:
    """Return the trees directly in `tree`."""
    return [part for part in tree if isinstance(part, tuple)]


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
    lead = _LEAD.match(spaced_out(tokens))
    if not (lead and lead[0]) or tokens[0].kind != "word" or words.QUALIFIER.search(lead[0]):
        return tokens
    return tokens[lead[0].count(" ") :]


def _parse(tokens: list[Token]) -> Tree:
    """Return the tree of an answer, with the limits of the range that closes it, if one does."""
    ranged = _WITH_RANGE.fullmatch(spaced_out(tokens))
    if not ranged:
        return _Parser(tokens).whole()
    tree = _Parser(tokens[: ranged["answer"].count(" ")]).whole()
    names = set(_RANGE_VARIABLE.findall(_LIMIT.sub("", ranged["range"])))
    _require(names and names <= set("".join(symbols(tree))))
    return ("ranged", tree, *_LIMIT.findall(ranged["range"]))


def _depth(tree: Tree) -> int:
    return 1 + max(map(_depth, branches(tree)), default=0)


def _require(condition: object) -> None:
    if not condition:
        raise ValueError("The answer cannot be read.")


def _joined(kind: str, parts: list[Tree]) -> Tree:
    return parts[0] if len(parts) == 1 else (kind, *parts)


def _mixed(whole: str, top: str, bottom: str) -> Tree:
    return ("mixed", ("number", whole), ("div", ("number", top), ("number", bottom)))


class _Parser:
    """Recursive descent, from the loosest binding to the tightest. It raises `ValueError`."""

    def __init__(self, tokens: list[Token]) -> None:
        self.tokens = tokens + 2 * [Token("end", "")]
        self.at = 0
        self.bars = 0  # Inside |x|, a bar after a factor closes it.

    def peek(self, ahead: int = 0) -> Token:
        return self.tokens[self.at + ahead]

    def sees(self, *texts: str) -> bool:
        return self.peek().text in texts

    def coming(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        """Match `pattern` against the next few tokens."""
        return pattern.match(spaced_out(self.tokens[self.at : self.at + 9]))

    def next(self) -> str:
        _require(not self.sees(""))
        self.at += 1
        return self.peek(-1).text

    def take(self, *texts: str) -> str:
        """Return the next token and pass it, if it is one of `texts`. Otherwise return nothing."""
        return self.next() if self.sees(*texts) else ""

    def several(self, part: Callable[[], Tree], *separators: str) -> list[Tree]:
        parts = [part()]
        while self.take(*separators):
            parts.append(part())
        return parts

    def whole(self) -> Tree:
        tree = self.listing()
        _require(self.sees(""))
        return tree

    def listing(self) -> Tree:
        parts, joints = [self.congruence()], set()
        while joint := self.take(",", ";", "and", "or", "\\\\"):
            joints.add(self.take("and", "or") or joint)  # `1, 2, and 3`
            parts.append(self.congruence())
        # One modulus at the end is that of every member: `n = 1, 3 \pmod 5`.
        if parts[-1][0] == "mod":
            parts = [part if part[0] == "mod" else ("mod", part, parts[-1][2]) for part in parts]
        return _joined("or" if "or" in joints else "list", parts)

    def congruence(self) -> Tree:
        if self.sees(r"\ldots"):
            return ("symbol", self.next())
        tree = self.relation()
        return ("mod", tree, self.product()) if self.take(r"\pmod") else tree

    def relation(self) -> Tree:
        self.take("≈", r"\sim")
        sides, signs = [self.quantity()], ""
        while self.sees(*"=<>≤≥≠∈≈"):
            signs += self.next()
            sides.append(self.quantity())
        if not signs:
            return sides[0]
        # `x > 1` is kept as `1 < x`, and `5 = x` as `x = 5`.
        is_name_last = signs == "=" and variables(sides[1]) and not variables(sides[0])
        if is_name_last or set(signs) <= set(">≥"):
            return ("relation", signs[::-1].translate(_MIRRORED), *reversed(sides))
        return ("relation", signs, *sides)

    def quantity(self) -> Tree:
        """A value with its currency before it or its unit after it."""
        currency = self.take(r"\$", *"€£¥₹")
        value = _joined("ratio", self.several(self.union, ":"))
        bracket = self.peek(1).kind == "word" and self.take("(")
        unit = words.read_unit(self.unit_words(), singular=value == ("number", "1"))
        _require(not bracket or self.take(")"))
        if currency:
            unit |= {(words.UNITS[currency], 1)}
        if value[0] == "unit":  # 5°C
            return ("unit", unit | value[1], value[2])
        return ("unit", unit, value) if unit else value

    def unit_words(self) -> str:
        said = ""
        while not self.sees("and", "or") and (
            self.peek().kind in ("word", "upright")
            or self.sees(r"\cdot", r"\$", *"/.¢€£")
            or said.endswith("/ ")
        ):
            said += f"{self.next()} "
            if self.take("^"):
                said += f"^{self.take('-')}{self.name_part()} "
        return said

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
        factors, operator = [self.mixed_number()], ""
        while True:
            if self.sees("/", r"\cdot") and self.peek(1).kind != "word":
                operator = self.next()
                factors.append(self.signed(self.power))
                if operator == "/":
                    factors = [("div", _joined("mul", factors[:-1]), factors[-1])]
            elif self.at_factor():
                # 1/2x is written for x/2 and for 1/(2x).
                _require(operator != "/" or self.peek().spaced)
                factors.append(self.power())
            else:
                return _joined("mul", factors)

    def at_factor(self) -> bool:
        """Say whether a factor follows with no sign of multiplication."""
        before, (kind, text, _), after = self.peek(-1), self.peek(), self.peek(1)
        match kind, text:
            case "number", _:  # `2 3` is neither 6 nor 23.
                return before.kind != "number" and (before.text in ")}!" or after.text == "^")
            case "upright", _:
                return text in "eid"
            case _, "{":
                return after.kind != "number"
            case _, "(":
                return after.kind != "word"
            case _, "|":
                return not self.bars
        return kind == "letter" or text in _OPENERS or bool(FUNCTION.fullmatch(text))

    def mixed_number(self) -> Tree:
        r"""`3 5/6` and `3\frac{5}{6}` are sums. `3\frac{7}{6}` could be either, so is not read."""
        match = self.coming(_MIXED_NUMBER)
        if not match:
            return self.power()
        whole, top, bottom = filter(None, match.groups())
        _require(0 < float(top) < float(bottom))
        self.at += match[0].count(" ")
        return self.suffixed(_mixed(whole, top, bottom))

    def power(self) -> Tree:
        return self.suffixed(self.atom())

    def suffixed(self, tree: Tree) -> Tree:
        """Return `tree` with the exponents, signs and words such as `million` that follow it."""
        if self.take("!"):
            return self.suffixed(
                ("function", "factorial2" if self.take("!") else "factorial", tree)
            )
        if self.take("%", "percent"):
            return self.suffixed(("percent", tree))
        if self.take("°"):
            return self.suffixed(("unit", DEGREE, tree))
        if self.take("^"):
            return self.suffixed(("pow", tree, self.exponent()))
        if tree[0] == "number" and self.take("_"):
            return ("base", tree, self.name_part())
        for kind, amounts in ("mul", words.SCALES), ("div", words.PARTS):
            if self.sees(*amounts):
                return self.suffixed((kind, tree, ("number", str(amounts[self.next()]))))
        return tree

    def exponent(self) -> Tree:
        tree = self.signed(self.argument)
        _require(not self.sees("^"))  # 2^3^2 has two readings.
        return tree

    def argument(self) -> Tree:
        """What a command takes. In `e^x(2)` that is the letter alone."""
        return ("symbol", self.next()) if self.peek().kind == "letter" else self.atom()

    def atom(self) -> Tree:
        kind, text = self.peek().kind, self.next()
        if kind == "number":
            _require(not re.search(r"[eE][-+]?\d{5}", text))  # Its digits would fill the memory.
            return ("number", text)
        if kind == "repeating":  # 0.1(6) is 0.1 + 6/90.
            whole, fixed, cycle = re.findall(r"(\d*\.(\d*))\((\d+)", text)[0]
            return _mixed(f"0{whole}", cycle, "9" * len(cycle) + "0" * len(fixed))
        if kind in ("letter", "upright") or text.startswith(r"\mathbb"):
            return self.symbol(text)
        if FUNCTION.fullmatch(text):
            return self.function(text[1:])
        if text in _ACCENTS:
            return self.symbol(text + self.name_part())
        match text:
            case r"\frac":
                return ("div", self.argument(), self.argument())
            case r"\binom":
                return ("function", "binomial", self.argument(), self.argument())
            case r"\emptyset":
                return ("set",)
            case r"\begin{pmatrix}":
                return self.matrix()
            case "{" | r"\{":
                return self.braces(text)
            case "(" | "[":
                parts = self.several(self.congruence, ",", ";")
                ends = text + self.take(")", "]")
                if len(parts) == 1 and ends in ("()", "[]"):
                    return parts[0]
                _require(len(parts) > 1 and ends != text)
                return ("brackets", ends, *parts)
        _require(text in _FENCES)
        closer, name = _FENCES[text]
        self.bars += text == "|"
        inner = self.sum()
        self.bars -= text == "|"
        _require(self.take(closer))
        return ("function", name, inner)

    def braces(self, opener: str) -> Tree:
        r"""`\{1\}` is a set. Plain braces only group, unless they hold a list or a condition."""
        builder = self.coming(_SET_BUILDER)
        if builder:
            self.at += builder[0].count(" ")
        tree = self.listing()
        _require(self.take(opener.replace("{", "}")))
        if builder:
            return ("builder", builder[1], tree)
        if tree[0] == "list":
            return ("set", *tree[1:])
        return tree if opener == "{" else ("set", tree)

    def matrix(self) -> Tree:
        """A matrix is the tuple of its rows, so a column vector may be written as a tuple."""
        rows = []
        while not self.take(r"\end{pmatrix}"):
            rows.append(_joined("row", self.several(self.sum, "&")))
            self.take("\\\\")
        return ("brackets", "()", *rows)

    def symbol(self, name: str) -> Tree:
        while mark := self.take("_", "'"):
            name += f"_{self.name_part()}" if mark == "_" else mark
        if name == r"\pi" or not self.coming(_ARGUMENTS):
            return ("symbol", name)
        arguments = self.atom()
        if arguments[0] != "brackets":
            return ("call", name, arguments)
        is_point = name.isupper() and not self.sees("=")  # P(1, 2)
        return arguments if is_point else ("call", name, *arguments[2:])

    def name_part(self) -> str:
        """Return a token or a bracket's contents as text, as for `k_{max}`."""
        if not self.take(*"([{"):
            return self.next().lstrip("\\")
        texts = []
        while not self.take(*")]}"):
            texts.append(self.name_part())
        _require(not words.QUALIFIER.search(" ".join(texts)))
        return "".join(texts)

    def function(self, name: str) -> Tree:
        if name == "sqrt":
            index = self.atom() if self.sees("[") else ("number", "2")
            return ("function", "root", self.argument(), index)
        base = self.argument() if name == "log" and self.take("_") else ("number", "10")
        power = self.take("^") and self.exponent()
        if self.sees("(", "{"):
            inner = self.atom()
        else:  # \sin 2x \cos x
            factors = [self.power()]
            while self.at_factor() and not (self.sees("(") or FUNCTION.fullmatch(self.peek().text)):
                factors.append(self.power())
            inner = _joined("mul", factors)
        arguments = inner[2:] if inner[:2] == ("brackets", "()") else (inner,)
        tree = ("function", name, inner, base) if name == "log" else ("function", name, *arguments)
        return ("pow", tree, power) if power else tree
