"""A row's references as text, from whatever its cells hold."""

from collections.abc import Mapping
from typing import Any

from rredcot.errors import RredcotError
from rredcot.models.transcript import Transcript


def as_answer(value: Any) -> str:
    """`5`, `["5"]` and an assistant's turn all give `5`. A list is one answer; none gives ``."""
    return ", ".join(as_texts(value, "answer"))


def as_texts(value: Any, role: str = "solution", speaker: str = "assistant") -> tuple[str, ...]:
    """Return the texts in a cell, without blank ones. Of a chat, that is `speaker`'s last turn.

    A solution that calls tools is kept whole, as a `Transcript`.
    """
    if isinstance(value, Transcript):
        return (value,)
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        if "role" in value:
            return as_texts([value], role, speaker)
        if "type" in value:  # One part of a turn's content.
            return as_texts(value.get("text"))
        raise RredcotError(f"The {role} is {value!r:.60}, not text. Give it a column of its own.")
    if not isinstance(value, list | tuple):
        return () if value is None or value != value or not str(value).strip() else (str(value),)
    if value and all(isinstance(turn, Mapping) and "role" in turn for turn in value):
        transcript = Transcript.of(value) if (role, speaker) == ("solution", "assistant") else None
        if transcript:
            return (transcript,)
        said = [turn.get("content") for turn in value if turn["role"] == speaker]
        return as_texts("".join(as_texts(said[-1:], role)))
    return tuple(text for item in value for text in as_texts(item, role, speaker))
