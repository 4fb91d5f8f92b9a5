"""From text to tokens: one spelling for each symbol, and only typography is dropped."""

import re
import unicodedata
from functools import lru_cache
from html.entities import codepoint2name
from typing import Any, NamedTuple

from rredcot.grading import words

_TRIGONOMETRIC = "(?:sin|cos|tan)h?|cot|sec|csc"
FUNCTION = re.compile(
    rf"\\(?:(?:arc)?(?:{_TRIGONOMETRIC})|ln|log|exp|sqrt|abs|floor|ceil|gcd|lcm|max|min)"
)
# Each Greek letter's command: π is `\pi`, and Ω is `\Omega`.
_GREEK = {chr(code): f"\\{name}" for code, name in codepoint2name.items() if 0x391 <= code <= 0x3C9}
_LETTERS = {*_GREEK.values(), r"\hbar", r"\ell", r"\infty"}
# Each symbol, then its other spellings.
_SYMBOLS = _GREEK | words.spellings(r"""
- − – ‐ | \cdot \times * × · ⋅ \ast | / \div ÷ ⁄ | ^ ** | \pm ± +/- | \mp ∓ | \infty ∞
≤ \le \leq \leqslant ⩽ <= | ≥ \ge \geq \geqslant ⩾ >= | ≠ \ne \neq | < \lt | > \gt
≈ \approx \simeq | ∈ \in | \cup ∪ | \cap ∩ | \setminus \backslash | \emptyset \varnothing ∅
\sqrt √ | \frac \dfrac \tfrac \cfrac \nicefrac | \binom \dbinom \tbinom | ° \degree | % \%
\{ \lbrace | , 、 | \} \rbrace | \lfloor ⌊ | \rfloor ⌋ | \lceil ⌈ | \rceil ⌉ | \angle ∠ | \forall ∀
: \colon | . 。 | \epsilon \varepsilon | \phi \varphi | \overline \bar | ' \prime | € \euro
£ \pounds | ( \langle | ) \rangle | \vec \overrightarrow | _ \_
\ldots \dots \cdots \dotsc \dotsb ... ⋯ | = \equiv ≡ | \$ \textdollar
\begin{pmatrix} \begin{bmatrix} | \end{pmatrix} \end{bmatrix}
""")  # noqa: RUF001

