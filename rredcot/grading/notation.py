"""From text to tokens: one spelling for each symbol, and only typography is dropped."""

import re
import unicodedata
from functools import lru_cache
from html.entities import codepoint2name
from typing import Literal, NamedTuple

from rredcot.grading.units import measure
from rredcot.grading.words import NUMBERS

_TRIGONOMETRIC = "(?:sin|cos|tan)h?|cot|sec|csc"
FUNCTION = re.compile(
    f"(?:arc)?(?:{_TRIGONOMETRIC})|ln|log|lg|exp|sqrt|abs|floor|ceil|gcd|lcm|max|min"
)
# Each Greek letter's command: π is `\pi`, and Ω is `\Omega`.
_GREEK = {chr(code): f"\\{name}" for code, name in codepoint2name.items() if 0x391 <= code <= 0x3C9}
LETTERS = {*_GREEK.values(), r"\hbar", r"\ell", r"\infty"}

# Each symbol, then its other spellings.
_SPELLINGS = r"""
- − – | \cdot \times * × · ⋅ \ast | / \div ÷ ⁄ | ^ ** | \pm ± +/- | \mp ∓ | \infty ∞
\le \leq \leqslant ≤ ⩽ <= | \ge \geq \geqslant ≥ ⩾ >= | \ne \neq ≠ | < \lt | > \gt
\approx ≈ \simeq | \in ∈ | \cup ∪ | \cap ∩ | \setminus \backslash | \emptyset \varnothing ∅
\sqrt √ | \frac \dfrac \tfrac \cfrac \nicefrac | \binom \dbinom \tbinom | ° \degree | % \%
\{ \lbrace | , 、 | \} \rbrace | \lfloor ⌊ | \rfloor ⌋ | \lceil ⌈ | \rceil ⌉ | \angle ∠ | \forall ∀
: \colon | . 。 | \epsilon \varepsilon | \phi \varphi | \overline \bar | ' \prime | € \euro
£ \pounds | ( \langle | ) \rangle | \vec \overrightarrow | _ \_
\ldots \dots \cdots \dotsc \dotsb ... ⋯ | = \equiv ≡ | \$ \textdollar
"""  # noqa: RUF001
_SYMBOLS = (
    {other: row[0] for row in map(str.split, re.split(r"[|\n]", _SPELLINGS)) for other in row}
    | _GREEK
    | dict.fromkeys([r"\mid", r"\vert", r"\lvert", r"\rvert"], "|")
)
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺ⁿ"
# What Unicode's compatibility form would flatten, and so change: 2³ is not 23, nor 1½ 11/2.
_SHAPED = re.compile(f"(?P<up>[{_RAISED}]+)|(?P<down>[₀-₉]+)|(?P<part>[¼-¾⅐-⅞])")

_PLAIN = str.maketrans(
    {"ℝ": r"\mathbb{R}", "\uff0c": ", ", "\u2010": "-", "\u2011": "-"}  # noqa: RUF001
    | dict.fromkeys("\u200b\u200c\u200d\u2060\ufeff")
)

