"""One formula as a tree of allowed MathML, or None if it cannot be drawn whole.

A tree is `[tag, attributes, *children]`, without the attributes if there are none. To keep the
page small a plain leaf is one string, a letter for its kind and then its text: `x^2` is
`["msup", "ix", "n2"]`. `assets/maths.js` builds the elements, so no markup is ever parsed.
"""

import re
import unicodedata
from collections import Counter
from itertools import accumulate, pairwise
from typing import Any
from xml.etree.ElementTree import Element

from latex2mathml.converter import convert_to_element

MathTree = str | list[Any]

MAX_LENGTH = 4000
MAX_DEPTH = 40

# Each with the environment that the converter draws in its place. A starred `align` is not given
# equation numbers that the text never had.
ENVIRONMENTS = {
    **dict.fromkeys(("align", "aligned", "eqnarray", "split"), "align*"),
    **dict.fromkeys(("equation", "gather", "gathered", "multline"), "displaylines"),
    **{name: name for name in ("array", "cases", "matrix", "smallmatrix")},
    **{f"{fence}matrix": f"{fence}matrix" for fence in "pbBvV"},
    "dcases": "cases",
}
# Macros can expand without bound. The converter takes the others silently, but gets them wrong.
_REFUSED = re.compile(
    r"\\(?:def|newcommand|newenvironment|DeclareMathOperator|unicode|[hv]?phantom)(?![a-zA-Z])"
    r"|\\math(?!(?:bb|bf|cal|frak|it|rm|scr|sf|tt|ring)(?![a-zA-Z]))|&#"
)
_REWRITES = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (r"(?<!\\)%", r"\\%"),  # Models mean per cent, not a comment.
        (r"\\\\\[[\d.]+[a-z]{2}\]", r"\\\\"),
        (r"\\hspace\{[^{}]*\}", r"\\quad "),
        (r"\\!|\\nonumber\b|\\notag\b", " "),
        (r"\\not\s*=", r"\\neq "),
        (r"\\pmod\s*(\{[^{}]*\})", r"\\;(\\text{mod }\1)"),
        (r"(\\math[a-z]+) +([a-zA-Z])", r"\1{\2}"),
        (r"(\\[bB]igg?[lmr]?)\s*\\([{}])", r"\1\2"),
    )
]
_NOT_CONTENT = re.compile(r"\\begin\{array\}\s*\{[lcr| ]*\}|\\(?:begin|end)\{.*?\}|\\[a-zA-Z]+|\\.")

_LEAVES = {"mi": "i", "mn": "n", "mo": "o", "mtext": "t"}
_ARITY = dict.fromkeys(("mfrac", "mroot", "msub", "msup", "munder", "mover"), 2)
_ARITY |= {"msubsup": 3, "munderover": 3}
_ROWS = {"mrow", "mstyle", "msqrt", "mtd"}
_TAGS = {*_LEAVES, *_ARITY, *_ROWS, "mtable", "mtr", "mspace"}
_ATTRIBUTES = {
    **dict.fromkeys(("accent", "displaystyle", "movablelimits", "stretchy"), "true|false"),
    **dict.fromkeys(("width", "minsize", "maxsize", "lspace", "rspace"), r"0|\d(\.\d{1,4})?em"),
    "class": "box|(up|down)diagonalstrike|(over|under)line|rule-(left|above)",
    "columnalign": "left|center|right",
    "form": "prefix|postfix",
    "linethickness": "0",
    "mathvariant": "normal|bold|italic|bold-italic|sans-serif|monospace",
    "scriptlevel": "[012]",
}
_IGNORED = {"fence", "columnspacing", "rowspacing", "columnlines", "rowlines", "depth"}
_FENCE = {"stretchy": "false"}
_PRIMES = ("\N{PRIME}", "\N{DOUBLE PRIME}", "\N{TRIPLE PRIME}")
_TIGHT = {"lspace": "0", "rspace": "0"}


def to_mathml(latex: str, *, display: bool) -> MathTree | None:
    if len(latex) > MAX_LENGTH or _REFUSED.search(latex) or not _balanced(latex):
        return None
    try:
        latex = _rewrite(latex)
        (row,) = convert_to_element(latex, display="block" if display else "inline")
        tree = _tree(_repair(row, depth=0))
    except Exception:  # On bad input the converter raises anything, down to StopIteration.
        return None
    # The converter drops some input without a word, such as a row whose last cell is empty.
    drawn = unicodedata.normalize("NFKC", "".join(row.itertext()))
    written = re.findall("[a-zA-Z0-9]", _NOT_CONTENT.sub("", latex))
    return tree if drawn.strip() and Counter(written) <= Counter(drawn) else None


def _balanced(latex: str) -> bool:
    marks = re.findall(r"\\.|[{}]", latex)
    depths = list(accumulate(((mark == "{") - (mark == "}") for mark in marks), initial=0))
    return depths[-1] == min(depths) == 0 and max(depths) <= MAX_DEPTH


def _rewrite(latex: str) -> str:
    """Say the same in the LaTeX that the converter knows."""
    for pattern, replacement in _REWRITES:
        latex = pattern.sub(replacement, latex)
    if "\\\\" in latex and not re.search(r"\\(?:begin|substack)", latex):
        name = "align" if "&" in latex else "gather"
        latex = rf"\begin{{{name}}}{latex}\end{{{name}}}"
    if r"\begin{eqnarray" in latex:
        latex = re.sub(r"&(\s*(?:[=<>]|\\[a-z]+)\s*)&", r"&\1 ", latex)
    return re.sub(
        r"\\(begin|end)\s*\{(\w*)\*?\}", lambda m: rf"\{m[1]}{{{ENVIRONMENTS[m[2]]}}}", latex
    )


