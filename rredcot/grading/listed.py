r"""Finding the options that a problem lists in its own text, such as `\textbf{(A)}\ 5 \qquad …`."""

import re
from dataclasses import dataclass
from string import ascii_uppercase

# An option's mark, of which the typesetting before the letter is left to `_value`.
_MARK = re.compile(
    r"""
    (?<![A-Za-z_^\\']) (?:(?<!\d)|(?=[A-H][\uff0e、]))                 # Chinese needs no spaces.
    (?: [(\[\uff08] \s* (?:\\(?:text|math)\w*\s*\{|\$)?
        (?P<bracketed>[A-Ha-h]) [}$ ]* [)\]\uff09] \]? (?:[.:](?!\d))? # (A)  [A]  (\text{A})
      | (?<![(\uff08]) (?P<bare>[A-Ha-h]) [}$*]* [ ]?
        (?P<sign>[.:)\uff0e\uff1a\uff09、] | (?<=\n[A-H][ ])(?=[$\d]))  # A.  A:  A)  $A$:  A 5
    )
    """,
    re.VERBOSE,
)
# Every list has a second mark. Looking for it first spares most problems the search above.
_SECOND_MARK = re.compile(r"B[}$* ]*[].:)\uff0e\uff1a\uff09、]|b[}$ ]*\)|\nb\.|\nB [$\d]")
# What may stand before the first mark of a line: `- **`, `$\textbf{`.
_LINE_START = re.compile(r"(?:[\s$*{-]|\\+[(\[]|\\[a-z]+\s*\{)*")
_GAP = re.compile(r"\\q?quad|\\item\[?|\\hspace\{[^{}]*\}|&nbsp;|[\xa0\u3000]")
_LINE_BREAK = re.compile(r"<br\s*/?>")
# "the points A: (0, 1), B: …" and "cuts it at A. …" name points.
_BEFORE_A_POINT = re.compile(r"\b(?:points|vertices|at|with|through|and)[ $:]*\Z", re.I)
# A clause that asks for something, which "impossible to determine" does not; or a blank.
_TASK = re.compile(
    r"(?:^\W*|[.,;]\W+|\bthen )(?:find|calculate|compute|determine|evaluate|solve|prove|show)\b"
    r"|\?|_\\?_",
    re.I | re.M,
)
_CHOOSING = re.compile(r"\b(?:which|among|choose|select|options?|choices?)\b|\([\s\\$]*\)", re.I)
# Where the last option ends, if the problem goes on.
_END_OF_LIST = re.compile(r"\n\s*\n|\[asy\]|!\[|\(Note\b|\\end\{(?:align|enum|item|tabular)")
# `$`, `**`, and `\(` and `\[` with one backslash or two.
_DELIMITER = re.compile(r"(?<!\\)\$|\*\*|\\\\?[()]|(?<!\\)\\[][]")
_BRACE = re.compile(r"(?:\\[a-z]+\s*)?\{|\}|\\.")
_EDGES = re.compile(r"\A(?:[\s~:&]|\\[ ,;:!])+|(?:[\s~,;.&\\。\uff0e\uff0c\uff1b]|\n\s*-)+\Z")
_LONGEST_OPTION = 1000


@dataclass(frozen=True)
class Listed:
    """`values` has each option's text by its capital letter. `stem` is the text before them."""

    stem: str
    values: dict[str, str]


def listed_options(problem: str) -> Listed | None:
    """Return the options A, B, C, … that `problem` lists, or None if it has none."""
    if not _SECOND_MARK.search(problem):
        return None
    text = _GAP.sub(" ", _LINE_BREAK.sub("\n", problem))
    marks = _longest_list(text)
    if not marks:
        return None
    ends = [mark.start() for mark in marks[1:]] + [len(text)]
    texts = [text[mark.end() : end] for mark, end in zip(marks, ends, strict=True)]
    stem, rest = text[: marks[0].start()], texts[-1]
    texts[-1] = _last_option(texts)
    if max(map(len, texts)) > _LONGEST_OPTION:
        return None
    # Items that ask are the parts of a problem. Items before its only question are its data.
    are_parts = any(map(_TASK.search, texts))
    are_data = _TASK.search(rest) and not _TASK.search(stem)
    if (are_parts or are_data) and not _CHOOSING.search(stem + rest):
        return None
    return Listed(stem, dict(zip(ascii_uppercase, map(_value, texts), strict=False)))