UPRIGHT = r"\\(?:text(?:bf|it|rm|sf|tt|normal|up)?|mathrm|mbox|operatorname|emph)(?![a-zA-Z])"
STYLE = r"\\(?:math(?:bf|it|sf|tt)|boldsymbol|bm|underline|boxed|fbox)(?![a-zA-Z])"
SPACE = (
    r"\\[,;:>\s]|\\(?:q?quad|(?:display|text)style|[lL]arge|LARGE|[hH]uge|bf|rm)(?![a-zA-Z])|~"
    r"|\\(?:text)?color\{#?\w{1,20}\}|\\hspace\{[\w.]{1,9}\}"
)
_DELIMITER = r"\$|\\[][()!]|\\(?:left|right|middle|limits|[bB]igg?[lr]?)(?![a-zA-Z])"
_THOUSANDS = r"(?:\{,\}|,\\! ?|\\,|\\? |~)"
_ORDINAL = r"(?:\\(?:text|mathrm)\{ ?(?:st|nd|rd|th)\}|(?:st|nd|rd|th)\b)"
_TOKEN = re.compile(
    rf"(?P<space>\s+|{SPACE})|(?P<skip>{_DELIMITER}|\b(?:np|math)\.)"
    rf"|(?P<font>{UPRIGHT}|{STYLE}) ?\{{?"
    r"|(?P<repeating>\d*\.\d*\(\d+\))"
    rf"|(?P<number>(?:[1-9]\d{{0,2}}(?:{_THOUSANDS}\d{{3}}(?![\d/]))+|\d+)"
    r"(?:\.\d+|\.(?=/))?(?:[eE][-+]?\d+)?|\.\d+)"
    r"|(?P<word>\b[apAP]\.[mM]\b\.?|\b[AP]M\b"
    r"|平方|立方|[厘毫千]米|公[里斤]|[千毫][克升]|分钟|小时|美元|[\u3040-\ud7a3])"
    r"|(?P<letters>[a-zA-ZÀ-ÖØ-öø-ž]+(?:['’][st]\b)?|[\u0400-\u04ff]+)"
    r"|\\(?:begin|end|mathbb)\{\w+\}|\\[a-zA-Z]+|\\.|\*\*|[<>]=|\+/-|\.\.\.|."
)
_NUMBER_WITH_COMMAS = re.compile(r"(?<![\d.])(?<!\d,)[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?(?!,?\d)")
_NUMBER_IN_WORDS = re.compile(
    rf"\b(?:(?P<hundreds>{words.DIGIT}) hundred (?:and )?)?"
    rf"(?:(?P<tens>{words.TENS})[- ](?=(?:{words.DIGIT})\b))?(?P<last>{words.NUMBER})\b"
    rf"(?:-(?={'|'.join(words.PARTS)}))?",  # The hyphen of `one-sixth` is no minus.
    re.I | re.ASCII,
)
# What Unicode's compatibility form would flatten, and so change: 2³ is not 23, nor ①② 12.
_UNICODE_SHAPES = {
    "[⁰¹²³⁴-⁹⁻⁺ⁿ]+": r"^{\g<0>}",
    "[₀-₉]+": r"_{\g<0>}",
    "[¼-¾⅐-⅞]": r"\\frac{\g<0>}",
    "(?<=[①-⑨]) ?(?=[①-⑨])|\uff0c": ", ",
    "ℝ": r"\\mathbb{R}",  # noqa: RUF001
    "[\u200b-\u200d\u2060\ufeff]": "",
}
# Spellings that span several tokens, and what each becomes. They are applied in this order.
_REWRITES: dict[str, Any] = {
    # Typography
    r"^\\\\\((.*)\\\\\)$": r"\1",
    r"^\*\*(.+)\*\*$": r"\1",
    r"\\mathbf\{(?:- )?\d(?: \d){1,20}\}": lambda bold: bold[0].replace(" ", ""),  # From OCR
    r"(?<![a-zA-Z}^_])\{([a-zA-Z])\}(?=\\?_)": r"\1",  # {a}_{n}
    r"(?<![a-z^_])\{-\}": "-",
    r"\\(begin|end|mathbb) ?(?:\{(\w+)\}|([A-Z]))": r"\\\1{\2\3}",
    r"\\(?:mid|[lr]?vert)(?![a-zA-Z])": "|",
    # Numbers
    r"((?:frac|binom)(?:\{[^{}]*\})?) ?(\d)": r"\1{\2}",  # A command takes one digit,
    r"((?:frac|binom)\{\d\}) ?(\d)": r"\1{\2}",  # and then the next: \frac12
    r"\\log_(?!10)(\d)(?=\d)": r"\\log_{\1}",
    r"(\.\d{0,6}?)(\d{1,6}?)\2{2,9}(?:\.\.\.|\\[lc]?dots)": r"\1(\2)",  # 0.1666... is 0.1(6).
    r"\\dot\{(\d)\}(\d{0,20})\\dot\{(\d)\}": r"\\overline{\1\2\3}",
    r"(\.\d*)\\(?:overline|bar|dot) ?(?:\{(\d+)\}|(\d))": r"\1(\2\3)",
    rf"(?<=\d)(?:\^\{{{_ORDINAL}\}}|\^?{_ORDINAL})": "",
    # Operations and names
    r"\{([^{}]*)\\choose([^{}]*)\}": r"\\binom{\1}{\2}",
    r"\{((?:[^{}]|\{[^{}]*\})*)\\over\b((?:[^{}]|\{[^{}]*\})*)\}": r"\\frac{\1}{\2}",
    rf"({_TRIGONOMETRIC}) ?\^ ?\{{-1\}}": r"arc\1 ",
    r"(?<![a-z])lg(?![a-z])": "log",
    r"(\\angle|\\triangle|∠) ?((?:[A-Z] ?){2,9})": r"\1{\2}",
    r"\bsquared\b": "^{2}",
    r"\bcubed\b": "^{3}",
    "∛": r"\\sqrt[3]",
    r"\^(?:\{\\prime\}|\\prime)": "'",
    r"\^(?:\{(?:\*|\\ast)\}|\*|\\ast)": "_{star}",
    r"(?<![a-zA-Z])([fgh])\^\{-1\}": r"\1_{inverse}",
    r"(?:\\b?|(?<![\\a-z]))mod(?:ulo)?(?![a-z])": r"\\pmod ",
    rf"(?:\\left)?\((?:\s|{SPACE})?((?:(?:{UPRIGHT})\{{ ?)?\\pmod[^()]*)\)": r" \1",
    # Sets and lists
    r"\\\{ ?\\\}": r"\\emptyset ",
    r"(?:(?<=\\\})|(?<=\\mathbb\{R\})) ?- ?(?=\\\{|\\left\\\{)": r"\\setminus",
    r"(\\in ?)(?:\\math(?:bf|rm)\{([RZNQ])\}|([RZNQ])\b)": r"\1\\mathbb{\2\3}",
    r"^(?:\\text\{)?[aA]ll real numbers\}?$": r"\\mathbb{R}",
    r"^\]([^][]+)([][])$": r"(\1\2",  # The French interval ]1, 2[
    r"^([(\[][^][]+)\[$": r"\1)",
    rf"\\lor(?![a-z])|\b(?:{words.OR})\b|或者?|还是|または|또는": " or ",
    r"\\land(?![a-z])|\\&|和": " and ",
    # Rows: a matrix, a system of equations, which is their list, and a function in pieces.
    r"\\left[(\[] ?\\begin\{array\} ?\{[lcr]+\}": r"\\begin{pmatrix}",
    r"\\end\{array\} ?\\right[)\]]": r"\\end{pmatrix}",
    r"(?:(?<!\\),)? ?(?<!\\)& ?(?:\\text\{ ?(?:if|for) ?\})?": "&",
    r"(?<=\\\\)\[[\d.]+[a-z]{2}\]|(?<!\\)[,;.]\s{0,9}(?=\\\\|\\end)": "",
    r"(?:\\\\\s{0,9})?&=": "=",  # A row that begins with `&=` goes on with the one above.
    r"(?s)(?:\\left ?\\\{ ?)?\\begin\{(?:cases|array\} ?\{[lcr]|aligned)\}"
    r"(?=.{0,80}?(?:[=<>≤≥&]|\\[lgn][et]))(.{0,1000}?)(?:\\\\\s{0,9})?"
    r"\\end\{(?:cases|array|aligned)\}(?: ?\\right ?\.)?": r"\1",
    # Units and words
    r"\^ ?(?:\{[\\, ]*(?:\\circ|°) ?\}|\\circ|°)": "°",
    r"- ?(\\\$|[€£¥₹])": r"\1-",
    r"^(?:\\text\{ ?)?Rs\.? ?\}?(?=[\\ ]{0,3}\d)": "₹",
    r"^(-?[\d.,/]+) \(([mgshL]|k[a-zA-Z]{1,2})\)$": r"\1\\text{ \2}",  # 4 (m)
    r"\\AA\b": "Å",
    r"(?<![a-zA-Z])mph\b": r"\\text{ mi/h}",
    r"(?<![a-zA-Z])km?ph\b": r"\\text{ km/h}",
    r"(?:\\mu ?\\(?:text|mathrm)\{ ?m\}|μm)": r"\\text{ micron}",
    r"(?<=\d)(?:\\[,; ]| \\,) ?(?:\\Omega|Ω)$": r"\\text{ ohm}",
    r"(?<=[a-z]{4}) condition(?=\.?\}?$)": "",  # A sufficient (condition)
    r"\\text\{ ?is the (?:only |unique )?(?:answer|solution)\.?\}$": "",
}
_REWRITERS = {re.compile(pattern): spelling for pattern, spelling in _REWRITES.items()}
_BRACED_TOKEN = re.compile(r"(?<!\\)\{(\w|\([\d.]+\)|\\[a-zA-Z]+)\}")
_LIST_MARK = re.compile(
    r"(?P<joint>\\text\{ ?(?:and|or) ?\}|\b(?:and|or)\b|[;\uff0c\uff1b、]|,(?!\d{3}\b))"
    r"|\\[,;()]|(?P<opening>[(\[{])|(?P<closing>[)\]}])"
)
# Two letters are a product, but for these.
_SHORT_WORD = re.compile("is|if|no|to|of|in|so|it|cm|mm|km|kg|ml|ft|lb|oz|hr", re.I)