UPRIGHT = r"\\(?:text(?:bf|it|rm|sf|tt|normal|up)?|mathrm|mbox|operatorname|emph)(?![a-zA-Z])"
STYLE = r"\\(?:math(?:bf|it|sf|tt)|boldsymbol|bm|underline|boxed|fbox)(?![a-zA-Z])"
SPACE = (
    r"\\[,;:> ]|\\(?:q?quad|(?:display|text)style|[lL]arge|LARGE|[hH]uge|bf|rm)(?![a-zA-Z])|~"
    r"|\\(?:text)?color\{#?\w{1,20}\}|\\hspace\{[\w.]{1,9}\}"
)
_DELIMITER = r"\$|\\[][()!]|\\(?:left|right|middle|limits|[bB]igg?[lr]?)(?![a-zA-Z])"
_GAP = r"(?:\{,\}|,\\! ?|\\,|\\? |~)"
_NUMBER = (
    rf"(?:[1-9]\d{{0,2}}(?:{_GAP}\d{{3}}(?![\d/]))+|\d+)(?:\.\d+|\.(?=/))?(?:[eE][-+]?\d+)?|\.\d+"
)
_ORDINAL = r"(?:\\(?:text|mathrm)\{ ?(?:st|nd|rd|th)\}|(?:st|nd|rd|th)\b)"
_TOKEN = re.compile(
    rf"(?P<space>\s+|{SPACE})|(?P<skip>{_DELIMITER}|\b(?:np|math)\.)"
    rf"|(?P<font>{UPRIGHT}|{STYLE}) ?\{{?"
    r"|(?P<repeating>\d*\.\d*(?:\\(?:overline|bar|dot) ?(?:\{\d+\}|\d)|\(\d+\)))"
    rf"|(?P<number>{_NUMBER})"
    r"|(?P<word>\b[apAP]\.[mM]\b\.?|\b[AP]M\b"
    r"|平方|立方|或者|还是|または|또는|[厘毫千]米|公[里斤]|[千毫][克升]|分钟|小时|美元|[\u3040-\ud7a3])"
    r"|(?P<run>[a-zA-ZÀ-ÖØ-öø-ž]+(?:['’][st]\b)?|[\u0400-\u04ff]+)"
    r"|\\(?:begin|end|mathbb)\{\w+\}|\\[a-zA-Z]+|\\.|\*\*|[<>]=|\+/-|\.\.\.|.",
    re.S,
)
_COMMAS = re.compile(r"(?<![\d.])(?<!\d,)[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?(?!,?\d)")
# Spellings that span several tokens.
_RESPELT = [
    (re.compile(pattern), spelling)
    for pattern, spelling in [
        (r"^\*\*(.+)\*\*$", r"\1"),
        (r"(?<![a-zA-Z}^_])\{([a-zA-Z])\}(?=\\?_)", r"\1"),  # {a}_{n}
        (r"(?<![a-z^_])\{-\}", "-"),
        (r"((?:frac|binom)(?:\{[^{}]*\})?) ?(\d)", r"\1{\2}"),  # A command takes one digit,
        (r"((?:frac|binom)\{\d\}) ?(\d)", r"\1{\2}"),  # and then the next: \frac12
        (r"\^ ?(?:\{[\\, ]*(?:\\circ|°) ?\}|\\circ|°)", "°"),
        (r"(?:\\b?|(?<![\\a-z]))mod(?:ulo)?(?![a-z])", r"\\pmod "),
        (r"(?:(?<=\\\})|(?<=\\mathbb\{R\})) ?- ?(?=\\\{|\\left\\\{)", r"\\setminus"),
        (r"^\]([^][]+)([][])$", r"(\1\2"),  # The French interval ]1, 2[
        (r"^([(\[][^][]+)\[$", r"\1)"),
        (r"(?<=[a-z]{4}) condition(?=\.?\}?$)", ""),  # A sufficient (condition)
        (r"^(?:\\text\{ ?)?Rs\.? ?\}?(?=[\\ ]{0,3}\d)", "₹"),
        (r"(\.\d{0,6}?)(\d{1,6}?)\2{2,9}(?:\.\.\.|\\[lc]?dots)", r"\1\\overline{\2}"),
        (r"\\dot\{(\d)\}(\d{0,20})\\dot\{(\d)\}", r"\\overline{\1\2\3}"),
        (rf"(?<=\d)(?:\^\{{{_ORDINAL}\}}|\^?{_ORDINAL})", ""),
        (r"\\(begin|end|mathbb) ?(?:\{(\w+)\}|([A-Z]))", r"\\\1{\2\3}"),
        (rf"({_TRIGONOMETRIC}) ?\^ ?\{{-1\}}", r"arc\1 "),
        (r"(\\in ?)(?:\\math(?:bf|rm)\{([RZNQ])\}|([RZNQ])\b)", r"\1\\mathbb{\2\3}"),
        (r"\\left[(\[] ?\\begin\{array\} ?\{[lcr]+\}", r"\\begin{pmatrix}"),
        (r"\\end\{array\} ?\\right[)\]]", r"\\end{pmatrix}"),
        (r"(?<=\\\\)\[[\d.]+[a-z]{2}\]|&(?==)", ""),  # The layout of rows
        (r"\\log_(?!10)(\d)(?=\d)", r"\\log_{\1}"),
        ("∛", r"\\sqrt[3]"),
        (r"\\AA\b", "Å"),
        (r"\^(?:\{\\prime\}|\\prime)", "'"),
        (r"(?<![a-zA-Z])mph\b", r"\\text{ mi/h}"),
        (r"(?<![a-zA-Z])km?ph\b", r"\\text{ km/h}"),
        (r"(?:\\mu ?\\(?:text|mathrm)\{ ?m\}|μm)", r"\\text{ micron}"),
        (r"(?<=\d)(?:\\[,; ]| \\,) ?(?:\\Omega|Ω)$", r"\\text{ ohm}"),
        (r"\\text\{ ?is the (?:only |unique )?(?:answer|solution)\.?\}$", ""),
        (r"^(?:\\text\{)?[aA]ll real numbers\}?$", r"\\mathbb{R}"),
    ]
]
# Equations behind a brace. With `&` it is a function in pieces, which matches as text.
_SYSTEM = re.compile(
    r"(?:\\left ?\\\{ ?)?\\begin\{(?:cases|array\} ?\{[lcr]|aligned)\}(?P<rows>.{0,1000}?)"
    r"(?:\\\\ ?)?\\end\{(?:cases|array|aligned)\}(?: ?\\right ?\.)?",
    re.S,
)
_SPACED_BOLD = re.compile(r"\\mathbf\{(?:- )?\d(?: \d){1,20}\}")  # As OCR writes a bold number.
_BRACED_TOKEN = re.compile(r"(?<!\\)\{(\w|\([\d.]+\)|\\[a-zA-Z]+)\}")
_LIST_MARK = re.compile(
    r"(?P<joint>\\text\{ ?(?:and|or) ?\}|\b(?:and|or)\b|[;\uff0c\uff1b、]|,(?!\d{3}\b))"
    r"|\\[,;()]|(?P<opening>[(\[{])|(?P<closing>[)\]}])"
)
# Two letters are a product, but for these.
_SHORT_WORD = re.compile("or|is|if|no|to|of|in|so|it|cm|mm|km|kg|ml|ft|lb|oz|hr")


