"""A reply as plain text: without markup, in sentences, with mathematics told from words."""

import re

from rredcot.grading import words
from rredcot.grading.notation import FUNCTIONS, SPACE, STYLE, UPRIGHT, plain_unicode

# Text rules run outside the deadline. Each sees at most one sentence, or has only bounded repeats.
LONGEST_SENTENCE = 1000
_LONGEST_LEAD = 200

# An option's letter, and the start of a value: a number, a formula, `x = …` or such a letter.
LETTER = r"\(? ?(?-i:[A-J])\b(?!')"
VALUE = rf"[-−+(\[.]{{0,2}}\d|\\(?:[dt]?frac|sqrt|pi|[{{$])|[a-z] ?[=<>]|{LETTER}(?! [a-z]{{2}})"

SENTENCE_END = re.compile(
    r"(?<![ap]\.m)(?<!approx)(?<!i\.e)\.(?=\s|$)|[\n。]|[!?](?= [A-Z])|</(?:final_)?answer>|<\|"
)
_DISPLAY = re.compile(r"\\\[(?:(?!\\\[).){0,1000}?\\\]|\$\$.{0,1000}?\$\$", re.S)
_MARKUP = re.compile(
    r"(?<!\\)(?:\$|\\[][()])|\\(?:begin|end)\{(?:equation|align|gather)(?:ed)?\*?\}"  # Delimiters
    r"|`|(?<![\w)}])\*\*|\*\*(?![\w({])|(?<!\w)__|__(?!\w)|</?(?:b|strong|em)>"  # Not `2**10`
    r"|[\"“”✅✓✔∎□]|\\(?:blacksquare|square|qed|checkmark)\b"
)
_FONT = re.compile(rf"(?:{UPRIGHT}|{STYLE}) ?\{{([^{{}}]{{0,200}})\}}")
_OPEN_FONT = re.compile(rf"(?:{UPRIGHT}|{STYLE}|\\(?:text)?color\{{\w{{1,20}}\}}) ?\{{|{SPACE}")

_MATH_WORDS = [*FUNCTIONS - {"sec", "min"}, *words.NUMBERS, *words.SCALES, *words.PARTS]
_MATH_WORDS += [*words.POWERS, "negative", "minus", "percent", "pi", "infinity", r"[ap]\.?m"]
# Matches commands, scripts and spelt mathematics too, so that only prose is left for `word`.
_WORD = re.compile(
    r"\\[a-zA-Z]+(?: ?\{[^{}]{0,200}\})?|[_^]\{[^{}]{0,200}\}|(?<=\d)(?:st|nd|rd|th)\b"
    rf"|(?i:{'|'.join(_MATH_WORDS)})(?![a-z米克])|\b[A-F]{{3,6}}\b"
    r"|(?P<word>[a-zA-ZÀ-ÖØ-öø-ž]{3,}|[\u0400-\ud7a3](?<=[^\W\d])"
    r"|\b(?:or|is|if|as|so|to|of|in|on|at|by|no|it|we|he|be|my|up|a(?= [a-z]{3})|I(?=[ '’]))\b)"
)


def any_of(*patterns: str, then: str = "") -> re.Pattern[str]:
    """Compile any one of `patterns` followed by `then`, in any case."""
    return re.compile(f"(?:{'|'.join(patterns)}){then}", re.I)


def unmarked(text: str) -> str:
    """Return `text` without Markdown and maths delimiters, and with displayed maths on one line."""
    text = _DISPLAY.sub(lambda math: f" {' '.join(math[0].split())} ", plain_unicode(text))
    text = re.sub(r"[^\S\n]+", " ", _MARKUP.sub("", text))
    return re.sub(r" ?\n[\n ]*", "\n", text)


def spoken(text: str) -> str:
    r"""Like `unmarked`, and without fonts: `\text{ or }` is `or`."""
    return unmarked(_OPEN_FONT.sub(" ", _FONT.sub(r" \1 ", text.replace("\\\\", "\n"))))


def first_sentence(text: str) -> str:
    """A sentence that is too long is cut just past `LONGEST_SENTENCE`."""
    return SENTENCE_END.split(text[: LONGEST_SENTENCE + 1], maxsplit=1)[0]


def last_sentence(text: str) -> str:
    return SENTENCE_END.split(text.rstrip(" \n")[-_LONGEST_LEAD:])[-1].lstrip()


def leading_math(text: str) -> str:
    """Return the mathematics that `text` starts with: `1 or 2 cats` gives `1 or 2`."""
    text = first_sentence(text)
    for match in _WORD.finditer(text):
        rest = text[match.end() :].lstrip()
        joins = match["word"] in ("or", "and", "或") and match.start() > 0
        if match["word"] and not (joins and rest and not _starts_with_word(rest)):
            text = text[: match.start()]
            break
    text = re.sub(r"^(-?[\d.,]+) \(.*", r"\1", text)  # `42 (6 × 7)` is not their product.
    text = re.sub(r"(?<!\\)\\$", "", text.rstrip(" ,;:(—–-*"))
    if "{" not in text:  # The end of a JSON object.
        text = text.removesuffix("}")
    if text.count(")") > text.count("(") + text.count("[") and not re.fullmatch(r"[A-J]\)", text):
        text = text.removesuffix(")")  # The end of `(or 6)`.
    return text if re.search(r"\w", text) else ""


def _starts_with_word(text: str) -> bool:
    match = _WORD.match(text)
    return bool(match and match["word"])
