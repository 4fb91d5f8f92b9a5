"""The tokens of a conversation with tools, turn by turn, as if the model had sampled it.

Rendering all of it at once would not do: many templates drop or add the thinking of earlier turns.
"""

from collections.abc import Sequence
from itertools import groupby, takewhile

from rredcot.errors import RredcotError
from rredcot.models.chat import Chat
from rredcot.models.transcript import Message

_QUESTION: Message = {"role": "user", "content": "?"}


def render(chat: Chat, messages: Sequence[Message]) -> tuple[list[int], list[int]]:
    """Return the ids that follow a prompt, and a mask that is 1 where the model wrote them."""
    ids: list[int] = []
    mask: list[int] = []
    called = "tool"
    for is_own, run in groupby(messages, key=lambda message: message["role"] == "assistant"):
        own, replied = list[int](), list[int]()
        if is_own:
            for message in run:
                own += _turn_ids(chat, message)
                for call in message.get("tool_calls", ()):
                    called = call["function"]["name"]
        else:
            own, replied = _after_call(chat, [{"name": called} | message for message in run])
        ids += own + replied
        mask += [1] * len(own) + [0] * len(replied)
    return ids, mask


def reply_ids(chat: Chat, replies: Sequence[Message]) -> list[int]:
    """Return what stands between two turns of the model: the replies, and the next turn's start."""
    return _after_call(chat, replies)[1]


def _turn_ids(chat: Chat, message: Message) -> list[int]:
    """A prompt may end in more than a finished turn begins with, such as `<think>`."""
    prompt = chat.encode(chat.render([_QUESTION], add_generation_prompt=True))
    whole = chat.encode(chat.render([_QUESTION, message], add_generation_prompt=False).rstrip())
    shared = takewhile(lambda pair: pair[0] == pair[1], zip(prompt, whole, strict=False))
    return whole[len(list(shared)) :]


def _after_call(chat: Chat, replies: Sequence[Message]) -> tuple[list[int], list[int]]:
    """Return what the model writes of it, and the rest. Some end a turn by the tool's header."""
    name = replies[0]["name"]
    call = {"type": "function", "function": {"name": name, "arguments": {"marker": "end-of-call"}}}
    start: list[Message] = [_QUESTION, {"role": "assistant", "content": "", "tool_calls": [call]}]
    _, marker, ending = chat.render(start, add_generation_prompt=False).partition("end-of-call")
    whole = chat.render([*start, *replies], add_generation_prompt=True)
    _, found, after = whole.partition(marker + ending.rstrip()) if marker else ("", "", "")
    if not found:
        raise RredcotError(
            "The chat template cannot show calls of tools and their replies. Use a model that was "
            "trained with tools, or give another template in model.chat_template."
        )
    ids = chat.encode(after)
    return (ids[:1], ids[1:]) if ids and ids[0] in chat.eos_ids else ([], ids)