class Token(NamedTuple):
    """An `upright` letter is one that was set as text, so it may be a unit."""

    kind: Literal["number", "repeating", "word", "letter", "upright", "mark"]
    text: str
    spaced: bool = False


def plain_unicode(text: str) -> str:
    """Return `text` with full-width and styled characters as ASCII, and `x²` as `x^{2}`."""
    if text.isascii():
        return text

    def reshape(shaped: re.Match[str]) -> str:
        flat = unicodedata.normalize("NFKC", shaped[0])
        if shaped["part"]:
            return r"\frac{{{}}}{{{}}}".format(*flat.split("\N{FRACTION SLASH}"))
        return f"{'^' if shaped['up'] else '_'}{{{flat}}}"

    text = re.sub("(?<=[①-⑨]) ?(?=[①-⑨])", ", ", text)  # ①② is not 12.
    text = _SHAPED.sub(reshape, text).translate(_PLAIN)
    # By character, because sorting a run of accents takes quadratic time.
    return "".join(unicodedata.normalize("NFKC", char) for char in text)


@lru_cache(maxsize=256)  # Several rules look at one answer. None changes the list.
def tokenise(text: str, variables: frozenset[str] = frozenset()) -> list[Token]:
    """Split `text`. A run of letters that are all in `variables` is their product, not a word."""
    text = _respelt(text)
    tokens: list[Token] = []
    groups: list[tuple[bool, bool]] = []  # For each open brace: is it text, and is it a token?
    at, brackets, spaced = 0, 0, False
    while match := _TOKEN.match(text, at):
        at, kind, piece = match.end(), match.lastgroup, match[0]
        upright = bool(groups) and groups[-1][0]
        previous = tokens[-1].text if tokens else "("
        new: list[Token] = []
        if kind == "space":
            spaced = True
        elif piece.endswith("{") and (match["font"] or piece == "{"):
            is_token = piece == "{" or previous in ("^", "_")
            groups.append((upright or bool(re.match(UPRIGHT, piece)), is_token))
            if is_token:
                new = [Token("mark", "{")]
        elif piece == "}":
            if not groups or groups.pop()[1]:
                new = [Token("mark", piece)]
        elif kind == "number":
            # In brackets a comma parts the elements: (2,251,252).
            long = None if brackets else _COMMAS.match(text, match.start())
            if long:
                at, piece = long.end(), long[0]
            new = [Token("number", re.sub(r"[{},\\! ~]|\.$", "", piece))]
        elif kind == "repeating":
            new = [Token("repeating", piece)]
        elif kind == "word":
            new = [Token("word", piece.replace(".", "").lower())]
        elif kind == "run":
            glued = not spaced and previous not in ("(", ",")
            new = _letters(piece, upright, glued, variables)
        elif kind is None:
            piece = _SYMBOLS.get(piece, piece)
            brackets += (piece in ("(", "[", r"\{")) - (piece in (")", "]", r"\}"))
            new = [Token("letter" if piece in LETTERS else "mark", piece)]
        if new:
            tokens += [new[0]._replace(spaced=spaced), *new[1:]]
            spaced = False
    if tokens and tokens[-1].text == ".":
        tokens.pop()
    return tokens


