"""One spelling for the many ways to write an answer, and the verdicts that need no algebra."""

import re
from decimal import Decimal

_SYMBOLS = str.maketrans(
    {
        "−": "-",
        "–": "-",
        "×": r"\times ",
        "·": r"\cdot ",
        "÷": "/",
        "±": r"\pm ",
        "π": r"\pi ",
        "∞": r"\infty ",
        "≤": r"\le ",
        "≥": r"\ge ",
        "≈": r"\approx ",
        "\N{UNION}": r"\cup ",
        "°": r"^{\circ}",
        "²": "^{2}",
        "³": "^{3}",
        "€": "",
        "£": "",
        "~": " ",
    }
)
_TEXT = r"\\(?:text(?:bf|it|rm|normal)?|math(?:rm|bf|it)|mbox)\s*"
# Words that change a value or join two, and so are never a unit.
_NO_UNIT = (
    r"(?![^{},]{0,40}\b(?:and|or|not|to|than|hundred|thousand|[mb]illion|trillion|percent|pi"
    r"|factorial|squared|cubed|[ap]\.?m)\b)"
)
_TYPESET_UNIT = rf"{_TEXT}\{{{_NO_UNIT}[a-zA-Z ./]+(?:\^\d)?\}}(?:\^\{{?-?\d\}}?)?"
_PLAIN_UNIT = rf"{_NO_UNIT}(?!abc|xyz)(?:[a-z]{{4,}}|[cmk]m|kg|ml|ft|lbs?|mph|day|sec|hrs?)"
_REWRITES = [
    (re.compile(pattern), replacement)
    for pattern, replacement in [
        # Thousands: `10{,}000`, `10,\!000`, `10\,000`.
        (r"(?<=\d)(?:\{,\}|,\\!\s*|\\,|[\u00a0\u2009\u202f])(?=\d{3}(?!\d))", ""),
        # Delimiters, currency, sizes and spacing.
        (r"\\?\$|(?<!\\)\\[][()!]|\\(?:left|right|[bB]igg?[lr]?|displaystyle)(?![a-zA-Z])", ""),
        (r"(?<!\\)\\[,;: ]|\\q?quad", " "),
        (r"\s+", " "),
        (r"^ | ?\.? ?$", ""),
        (r"\\[dtc]frac", r"\\frac"),
        (r"\\([lg]e)qslant", r"\\\1"),
        (r"√ ?(?:\(([^()]*)\)|(\d+|[a-z]))", r"\\sqrt{\1\2}"),
        (r"√", r"\\sqrt"),
        (rf"{_TEXT}\{{ ?([ei]|[-\d.,/]+) ?\}}", r"\1"),
        # Maths typed as a program: `np.arcsin(1./3)`, `2**10`.
        (r"\b(?:np|math)\.", ""),
        (r"(?<![\\a-zA-Z{])((?:arc)?(?:sin|cos|tan)(?=\()|(?:ln|log|exp)(?=\()|pi\b)", r"\\\1"),
        (r"(?<=\d)\.(?=/)", ""),
        (r"\*\*(\d+)", r"^{\1}"),
        # A rounded value after the exact one, or in place of it.
        (r"^([a-zA-Z]? ?)\\approx ?", ""),
        (r" ?\\approx ?[-\d.]+", ""),
        # Units. A bare letter stays, because `2 m` is as often twice m.
        (rf"(?:(?<=[\d}})])|(?<=pi)) ?(?:{_TYPESET_UNIT}[ /]*)+(?=,|$)", ""),
        (rf"(?<=[\d}}]) {_PLAIN_UNIT}(?: [a-z]{{2,}})*(?:\^\{{?\d\}}?)?$", ""),
    ]
]
_DECIMAL = re.compile(r"[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:,\d{3})+)(?:\.\d+)?|\.\d+)", re.ASCII)
_CHOICE = re.compile(r"\(?([A-E])(?:[).:] ?(.*))?")
_BASE = re.compile(r"\d+_\{?(\d+)\}?")


def normalise(answer: str) -> str:
    r"""Drop what does not change the value: `$\left(1{,}000\right)\text{ cm}$.` gives `(1000)`."""
    answer = answer.translate(_SYMBOLS)
    for pattern, replacement in _REWRITES:
        answer = pattern.sub(replacement, answer)
    return answer.strip()


def decide(gold: str, given: str) -> bool | None:
    """Compare two normalised answers as text. None means that it takes algebra."""
    if not gold or not given:
        return False
    if _DECIMAL.fullmatch(gold) and _DECIMAL.fullmatch(given):
        same = Decimal(gold.replace(",", "")) == Decimal(given.replace(",", ""))
        return None if not same and "." in gold + given else same
    if squeeze(gold) == squeeze(given):
        return True
    a, b = unwrap(gold), unwrap(given)
    if (x := _CHOICE.fullmatch(a)) and (y := _CHOICE.fullmatch(b)):
        return x[1] == y[1]
    if (x := _BASE.fullmatch(a)) and (y := _BASE.fullmatch(b)) and x[1] != y[1]:
        return False
    if _is_word(a) and _is_word(b):
        return a.casefold() == b.casefold()
    return None


def option_value(answer: str) -> str | None:
    r"""Return the value after an option's letter: `\textbf{(B)} 12` gives `12`."""
    choice = _CHOICE.fullmatch(unwrap(answer))
    return normalise(choice[2]) if choice and choice[2] else None


def unwrap(answer: str) -> str:
    r"""`\text{east}` gives `east`."""
    return " ".join(re.sub(rf"{_TEXT}\{{([^{{}}]*)\}}", r"\1", answer).split())


def squeeze(answer: str) -> str:
    """Remove spaces, except between digits: `2 1/2` is not `21/2`."""
    return re.sub(r"(?<!\d) | (?!\d)", "", answer)


def _is_word(text: str) -> bool:
    """Algebra takes `dog` for d·o·g, and so for `god`. Letters in order, `abc`, are a product."""
    return bool(re.fullmatch(r"[a-zA-Z]{3,}(?: [a-zA-Z]{2,})*", text)) and not (
        text.islower() and list(text) == sorted(text)
    )
