"""Options in columns, and which of them an answer means."""

import hashlib
import re
from collections.abc import Iterable
from string import ascii_uppercase as LETTERS
from typing import Any, Literal

from rredcot.data.cells import CellError, is_blank, listed, unpacked
from rredcot.grading.notation import normal_form
from rredcot.models.prompt import as_text

# Each option's text by the source's own label. The prompt shows them as A, B, C, …
Options = dict[str, str]
# How an answer names its option: `C`, `17`, or its number, counted from 0 or from 1.
Form = Literal["label", "text", "from_0", "from_1"]

# The mark before an option's text: `A) `, `(b)`, `c ) ` or `D. `.
_MARK = re.compile(r"(?:^|[\s,;|]+)\(?([A-Za-z])(?: ?\)|[.:])\s*")
# An answer that gives a label: `C`, `(c)`, `Option C` or `C) 17`.
_LABEL = re.compile(
    r"\A(?:(?i:option|choice|answer)[ _]?)?\(?(\w)(?:[.:]| ?\).*|[.:]\s.*)?\Z", re.S
)
# The next bracket is no closing one.
_OUTSIDE_BRACKETS = r"(?![^()\[\]{}]{0,200}[)\]}])"


def read_options(value: Any) -> Options:
    """Read a list, an object by label, ARC's labels and texts, or a text such as `A) 9 B) 15`."""
    items, labels = unpacked(value), None
    if is_blank(items):
        return {}
    match items:
        case str():
            items = _split(items.strip())
        case {"text": texts}:
            labels, items = items.get("label"), texts
        case dict() if all(len(str(label)) == 1 for label in items):
            labels, items = items.keys(), list(items.values())
        case list() if all(isinstance(item, dict) and "text" in item for item in items):
            labels = [item["label"] for item in items if item.get("label")]
            items = [item["text"] for item in items]
    is_flat = isinstance(items, list) and not any(isinstance(item, dict | list) for item in items)
    if not is_flat or len(items) > len(LETTERS):
        raise CellError(f"the options {value!r:.60} are unclear. Give a list of up to 26 texts.")
    texts = [as_text(item).strip() for item in items]
    marks = "".join(mark[1] for mark in map(_MARK.match, texts) if mark)
    if marks.upper() == LETTERS[: len(texts)]:
        texts = [_MARK.sub("", text, count=1) for text in texts]
    return {str(label).upper(): text for label, text in zip(labels or LETTERS, texts, strict=False)}


def _split(text: str) -> list[str] | None:
    """Split a text at the marks A, B, C, …, or else at the likeliest separator."""
    before, *pieces = _MARK.split(text)
    if not before and len(pieces) > 2 and LETTERS.startswith("".join(pieces[::2]).upper()):
        return pieces[1::2]
    if "\n" in text:
        return text.split("\n")
    for separator in " | ", ";", "|", ", ":
        items = re.split(re.escape(separator) + _OUTSIDE_BRACKETS, text)
        if len(items) > 1:
            return items
    return None


def shuffled(right: str, wrong: Iterable[Any], question: str) -> Options:
    """Mix the right answer among the wrong, the same way for a question on every machine."""

    def rank(text: str) -> bytes:
        return hashlib.sha256(ascii((question, text)).encode()).digest()

    texts = {as_text(item).strip() for cell in wrong for item in listed(unpacked(cell))} - {""}
    return read_options(sorted(texts | {right}, key=rank)) if right and texts else {}


def listing(options: Options, question: str) -> str:
    """Return the lines that go under the question, or none if it lists these options already."""

    def plain(text: str) -> str:
        return re.sub(r"[):]", ".", re.sub(r"[\s$*(]", "", text))

    lines = [f"{LETTERS[i]}. {text}" for i, text in enumerate(options.values()) if text]
    return "" if all(plain(line) in plain(question) for line in lines) else "\n".join(lines)


def letters_of(answer: str, options: Options, form: Form) -> str:
    """Return what `answer` means in this `form`, if anything: from 0, `0, 2` is `A, C`."""
    if letter := _letter_of(answer, options, form):
        return letter
    if form == "label" and len(options.keys() & answer) == len(answer):  # As in `ACD`.
        return "".join(_letter_of(label, options, form) for label in answer)
    letters = [_letter_of(item.strip(), options, form) for item in answer.strip("[]").split(",")]
    return ", ".join(letters) if all(letters) else ""


def _letter_of(answer: str, options: Options, form: Form) -> str:
    if form == "label":
        answer = _LABEL.sub(r"\1", answer).upper()
    names: dict[Form, Iterable[Any]] = {
        "label": options if answer in options else LETTERS,
        "text": options.values(),
        "from_0": range(26),
        "from_1": range(1, 27),
    }
    # Options may differ only in case or in typesetting, so the strictest comparison goes first.
    for spelling in str, _without_typesetting, str.casefold:
        for letter, name, text in zip(LETTERS, names[form], options.values(), strict=False):
            if text and spelling(str(name)) == spelling(answer):
                return letter
    return ""


def _without_typesetting(text: str) -> str:
    return normal_form(text.removesuffix(".0"))


def find_forms(answered: list[tuple[str, Options]], allowed: list[Form]) -> list[Form]:
    """Return the forms to try on each answer, or raise if these rows leave that open."""
    readings = [{form: letters_of(*pair, form) for form in allowed} for pair in answered]
    readings = [letters for letters in readings if any(letters.values())]
    fitting = [form for form in allowed if all(letters[form] for letters in readings)]
    if "label" in fitting:
        return ["label"]
    # Several forms may fit every row, as long as they agree.
    if all(len({letters[form] for form in fitting}) == 1 for letters in readings):
        return fitting
    if not fitting and all(letters["label"] or letters.get("text") for letters in readings):
        return ["label", "text"]
    forms = " or ".join(fitting or allowed)
    raise CellError(
        f"it is unclear how answers name an option. Set dataset.answer_form to {forms}."
    )