class Token(NamedTuple):
    """`kind` is `number`, `repeating`, `word`, `letter`, `upright` or `mark`.

    An `upright` letter was set as text, so it may be a unit. A `spaced` token follows a space.
    """

    kind: str
    text: str
    spaced: bool = False


def plain_unicode(text: str) -> str:
    """Return `text` with full-width and styled characters as ASCII, and `x²` as `x^{2}`."""
    if text.isascii():
        return text
    for pattern, spelling in _UNICODE_SHAPES.items():
        text = re.sub(pattern, spelling, text)
    # By character, because sorting a run of accents takes quadratic time.
    text = "".join(unicodedata.normalize("NFKC", char) for char in text)
    return re.sub(r"(?<=\\frac\{\d)\N{FRACTION SLASH}", "}{", text)  # Inside what was ½


@lru_cache(maxsize=256)  # Several rules look at one answer. None changes the list.
def tokenise(text: str, variables: frozenset[str] = frozenset()) -> list[Token]:
    """Split `text`. A run of letters that are all in `variables` is their product, not a word."""
    text = _rewritten(text)
    tokens: list[Token] = []
    groups = [(False, True)]  # For each open brace: is it upright text, and is it a token?
    at, brackets, spaced = 0, 0, False
    while match := _TOKEN.match(text, at):
        at, kind, piece = match.end(), match.lastgroup or "mark", match[0]
        upright = groups[-1][0]
        previous = tokens[-1].text if tokens else "("
        if kind == "space":
            spaced = True
        elif piece == "{" or (kind == "font" and piece.endswith("{")):
            # A font's braces are typography, but not where they hold an exponent or an index.
            is_token = piece == "{" or previous in ("^", "_")
            groups.append((upright or bool(re.match(UPRIGHT, piece)), is_token))
            kind, piece = "mark" if is_token else "skip", "{"
        elif piece == "}" and len(groups) > 1 and not groups.pop()[1]:
            kind = "skip"
        elif kind == "number":
            whole = _NUMBER_WITH_COMMAS.match(text, match.start())
            if whole and not brackets:  # In brackets a comma parts the elements: (2,251,252).
                at, piece = whole.end(), whole[0]
            piece = re.sub(r"[{},\\! ~]|\.$", "", piece)
        elif kind == "word":
            piece = piece.replace(".", "").lower()
        elif kind == "letters":
            glued = not spaced and previous not in ("(", ",")
            kind, piece = _letters(piece, upright, glued, variables)
        elif kind == "mark":
            piece = _SYMBOLS.get(piece, piece)
            brackets += (piece in ("(", "[", r"\{")) - (piece in (")", "]", r"\}"))
            kind = "letter" if piece in _LETTERS else kind
        if kind == "product":
            tokens += [Token("letter", letter, spaced) for letter in piece]
        elif kind in ("space", "skip", "font"):
            continue
        else:
            tokens.append(Token(kind, piece, spaced))
        spaced = False
    return tokens[:-1] if tokens and tokens[-1].text == "." else tokens


