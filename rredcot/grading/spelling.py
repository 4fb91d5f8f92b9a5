"""Comparing pieces of LaTeX as text. Loading runs no algebra, and may not ask a verifier."""

import re
from functools import lru_cache

# `\text{cm}` and `\mathbf{B}`, which only choose a font.
_FONT = re.compile(
    r"\\(?:text\w*|math(?:rm|bf|it|sf)|bold|mbox|boxed)\s*\{((?:[^{}]|\{[^{}]*\})*)\}"
)
# `$`, `\(`, `\left`, `\quad` and spaces.
_LAYOUT = re.compile(
    r"\\(?:left|right|displaystyle|q?quad|bf|rm)(?![a-z])|\\[(),;:! ]|\\(?=_)|\\?\$|[\s~]"
)
# The braces of `x^{2}` and `\frac{\pi}{2}`.
_BRACED_TOKEN = re.compile(r"(?<!\\)\{(\\[a-zA-Z]+|[^{}\\])\}")
_SYNONYMS = {
    **dict.fromkeys([r"\dfrac", r"\tfrac"], r"\frac"),
    **dict.fromkeys([r"\leqslant", r"\leq", r"\le", "≤", "⩽", "≦"], "≤"),
    **dict.fromkeys([r"\geqslant", r"\geq", r"\ge", "≥", "⩾", "≧"], "≥"),
    **dict.fromkeys([r"\neq", r"\ne"], "≠"),
    **dict.fromkeys([r"\lt", "\uff1c"], "<"),
    **dict.fromkeys([r"\gt", "\uff1e"], ">"),
    **dict.fromkeys([r"\times", r"\cdot"], "×"),
    **dict.fromkeys([r"^\circ", r"^{\circ}"], "°"),
    **{r"\pi": "π", r"\infty": "∞", r"\%": "%", "−": "-", "{,}": ",", r"\textdollar": "$"},
    **{"\uff0c": ",", "、": ",", "\uff08": "(", "\uff09": ")", "\uff1a": ":"},
}
_SYNONYM = re.compile(r"\^\\circ|\^\{\\circ\}|\{,\}|\\[a-zA-Z]+|\\%|[^\x00-\x7f]")
# `-1,250.5`, `1/2`, `\frac{3}{10}` or `2.5×10^{-3}`, and then perhaps a unit: `°`, `ways`, `cm^2`.
_NUMBER = re.compile(
    r"(?P<minus>-)?\+?"
    r"(?:(?:\\frac(?P<top>\d|\{-?\d{1,30}\})(?P<bottom>\d|\{\d{1,30}\}))"
    r"|(?P<digits>(?:\d{1,3}(?:,\d{3}){1,9}|\d{1,30})(?:\.\d{1,30})?)(?:/(?P<over>\d{1,30}))?)"
    r"(?:×10\^(?P<power>\d|\{-?\d\d?\}))?"
    r"(?:[°%]|[a-z]{2,}(?:\^\d)?)?"
)
_CONJUNCTION = re.compile(r"\b(?:and|or)\b")


@lru_cache(maxsize=256)  # The checks on one row ask for the same few texts.
def spelling(text: str) -> str:
    r"""Return `text` without its typesetting: `$\dfrac{1}{2} \text{ cm}$.` gives `\frac12cm`."""
    if text.isalnum():
        return text
    for _ in range(2):  # For `\textbf{\text{B}}`.
        if _FONT.search(text):
            text = _FONT.sub(r" \1 ", text)
    if "\\" in text or not text.isascii():
        text = _SYNONYM.sub(lambda match: _SYNONYMS.get(match[0], match[0]), text)
    text = _LAYOUT.sub("", text)
    if "{" in text:
        text = _BRACED_TOKEN.sub(lambda match: match[1], text)
    return text.rstrip(".,;")


def number(written: str) -> float | None:
    r"""Return the value of a number's `spelling`, whatever its unit: `\frac12cm` gives 0.5."""
    match = _NUMBER.fullmatch(written)
    if not match:
        return None
    top = float((match["digits"] or match["top"]).strip("{}").replace(",", ""))
    bottom = float((match["bottom"] or match["over"] or "1").strip("{}"))
    if bottom == 0:
        return None
    value = top / bottom * 10.0 ** int((match["power"] or "0").strip("{}"))
    return float(f"{-value if match['minus'] else value:.15g}")  # So that 0.3 is 3×10^{-1}.


def items(text: str) -> list[str]:
    """Split a list at its commas, semicolons, "and" and "or", but not inside brackets."""
    text = spelling(_CONJUNCTION.sub(",", text))
    if "," not in text and ";" not in text:
        return [text] if text else []
    found, depth, start = [], 0, 0
    for match in re.finditer(r"[][(){},;]", text):
        if match[0] in "([{":
            depth += 1
        elif match[0] in ")]}":
            depth -= 1
        elif depth <= 0:
            found.append(text[start : match.start()])
            start = match.end()
    return [item for item in (*found, text[start:]) if item]
