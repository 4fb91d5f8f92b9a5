"""Options in columns: how they are listed under the question, and which one the answer means."""

import hashlib
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from string import ascii_uppercase as LETTERS
from typing import Any, Literal, get_args

from rredcot.data.cells import CellError, is_blank, is_missing, listed, unpacked
from rredcot.grading.notation import normal_form
from rredcot.grading.options import listed_options

# How an answer names its option: `C`, `17`, or its number, counted from 0 or from 1.
Form = Literal["label", "text", "from_0", "from_1"]

_LABELLED = re.compile(r"\(?([A-Za-z])(?: ?\)|[.:](?=\s))\s*(.*)", re.S)
_LABEL = re.compile(r"(?:(?i:option|choice|answer)[ _]?)?\(?([A-Za-z]|\d+) ?[).:]?")
_NUMBER = re.compile(r"(\d{1,2})(?:\.0)?")


@dataclass(frozen=True)
class Options:
    """`labels` are the source's own, which may be digits. The prompt shows `letters`."""

    texts: list[str]
    labels: list[str]

    @property
    def letters(self) -> Sequence[str]:
        return self.labels if "".join(self.labels).isalpha() else LETTERS[: len(self.texts)]

    def __str__(self) -> str:
        pairs = zip(self.letters, self.texts, strict=True)
        return "\n".join(f"{letter}. {text}" for letter, text in pairs if text)

    def shown_in(self, question: str) -> bool:
        shown = listed_options(question)
        texts = shown.values.values() if shown else ()
        return list(map(_plain, texts)) == list(map(_plain, self.texts))

    def letter(self, answer: str, form: Form) -> str | None:
        """Return what `answer` means in this `form`: from 0, `2` is `C` and `0, 2` is `A, C`."""
        if (index := self._index(answer, form)) is not None:
            return self.letters[index]
        if form == "label" and len(set(answer) & set(self.letters)) == len(answer) > 1:
            return answer
        several = [self._index(part.strip(), form) for part in answer.strip("[]").split(",")]
        letters = [self.letters[index] for index in several if index is not None]
        return ", ".join(letters) if len(letters) == len(several) else None

    def _index(self, answer: str, form: Form) -> int | None:
        found: list[int] = []
        if form == "text":
            for form_of in str, _plain, lambda text: _plain(text).casefold():
                wanted = form_of(answer)
                found += [i for i, text in enumerate(self.texts) if form_of(text) == wanted]
        elif form == "label":
            if match := _LABEL.fullmatch(answer) or _LABELLED.fullmatch(answer):
                pairs = enumerate(zip(self.labels, self.letters, strict=True))
                found = [i for i, names in pairs if match[1].upper() in names]
        elif match := _NUMBER.fullmatch(answer):
            found = [int(match[1]) - (form == "from_1")]
        return next((i for i in found if 0 <= i < len(self.texts) and self.texts[i]), None)


def read_options(value: Any) -> Options | None:
    """Read a list, an object by label, ARC's labels and texts, or a text such as `A) 9 B) 15`."""
    if is_blank(value):
        return None
    value = unpacked(value)
    if isinstance(value, str):
        value = _split(value)
    if isinstance(value, list) and all(isinstance(v, dict) and "text" in v for v in value):
        labels = [v.get("label") for v in value]
        value = {"text": [v["text"] for v in value], "label": labels if all(labels) else None}
    if isinstance(value, dict) and isinstance(value.get("text"), list):
        return _options(value["text"], value.get("label"))
    if isinstance(value, dict) and all(re.fullmatch(r"[A-Za-z]|\d+", str(key)) for key in value):
        return _options(list(value.values()), list(value))
    if isinstance(value, list):
        return _options(value, None)
    raise _unreadable(value)


def shuffled(right: str, wrong: Iterable[Any], question: str) -> tuple[Options | None, str]:
    """Mix the right answer among the wrong, the same way for a question on every machine."""
    flat = [item for value in wrong for item in listed(unpacked(value))]
    texts = {text for item in flat if not is_missing(item) and (text := str(item).strip())}
    if not right or not texts:
        return None, right

    def rank(text: str) -> bytes:
        return hashlib.sha256(ascii((question, text)).encode()).digest()

    order = sorted(texts | {right}, key=rank)
    return _options(order, LETTERS[: len(order)]), LETTERS[order.index(right)]


def find_forms(
    answered: Iterable[tuple[Options | None, str]], allowed: Sequence[Form]
) -> list[Form]:
    """Return the forms to try on each answer, or raise if these rows leave that open."""
    rows = []
    for options, answer in answered:
        letters = {form: options and options.letter(answer, form) for form in allowed}
        fits = {form: letter for form, letter in letters.items() if letter}
        if fits:
            rows.append((answer, fits))
    always = [form for form in allowed if all(form in fits for _, fits in rows)]
    if "label" in always:
        return ["label"]
    if not always and all({"label", "text"} & fits.keys() for _, fits in rows):
        return ["label", "text"]
    disputed = [(a, fits) for a, fits in rows if len({fits[form] for form in always}) > 1]
    if always and not disputed:
        return always[:1]
    if disputed:
        answer, fits = disputed[0]
        doubt = f"'{answer}' could mean " + " or ".join(f"{fits[f]} ({f})" for f in always)
    else:
        doubt = "no one reading fits " + ", ".join(f"{answer!r:.20}" for answer, _ in rows[:4])
    raise CellError(
        f"it is unclear how the answers name an option: {doubt}. Set dataset.answer_form to one "
        f"of {', '.join(get_args(Form))}."
    )


def _options(items: list[Any], labels: Sequence[Any] | None) -> Options | None:
    if any(isinstance(item, dict | list | bytes) for item in items):
        raise _unreadable(items)
    if len(items) > len(LETTERS):
        raise CellError(f"{len(items)} options are more than A to Z. Write them into the problem.")
    texts = ["" if is_missing(item) else str(item).strip() for item in items]
    while texts and not texts[-1]:
        texts.pop()
    names = [str(label).upper() for label in labels or LETTERS][: len(texts)]
    if len(names) < len(texts):
        raise _unreadable(items)
    own = [match for text in texts if (match := _LABELLED.fullmatch(text))]
    if [match[1].upper() for match in own] == names:
        texts = [match[2] for match in own]
    return Options(texts, names) if texts else None


def _split(text: str) -> list[str]:
    for letters in LETTERS, LETTERS.lower():
        for mark in r" ?\)", r"[.:]\s", r"[.:]":
            marks: list[re.Match[str]] = []
            for letter in letters:
                pattern = re.compile(rf"(?:^\s*|[,;|]?\s+|[,;|])\(?{letter}{mark}")
                if not (match := pattern.search(text, marks[-1].end() if marks else 0)):
                    break
                marks.append(match)
            if len(marks) > 1 and marks[0].start() == 0:
                ends = [match.start() for match in marks[1:]] + [len(text)]
                return [text[match.end() : end] for match, end in zip(marks, ends, strict=True)]
    for separator in "\n", " | ", ";", "|", ", ":
        items = text.strip().split(separator)
        whole = all(sum(map(i.count, "([{")) == sum(map(i.count, ")]}")) for i in items)
        if len(items) > 1 and all(map(str.strip, items)) and (whole or separator == "\n"):
            return items
    raise _unreadable(text)


def _plain(text: str) -> str:
    return normal_form(text.removesuffix(".0"))


def _unreadable(value: Any) -> CellError:
    return CellError(
        f"the options {value!r:.60} cannot be told apart. Give a list of texts, or 'A) … B) …'."
    )
