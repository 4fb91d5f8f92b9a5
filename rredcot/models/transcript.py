"""A reference or a completion of several turns, with calls of tools and their replies."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import groupby, takewhile
from typing import TYPE_CHECKING, Any

from rredcot.errors import RredcotError

if TYPE_CHECKING:  # Grading reads transcripts, and should start without a tokenizer library.
    from rredcot.models.chat import Chat

Message = dict[str, Any]

_QUESTION = {"role": "user", "content": "?"}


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


def render(chat: "Chat", messages: Sequence[Message]) -> tuple[list[int], list[int]]:
    """Return the ids that follow a prompt, and a mask that is 1 where the model wrote them.

    Each turn is rendered by itself, as if the model had just sampled it. Rendering all at once
    would not do, because many templates drop or add the thinking of earlier turns.
    """
    ids: list[int] = []
    mask: list[int] = []
    called = "tool"  # A reply need not name its tool, but some templates show the name.
    for is_model, run in groupby(messages, key=lambda message: message["role"] == "assistant"):
        if is_model:
            written, replied = list[int](), list[int]()
            for message in run:
                written += _turn_ids(chat, message)
                for call in message.get("tool_calls", ()):
                    called = call["function"]["name"]
        else:
            written, replied = after_call(chat, [{"name": called} | message for message in run])
        ids += written + replied
        mask += [1] * len(written) + [0] * len(replied)
    return ids, mask


def after_call(chat: "Chat", replies: Sequence[Message]) -> tuple[list[int], list[int]]:
    """Return the ids from the end of a call to the model's next turn: its own, and the replies'.

    Its own are empty unless, like GLM, it ends a turn by writing the first token of the reply.
    """
    ids = chat.encode(_text_after_call(chat, replies))
    return (ids[:1], ids[1:]) if ids and ids[0] in chat.eos_ids else ([], ids)


def reply_template(chat: "Chat") -> str:
    """Return what the chat template writes for two replies, with `{name}` and `{reply}` in it.

    It is empty if the template cannot show replies.
    """
    replies = [{"role": "tool", "name": "{name}", "content": "{reply}"}] * 2
    try:
        own, _ = after_call(chat, replies)
    except RredcotError:
        return ""
    return _text_after_call(chat, replies).removeprefix("".join(chat.pieces(own)))


def _text_after_call(chat: "Chat", replies: Sequence[Message]) -> str:
    function = {"name": replies[0]["name"], "arguments": {"marker": "end-of-call"}}
    call = {"type": "function", "function": function}
    turns: list[Message] = [_QUESTION, {"role": "assistant", "content": "", "tool_calls": [call]}]
    _, marker, ending = chat.render(turns, add_generation_prompt=False).partition("end-of-call")
    whole = chat.render([*turns, *replies])
    _, found, after = whole.partition("end-of-call" + ending.rstrip())
    if not (marker and found):
        raise RredcotError(
            "The chat template cannot show calls of tools and their replies. Use a model that was "
            "trained with tools, or give another template in model.chat_template."
        )
    return after


def _turn_ids(chat: "Chat", message: Message) -> list[int]:
    """A prompt may end in more than a finished turn begins with, such as `<think>`."""
    prompt = chat.encode(chat.render([_QUESTION]))
    whole = chat.encode(chat.render([_QUESTION, message], add_generation_prompt=False).rstrip())
    shared = takewhile(lambda pair: pair[0] == pair[1], zip(prompt, whole, strict=False))
    return whole[len(list(shared)) :]


def _message(stored: Mapping[str, Any]) -> Message:
    """Return a stored message as chat templates take it."""
    message = _without_nulls(stored)
    content = message.get("content", "")
    if isinstance(content, list) and all(isinstance(part, Mapping) for part in content):
        content = "".join(part.get("text") or "" for part in content)
    calls = list(map(_call, message.pop("tool_calls", ())))
    message |= {"role": message.get("role"), "content": str(content)}
    return message | {"tool_calls": calls} if calls else message


def _call(stored: Mapping[str, Any]) -> Message:
    function = stored.get("function") or stored
    arguments = function.get("arguments") or {}
    if isinstance(arguments, str):  # OpenAI's API gives them as JSON text.
        with suppress(ValueError):
            arguments = json.loads(arguments)
    if isinstance(arguments, Mapping):
        arguments = _without_nulls(arguments)
    call = {"type": "function", "function": {"name": function.get("name"), "arguments": arguments}}
    return call | {"id": stored["id"]} if stored.get("id") else call


def _without_nulls(record: Mapping[str, Any]) -> Message:
    """Arrow gives every record the keys of all, as None, which a template would print."""
    return {key: value for key, value in record.items() if value is not None}