def _repair(element: Element, depth: int) -> Element:
    """Turn the converter's MathML 3 into the MathML Core that browsers draw, in place."""
    if depth > MAX_DEPTH:
        raise ValueError("nested too deeply")
    if element.tag in _LEAVES:
        _repair_leaf(element)
    elif element.tag == "menclose":
        element.tag, element.attrib = "mrow", {"class": element.attrib["notation"]}
    elif element.tag == "mpadded":
        element.tag, element.attrib = "mrow", {}
    elif element.tag == "mtable":
        _rule_cells(element)
    element[:] = _group_fences([_repair(child, depth + 1) for child in element])
    if element.tag in _ROWS:
        _space_operators(element)
    elif element.tag in ("mover", "munder", "msub", "msup"):
        _repair_script(element)
    lone = element.tag == "mrow" and len(element) == 1 and not element.attrib
    return element[0] if lone else element


def _repair_leaf(leaf: Element) -> None:
    written = leaf.text or ""
    if leaf.tag == "mtext":
        written = re.sub(r"\\([$%&#_]|(?=&#x000A0;))", r"\1", written)
    # An unknown command comes through as its name, and a stray & or } as itself.
    if "\\" in written or "&#x029F8;" in written or (leaf.tag == "mi" and written in ("&", "}")):
        raise ValueError("converted only in part")
    text = leaf.text = re.sub(r"&#x(\w+);", lambda match: chr(int(match[1], 16)), written)
    category = unicodedata.category(text) if len(text) == 1 else ""
    if leaf.tag == "mtext":
        return
    if text in tuple("∞∂∇∅∠△"):
        leaf.tag, leaf.attrib = "mi", {"mathvariant": "normal"}
    elif leaf.tag == "mi" and (category in ("Sm", "Ps", "Pe") or text in (":", ";")):
        leaf.tag, leaf.attrib = "mo", {} if category == "Sm" else dict(_FENCE)
    elif leaf.tag != "mn" and len(text) > 1 and text.isalpha():  # sin, log, lim
        leaf.tag = "mo"
        leaf.attrib |= {"lspace": "0.1em", "rspace": "0.15em"}
    elif leaf.tag == "mo" and text in ("/", "|", "‖", ".", "!"):
        leaf.attrib |= _TIGHT


def _repair_script(element: Element) -> None:
    base, script = element
    if script.text == "―":  # Fonts do not stretch this bar, so it becomes a border.
        side = "overline" if element.tag == "mover" else "underline"
        element.tag, element.attrib, element[:] = "mrow", {"class": side}, [base]
    elif element.tag == "msup" and script.text in _PRIMES:  # Fonts raise these already.
        element.tag = "mrow"
    elif element.tag == "msub" and base.text in ("lim", "max", "min", "sup", "inf", "∑", "∏"):
        element.tag = "munder"
        base.set("movablelimits", "true")


def _group_fences(children: list[Element]) -> list[Element]:
    """Make one child of a matrix or a binomial and its brackets, which come as three."""
    grouped: list[Element] = []
    for child in children:
        grouped.append(child)
        if len(grouped) < 3 or grouped[-2].tag not in ("mtable", "mfrac"):
            continue
        left, _, right = three = grouped[-3:]
        fenced = f"{left.text}{right.text}" in ("()", "[]", "{}", "||", "‖‖")
        if fenced and "stretchy" not in left.attrib:
            left.attrib, right.attrib = {}, {}
            grouped[-3:] = [Element("mrow")]
            grouped[-1].extend(three)
    return grouped


def _space_operators(row: Element) -> None:
    """Browsers would space the minus of `x = -1` as a difference, and `1,000` as a list."""
    for previous, child in pairwise(row):
        opens = previous.tag == "mo" and previous.text not in tuple(")]}|‖!⌋⌉⟩…⋯")
        if opens and child.tag == "mo" and child.text in ("−", "+", "±"):
            child.set("form", "prefix")
    for left, comma, right in zip(row, row[1:], row[2:], strict=False):
        thousands = right.tag == "mn" and re.fullmatch(r"\d{3}(\.\d+)?", right.text or "")
        if thousands and left.tag == "mn" and comma.text == ",":
            comma.tag, comma.attrib = "mn", {}


def _rule_cells(table: Element) -> None:
    for row in table:
        if "rowlines" in table.attrib and row is not table[0]:
            row.set("class", "rule-above")
        for line, cell in zip(table.get("columnlines", "").split(), row[1:], strict=False):
            if line == "solid":
                cell.set("class", "rule-left")


def _tree(element: Element) -> MathTree:
    """Copy what is allowed, and refuse the whole formula for anything else."""
    tag = element.tag
    attributes = {name: value for name, value in element.items() if name not in _IGNORED}
    children = 0 if tag in _LEAVES else _ARITY.get(tag, len(element))
    if tag not in _TAGS or len(element) != children:
        raise ValueError(f"<{tag}> is not allowed")
    for name, value in attributes.items():
        if name not in _ATTRIBUTES or not re.fullmatch(_ATTRIBUTES[name], value):
            raise ValueError(f"{name} is not allowed")
    head = [tag, attributes] if attributes else [tag]
    if tag not in _LEAVES:
        return [*head, *map(_tree, element)]
    text = element.text or ""
    if tag == "mo" and attributes == _FENCE:
        return f"f{text}"
    return [*head, text] if attributes else _LEAVES[tag] + text
