"""The tags between which a model thinks."""

import re
from typing import NamedTuple

THINK_OPEN, THINK_CLOSE = "<think>", "</think>"


class Tags(NamedTuple):
    """`lead` is what the model writes just before `close`, and is no thinking either."""

    open: str = THINK_OPEN
    close: str = THINK_CLOSE
    lead: str = ""


KNOWN = (
    Tags(),
    Tags("[THINK]", "[/THINK]"),  # Mistral
    Tags("<|channel|>analysis", "<|channel|>final<|message|>", "<|end|><|start|>assistant"),
    Tags("<|channel>thought", "<channel|>"),  # Gemma 4
    Tags("<seed:think>", "</seed:think>"),
)


def tags_in(template: object) -> Tags:
    """Return the tags that a chat template mentions, or else `<think>`."""
    return next((tags for tags in KNOWN if tags.close in str(template)), Tags())


class Closing(NamedTuple):
    """A closing tag at `text[start:end]`, with its lead. It `is_final` if none opens after it."""

    start: int
    end: int
    is_final: bool


def last_close(text: str, *own: Tags) -> Closing | None:
    """Find where the thinking ends, for grading and credit alike: at the last closing tag.

    >>> last_close("a</think>b</think>c")
    Closing(start=10, end=18, is_final=True)
    """
    every = (*own, *KNOWN)
    tags = max(every, key=lambda tags: text.rfind(tags.close))
    before, tag, after = text.rpartition(tags.close)
    if not tag:
        return None
    is_final = not any(each.open in after for each in every)
    return Closing(len(before.removesuffix(tags.lead)), len(before + tag), is_final)


def standard(text: str, *own: Tags) -> str:
    """Write `own` tags and all known ones as `<think>` and `</think>`."""
    for tags in (*own, *KNOWN[1:]):
        text = text.replace(tags.close, THINK_CLOSE).replace(tags.open, THINK_OPEN)
    return text


def opening_of(text: str, tags: Tags) -> str:
    """Return the white space and the opening tag, if any, with which a text begins."""
    return re.findall(rf"^\s*(?:{re.escape(tags.open)}(?:<\|message\|>)?\s*)?", text)[0]
