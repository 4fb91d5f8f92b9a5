"""The tags between which a model thinks."""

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


def standard(text: str, *own: Tags) -> str:
    """Write `own` tags and all known ones as `<think>` and `</think>`."""
    for tags in (*own, *KNOWN[1:]):
        text = text.replace(tags.close, THINK_CLOSE).replace(tags.open, THINK_OPEN)
    return text