@lru_cache(maxsize=256)
def normal_form(text: str) -> str:
    """Return `text` without its typography. Two numbers stay apart: `2 1/2` is not `21/2`."""
    pieces = []
    for kind, piece, _ in tokenise(text):
        if kind == "number":
            piece = f"({piece})"
        elif kind == "word" and len(piece) > 2 and piece.istitle():
            piece = piece.lower()
        pieces.append(piece)
    return _BRACED_TOKEN.sub(r"\1", "".join(pieces))


def split_list(text: str) -> list[str]:
    """Split `text` at its commas, semicolons, "and" and "or", but not inside brackets."""
    items, depth, start = [], 0, 0
    for match in _LIST_MARK.finditer(text):
        if match["opening"]:
            depth += 1
        elif match["closing"]:
            depth -= 1
        elif match["joint"] and depth <= 0:
            items.append(text[start : match.start()].strip())
            start = match.end()
    return [item for item in (*items, text[start:].strip()) if item]


def _respelt(text: str) -> str:
    if not re.search(r"(?<!\\)\\(?!\\)", text):  # A file escaped each backslash once too often.
        text = text.replace("\\\\", "\\")
    text = re.sub(r"^\\\\\((.*)\\\\\)$", r"\1", plain_unicode(text).strip())  # Or only these two.
    text = _SPACED_BOLD.sub(lambda bold: bold[0].replace(" ", ""), text)
    text = _SYSTEM.sub(_as_list, text)
    for pattern, spelling in _RESPELT:
        text = pattern.sub(spelling, text)
    return text


def _as_list(system: re.Match[str]) -> str:
    """A system of equations is the list of them. A function in pieces is one text."""
    rows = [row.strip(" \n,;.") for row in system["rows"].split("\\\\")]
    text = re.sub(r",? ?& ?(?:\\text\{ ?(?:if|for) ?\})?", "&", ", ".join(rows))
    return text if all(re.search(r"[=<>≤≥&]|\\[lgn][et]", row) for row in rows) else system[0]


def _letters(run: str, upright: bool, glued: bool, variables: frozenset[str]) -> list[Token]:
    """Decide whether `run` is a function, a word, or a product such as `abc` or `mgh`."""
    if run in ("pi", "inf", "infinity"):
        return [Token("letter", r"\pi" if run == "pi" else r"\infty")]
    if FUNCTION.fullmatch(run) and not measure(run):
        return [Token("mark", f"\\{run}")]
    if len(run) == 1:
        return [Token("upright" if upright else "letter", run)]
    low = run.lower()
    known = _SHORT_WORD.fullmatch(low) or low in NUMBERS or (len(run) > 2 and measure(run))
    spoken = (
        len(run) > 2 + glued
        and run[1:].islower()
        and re.search("[aeiouy]|[^a-z]", low)
        and not (len(run) < 5 and list(run) == sorted(set(low)))
    )
    if upright or low in ("or", "and", "for", "all"):
        return [Token("word", run)]
    if (known or spoken) and not set(run) <= variables:
        return [Token("word", run)]
    return [Token("letter", letter) for letter in run]