def spaced_out(tokens: list[Token]) -> str:
    """Return the tokens with a space after each, for patterns to match."""
    return "".join(f"{token.text} " for token in tokens)


@lru_cache(maxsize=256)
def normal_form(text: str) -> str:
    """Return `text` without its typography. Two numbers stay apart: `2 1/2` is not `21/2`."""
    pieces = (f"({piece})" if kind == "number" else piece for kind, piece, _ in tokenise(text))
    return _BRACED_TOKEN.sub(r"\1", "".join(pieces))


def split_list(text: str) -> list[str]:
    """Split `text` at its commas, semicolons, "and" and "or", but not inside brackets."""
    items, depth, start = [], 0, 0
    for match in _LIST_MARK.finditer(text):
        depth += bool(match["opening"]) - bool(match["closing"])
        if match["joint"] and depth <= 0:
            items.append(text[start : match.start()])
            start = match.end()
    return [item.strip() for item in (*items, text[start:]) if item.strip()]


def _rewritten(text: str) -> str:
    if not re.search(r"(?<!\\)\\(?!\\)", text):  # A file escaped each backslash once too often.
        text = text.replace("\\\\", "\\")
    text = _NUMBER_IN_WORDS.sub(_in_digits, plain_unicode(text).strip())
    for pattern, spelling in _REWRITERS.items():
        if pattern.search(text):  # Most do not apply, and searching is far quicker than `sub`.
            text = pattern.sub(spelling, text)
    return text


def _in_digits(number: re.Match[str]) -> str:
    hundreds, tens, last = (words.NUMBERS[word.lower()] for word in number.groups("zero"))
    return f"{100 * hundreds + tens + last} "


def _letters(run: str, upright: bool, glued: bool, variables: frozenset[str]) -> tuple[str, str]:
    """Return the kind and text of `run`: a function, a word, or a `product` such as `mgh`."""
    if run in ("pi", "inf", "infinity"):
        return "letter", r"\pi" if run == "pi" else r"\infty"
    if FUNCTION.fullmatch(f"\\{run}") and not words.unit_name(run):
        return "mark", f"\\{run}"
    if len(run) == 1:
        return "upright" if upright else "letter", run
    lower = run.lower()
    if lower in ("or", "and", "for", "all"):
        return "word", lower
    is_known = _SHORT_WORD.fullmatch(run) or (len(run) > 2 and words.unit_name(run))
    looks_like_a_word = (
        len(run) > 2 + glued
        and run[1:].islower()
        and re.search("[aeiouy]|[^a-z]", lower)
        and not (len(run) < 5 and list(run) == sorted(set(lower)))  # Not `abc` or `axy`
    )
    if upright or ((is_known or looks_like_a_word) and not set(run) <= variables):
        return "word", lower if len(run) > 2 and run.istitle() else run
    return "product", run
