"""Options in columns, and which of them an answer means."""

import hashlib
import re
from collections.abc import Iterable, Sequence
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
# `C`, `(c)`, `Option C` or `C) 17`
_LABEL = re.compile(r"(?:(?i:option|choice|answer)[ _]?)?\(?(\w)(?:[.:]| ?\).*|[.:]\s.*)?", re.S)


def read_options(value: Any) -> Options:
    """Read a list, an object by label, ARC's labels and texts, or a text such as `A) 9 B) 15`."""
    items = unpacked(value)
    labels: Iterable[Any] = LETTERS
    if is_blank(items):
        return {}
    if isinstance(items, str):
        items = _split(items.strip())
    elif isinstance(items, dict) and "text" in items:
        labels, items = items.get("label") or LETTERS, items["text"]
    elif isinstance(items, dict) and all(len(str(label)) == 1 for label in items):
        labels, items = list(items), list(items.values())
    elif all(isinstance(item, dict) and "text" in item for item in listed(items)):
        labels = [item.get("label") or letter for item, letter in zip(items, LETTERS, strict=False)]
        items = [item["text"] for item in items]
    is_flat = isinstance(items, list) and not any(isinstance(each, dict | list) for each in items)
    if not is_flat or len(items) > len(LETTERS):
        raise CellError(
            f"the options {value!r:.60} cannot be told apart. Give a list of up to 26 texts."
        )
    texts = [as_text(item).strip() for item in items]
    marks = [_MARK.match(text) for text in texts]
    if "".join(mark[1] for mark in marks if mark).upper() == LETTERS[: len(texts)]:
        texts = [_MARK.sub("", text, count=1) for text in texts]
    return {str(label).upper(): text for label, text in zip(labels, texts, strict=False)}


def _split(text: str) -> list[str] | None:
    before, *pieces = _MARK.split(text)
    if not before and len(pieces) > 2 and LETTERS.startswith("".join(pieces[::2]).upper()):
        return pieces[1::2]
    for separator in "\n", " | ", ";", "|", ", ":
        items = text.split(separator)
        is_whole = all(
            len(re.findall(r"[(\[{]", i)) == len(re.findall(r"[)\]}]", i)) for i in items
        )
        if len(items) > 1 and (separator == "\n" or is_whole):
            return items
    return None


def shuffled(right: str, wrong: Iterable[Any], question: str) -> Options:
    """Mix the right answer among the wrong, the same way for a question on every machine."""

    def rank(text: str) -> bytes:
        return hashlib.sha256(ascii((question, text)).encode()).digest()

    texts = {as_text(item).strip() for cell in wrong for item in listed(unpacked(cell))} - {""}
    return read_options(sorted(texts | {right}, key=rank) if right and texts else None)


def listing(options: Options, question: str) -> str:
    """Return the lines that go under the question, or none if it lists these options already."""

    def squeezed(text: str) -> str:
        return re.sub(r"[):]", ".", re.sub(r"[\s$*(]", "", text))

    pairs = zip(LETTERS, options.values(), strict=False)
    lines = [f"{letter}. {text}" for letter, text in pairs if text]
    return "" if all(squeezed(line) in squeezed(question) for line in lines) else "\n".join(lines)


def letters_of(answer: str, options: Options, form: Form) -> str:
    """Return what `answer` means in this `form`, if anything: from 0, `0, 2` is `A, C`."""
    whole = _letter_of(answer, options, form)
    if whole:
        return whole
    if form == "label" and len(set(answer) & options.keys()) == len(answer):
        return "".join(_letter_of(label, options, form) for label in answer)
    letters = [_letter_of(item.strip(), options, form) for item in answer.strip("[]").split(",")]
    return ", ".join(letters) if all(letters) else ""


def _letter_of(answer: str, options: Options, form: Form) -> str:
    texts = list(options.values())
    if form == "text":
        # Options may differ only in case or in typesetting, so the closest likeness decides.
        likenesses = str, _plain, str.casefold
        found = [i for like in likenesses for i, t in enumerate(texts) if like(t) == like(answer)]
    elif form == "label":
        named = _LABEL.fullmatch(answer)
        label = named and named[1].upper()
        found = [i for i, own in enumerate(options) if label in (own, LETTERS[i])]
    else:
        first = 1 if form == "from_1" else 0
        found = [i for i in range(len(texts)) if answer.removesuffix(".0") == str(first + i)]
    return next((LETTERS[i] for i in found if texts[i]), "")


def find_forms(answered: Iterable[tuple[str, Options]], allowed: Sequence[Form]) -> list[Form]:
    """Return the forms to try on each answer, or raise if these rows leave that open."""
    readings = [{form: letters_of(*pair, form) for form in allowed} for pair in answered]
    readings = [letters for letters in readings if any(letters.values())]
    always = [form for form in allowed if all(letters[form] for letters in readings)]
    if "label" in always:
        return ["label"]
    if always and all(len({letters[form] for form in always}) == 1 for letters in readings):
        return always
    if not always and all(letters["label"] or letters.get("text") for letters in readings):
        return ["label", "text"]
    raise CellError(
        "it is unclear how the answers name an option. Set dataset.answer_form to "
        f"{' or '.join(always or allowed)}."
    )


def _plain(text: str) -> str:
    return normal_form(text.removesuffix(".0"))