def _longest_list(text: str) -> list[re.Match[str]]:
    """Return the marks of the options. Of lists as long, one with a line for each is the surest."""
    on_own_line = []
    by_style: dict[tuple[bool, str], list[re.Match[str]]] = {}
    for mark in _MARK.finditer(text):
        by_style.setdefault(_style(mark), []).append(mark)
        line = text.rfind("\n", 0, mark.start()) + 1
        if _letter(mark).isupper() and _LINE_START.fullmatch(text, line, mark.start()):
            on_own_line.append(mark)
    lists = [_in_order(on_own_line)]
    for (capitals, style), marks in by_style.items():
        found = _in_order(marks)
        # Two capitals with full stops may end sentences, and (a), (b), (c) are mostly parts.
        shortest = 4 if not capitals else 2 if style == "()" else 3
        if len(found) >= shortest:
            before = text[max(found[0].start() - 20, 0) : found[0].start()]
            if style == "()" or not _BEFORE_A_POINT.search(before):
                lists.append(found)
    longest = max(lists, key=len)
    return longest if len(longest) > 1 else []


def _in_order(marks: list[re.Match[str]]) -> list[re.Match[str]]:
    """Return the longest run A, B, C, … among `marks`, and of those as long, the last."""
    best: list[re.Match[str]] = []
    run: list[re.Match[str]] = []
    for mark in marks:
        letter = _letter(mark).upper()
        if letter == ascii_uppercase[len(run)]:
            run.append(mark)
        elif letter == "A":
            run = [mark]
        if len(run) >= len(best):
            best = run
    return best


def _letter(mark: re.Match[str]) -> str:
    return mark["bracketed"] or mark["bare"]


def _style(mark: re.Match[str]) -> tuple[bool, str]:
    sign = "()" if mark["bracketed"] else mark["sign"]
    plain = {"\uff0e": ".", "、": ".", "\uff1a": ":", "\uff09": ")"}.get(sign, sign)
    return _letter(mark).isupper(), plain


def _last_option(texts: list[str]) -> str:
    """Cut off what follows the list: a figure, a note or a closing question."""
    last = _END_OF_LIST.split(texts[-1].lstrip(), maxsplit=1)[0]
    if "\n" not in last or any("\n" in _value(text) for text in texts[:-1]):
        return last
    return next((line for line in last.split("\n") if _value(line)), "")


def _value(text: str) -> str:
    r"""Return an option as it would stand in a box: `}\ $5$, \textbf{` gives `5`."""
    if r"\\(" in text:  # Such rows double the backslashes of some commands too.
        text = re.sub(r"\\\\(?=[a-z]{2})", r"\\", text)
    if text.count("$") > 1:  # Inside `$`, `\[1, 2\]` is an interval escaped for Markdown.
        text = text.replace(r"\[", "[").replace(r"\]", "]")
    text = _DELIMITER.sub("", text).replace(r"\_", "_").replace(r"\textdollar", r"\$")
    if "{" in text or "}" in text:
        text = _without_unpaired_braces(text)
    text = _EDGES.sub("", text)
    if text.endswith(r"\right"):  # The full stop of `\right.` is no punctuation.
        text += "."
    boxed = re.fullmatch(r"\\boxed\{(.*)\}", text)
    return boxed[1] if boxed else text


def _without_unpaired_braces(text: str) -> str:
    r"""Those are what is left of the `\textbf{…}` around this mark or the next."""
    opened: list[re.Match[str]] = []
    unpaired = []
    for token in _BRACE.finditer(text):
        if token[0] == "}" and opened:
            opened.pop()
        elif token[0] == "}":
            unpaired.append(token)
        elif token[0].endswith("{") and token[0] != r"\{":
            opened.append(token)
    for token in reversed(unpaired + opened):
        text = text[: token.start()] + text[token.end() :]
    return text
