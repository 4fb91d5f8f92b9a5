"""A reference or a completion that is several turns, with calls of tools and their replies."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

Message = dict[str, Any]


class Transcript(str):
    """Its text is the model's last turn, so it serves wherever a plain reference does.

    Attributes:
        messages: The model's turns and the tools' replies, as chat templates take them.
    """

    messages: tuple[Message, ...]

    @staticmethod
    def of(chat: Sequence[Mapping[str, Any]]) -> "Transcript | None":
        """Return what follows the user's last turn, or None if that calls no tool.

        >>> call = {"function": {"name": "add", "arguments": '{"a": 2}'}}
        >>> Transcript.of([{"role": "assistant", "tool_calls": [call]}])
        '{"name": "add", "arguments": {"a": 2}}'
        """
        asked = [i + 1 for i, each in enumerate(chat) if each.get("role") in ("system", "user")]
        messages = tuple(map(_message, chat[max(asked, default=0) :]))
        turns = [message for message in messages if message["role"] == "assistant"]
        if not any("tool_calls" in turn for turn in turns):
            return None
        last = next(turn for turn in reversed(turns) if turn["content"] or "tool_calls" in turn)
        calls = [json.dumps(call["function"], default=str) for call in last.get("tool_calls", ())]
        transcript = Transcript(last["content"] if last["content"].strip() else "\n".join(calls))
        transcript.messages = messages
        return transcript


def as_stored(text: str | None) -> str | list[Message] | None:
    """Return a text as a JSON file holds it: a transcript is its messages."""
    return list(text.messages) if isinstance(text, Transcript) else text


def _message(stored: Mapping[str, Any]) -> Message:
    """Arrow gives every message the keys of all, as None, which a template would print."""
    message = {key: value for key, value in stored.items() if value is not None}
    content = message.get("content", "")
    if isinstance(content, list) and all(isinstance(part, Mapping) for part in content):
        content = "".join(part.get("text") or "" for part in content)
    calls = [_call(call) for call in message.pop("tool_calls", ())]
    message |= {"role": message.get("role"), "content": str(content)}
    return message | {"tool_calls": calls} if calls else message


def _call(stored: Mapping[str, Any]) -> Message:
    function = stored.get("function") or stored
    arguments = function.get("arguments") or {}
    if isinstance(arguments, str):  # OpenAI's API gives them as JSON text.
        with suppress(ValueError):
            arguments = json.loads(arguments)
    if isinstance(arguments, Mapping):
        arguments = {name: value for name, value in arguments.items() if value is not None}
    call = {"type": "function", "function": {"name": function.get("name"), "arguments": arguments}}
    return call | {"id": stored["id"]} if stored.get("id") else call
