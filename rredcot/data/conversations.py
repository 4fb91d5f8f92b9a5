"""Lists of chat messages, as OpenAI, TRL, verl and ShareGPT write them."""

from typing import Any

from rredcot.data.cells import CellError, listed, parsed, unpacked
from rredcot.models.prompt import as_text
from rredcot.models.thinking import THINK_CLOSE, THINK_OPEN
from rredcot.models.transcript import Message, Transcript

# The names that files give to each role.
_ROLES = {
    "system": "system developer",
    "user": "user human prompter",
    "assistant": "assistant gpt chatgpt model bot ai",
    "tool": "tool observation function function_response",
    "call": "function_call tool_call",
}
_ROLE_OF = {name: role for role, names in _ROLES.items() for name in names.split()}
_TEXT_KEYS = "content", "value", "text", "parts"


def is_chat(value: Any) -> bool:
    """Say whether `value` is a list of messages, or a text that spells one."""
    match unpacked(value):
        case [_, *_] as items:
            return all(isinstance(item, dict) and item.keys() & {"role", "from"} for item in items)
    return False


def prompt_turns(chat: Any) -> list[Message]:
    """Return the turns up to the user's last, without an empty system turn."""
    turns = []
    for message in _split(chat)[0]:
        if "tool_calls" in message:
            raise CellError("the prompt holds tool calls, and only text is read. Remove such rows.")
        if message["role"] != "system" or message["content"].strip():
            turns.append({"role": message["role"], "content": message["content"]})
    return turns


def reply(chat: Any) -> str | None:
    """Return the assistant's last turn after the user's last, or all of them if they call tools."""
    replies = _split(chat)[1]
    said = [message for message in replies if message["role"] == "assistant"]
    if not said:
        return None
    text = said[-1]["content"]
    reasoning = _first(said[-1], "reasoning_content", "reasoning", "thinking")
    if reasoning:
        text = f"{THINK_OPEN}\n{reasoning}\n{THINK_CLOSE}\n\n{text}"
    return Transcript.of(replies) or text


def _split(chat: Any) -> tuple[list[Message], list[Message]]:
    """Return the messages up to the user's last, and those after it."""
    messages = list(map(_standard, unpacked(chat)))
    end = max((n for n, each in enumerate(messages, 1) if each["role"] == "user"), default=0)
    return messages[:end], messages[end:]


def _standard(stored: Message) -> Message:
    """Return a message in OpenAI's current form. Other fields, such as a call's id, stay."""
    name = _first(stored, "role", "from")
    role = _ROLE_OF.get(str(name).strip().lower())
    if not role:
        raise CellError(f"a message has the role {name!r:.40}. Use system, user or assistant.")
    content = _first(stored, *_TEXT_KEYS)
    calls = stored.get("tool_calls") or stored.get("function_call")
    if role == "call":
        role, content, calls = "assistant", None, content
    if not calls and not stored.keys() & _TEXT_KEYS:
        raise CellError(f"the message {stored!r:.60} has no text. Put it under 'content'.")
    other_spellings = "from", "value", "text", "parts", "tool_calls", "function_call"
    kept = (key for key in stored if key not in other_spellings and stored[key] is not None)
    message = {key: parsed(stored[key]) for key in kept}
    message.update(role=role, content="\n".join(map(_text, listed(content))))
    if calls:
        message["tool_calls"] = list(map(_call, listed(parsed(unpacked(calls)))))
    return message


def _call(call: Any) -> Any:
    match call:
        case {"function": {"name": str()}} | {"name": str()}:
            return call
    raise CellError(f"the tool call {call!r:.60} cannot be read. Give it a `name` and `arguments`.")


def _text(part: Any) -> str:
    """Return the text of one part of a message's content."""
    if not isinstance(part, dict):
        return as_text(part)
    text, kind = _first(part, *_TEXT_KEYS), str(part.get("type") or "text")
    if isinstance(text, str) and "text" in kind:
        return text
    raise CellError(
        f"a message holds a part that is not text, which the model would never see: {part!r:.60}. "
        "Keep only the rows that are all text."
    )


def _first(fields: Message, *keys: str) -> Any:
    """Return the first of these fields. Arrow gives each message the keys of all, as None."""
    return next((fields[key] for key in keys if fields.get(key) is not None), None)
