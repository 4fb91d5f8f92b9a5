"""Lists of chat messages, as OpenAI, TRL, verl and ShareGPT write them."""

from typing import Any

from rredcot.data.cells import CellError, listed, parsed, unpacked
from rredcot.models.prompt import as_text
from rredcot.models.thinking import THINK_CLOSE, THINK_OPEN
from rredcot.models.transcript import Message, Transcript

Turn = dict[str, str]

_ROLES = {
    **dict.fromkeys(["system", "developer"], "system"),
    **dict.fromkeys(["user", "human", "prompter"], "user"),
    **dict.fromkeys(["assistant", "gpt", "chatgpt", "model", "bot", "ai"], "assistant"),
    **dict.fromkeys(["tool", "observation", "function", "function_response"], "tool"),
    **dict.fromkeys(["function_call", "tool_call"], "call"),
}
_TEXT_KEYS = ["content", "value", "text", "parts"]
_RESPELT = ["from", "value", "text", "parts", "tool_calls", "function_call"]
_REASONING_KEYS = ["reasoning_content", "reasoning", "thinking"]


def messages_in(value: Any) -> list[Message] | None:
    """Return the messages, if `value` is a list of them or a text that spells one."""
    value = unpacked(value)
    if not value or not isinstance(value, list):
        return None
    is_chat = all(isinstance(each, dict) and each.keys() & {"role", "from"} for each in value)
    return value if is_chat else None


def prompt_turns(messages: list[Message]) -> list[Turn]:
    """Return the turns up to the user's last."""
    prompt = _split(messages)[0]
    if any("tool_calls" in message for message in prompt):
        raise CellError("the prompt holds tool calls, and only text is read. Remove such rows.")
    turns = [{"role": message["role"], "content": message["content"]} for message in prompt]
    return [turn for turn in turns if turn["role"] != "system" or turn["content"].strip()]


def reply(messages: list[Message]) -> str | None:
    """Return the assistant's last turn after the user's last, or all of them if they call tools."""
    replies = _split(messages)[1]
    said = [message for message in replies if message["role"] == "assistant"]
    if any("tool_calls" in message for message in said):
        return Transcript.of(replies)
    if not said:
        return None
    last = said[-1]
    reasoning = next(filter(None, map(last.get, _REASONING_KEYS)), None)
    if reasoning:
        return f"{THINK_OPEN}\n{reasoning}\n{THINK_CLOSE}\n\n{last['content']}"
    return last["content"]


def _split(messages: list[Message]) -> tuple[list[Message], list[Message]]:
    """Return the messages up to the user's last, and those after it, in OpenAI's current form."""
    chat = list(map(_standard, messages))
    end = max((i + 1 for i, message in enumerate(chat) if message["role"] == "user"), default=0)
    return chat[:end], chat[end:]


def _standard(stored: Message) -> Message:
    name = str(stored.get("role") or stored.get("from")).strip().lower()
    if name not in _ROLES:
        raise CellError(f"a message has the role {name!r:.40}. Use system, user or assistant.")
    role = _ROLES[name]
    content = next((stored[key] for key in _TEXT_KEYS if stored.get(key) is not None), None)
    calls = stored.get("tool_calls") or stored.get("function_call")
    if role == "call":
        role, content, calls = "assistant", None, content
    if not calls and not stored.keys() & _TEXT_KEYS:
        raise CellError(f"the message {stored!r:.60} has no text. Put it under 'content'.")
    kept = (key for key in stored if key not in _RESPELT and stored[key] is not None)
    message = {key: parsed(stored[key]) for key in kept}
    message |= {"role": role, "content": "\n".join(map(_text, listed(content)))}
    return message | {"tool_calls": _calls(calls)} if calls else message


def _calls(stored: Any) -> list[Any]:
    calls = listed(parsed(unpacked(stored)))
    for call in calls:
        function = (call.get("function") or call) if isinstance(call, dict) else None
        if not isinstance(function, dict) or not isinstance(function.get("name"), str):
            raise CellError(
                f"the tool_calls {stored!r:.60} cannot be read. Give a list, each with a "
                "`function` that has a `name` and `arguments`."
            )
    return calls


def _text(part: Any) -> str:
    if not isinstance(part, dict):
        return as_text(part)
    texts = [part[key] for key in _TEXT_KEYS if isinstance(part.get(key), str)]
    if texts and "text" in str(part.get("type") or "text"):
        return texts[0]
    raise CellError(
        f"a message holds a part that is not text ({part.get('type') or ', '.join(part)!s:.40}), "
        "which the model would never see. Keep only the rows that are all text."
    )
