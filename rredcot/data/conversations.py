"""Lists of chat messages, as OpenAI, TRL, verl and ShareGPT write them."""

from collections.abc import Sequence
from typing import Any

from rredcot.data.cells import CellError, is_missing, parsed, unpacked
from rredcot.models.transcript import Transcript

Turn = dict[str, str]

_KEYS = [("role", "content"), ("from", "value"), ("role", "text"), ("role", "parts")]
_ROLES = {
    "system": ["system", "developer"],
    "user": ["user", "human", "prompter"],
    "assistant": ["assistant", "gpt", "chatgpt", "model", "bot", "ai"],
    "tool": ["tool", "observation"],
}
_ROLE_OF = {name: role for role, names in _ROLES.items() for name in names}


def messages_in(value: Any) -> list[dict[str, Any]] | None:
    """Return the messages, if `value` is a list of them or a text that spells one."""
    if isinstance(value, str):
        if not value.startswith("[") or not value[1:].lstrip().startswith("{"):
            return None
        value = unpacked(value)
    if not value or not isinstance(value, list):
        return None
    return (
        value if all(isinstance(m, dict) and ("role" in m or "from" in m) for m in value) else None
    )


def prompt_turns(messages: Sequence[dict[str, Any]]) -> list[Turn]:
    """Return the turns up to the user's last."""
    prompt = messages[: _prompt_length(messages)]
    if any(message.get("tool_calls") for message in prompt):
        raise CellError("the prompt holds tool calls, and only text is read. Remove such rows.")
    turns = [{"role": _role(message), "content": _text(message)} for message in prompt]
    return [turn for turn in turns if turn["role"] != "system" or turn["content"].strip()]


def reply(messages: Sequence[dict[str, Any]]) -> str | None:
    """Return the assistant's last turn after the user's last. One before that is an example."""
    said = [m for m in messages[_prompt_length(messages) :] if _role(m) == "assistant"]
    return _text(said[-1]) if said else None


def transcript_in(value: Any) -> Transcript | None:
    """Return the turns after the user's last, if `value` is a chat in which they call tools."""
    messages = messages_in(value) or []
    if not any(message.get("tool_calls") for message in messages):
        return None
    for calls in (message.get("tool_calls") or [] for message in messages):
        if not isinstance(calls, list) or not all(map(_names_a_tool, calls)):
            raise CellError(
                f"the tool_calls {calls!r:.60} cannot be read. Give a list, each with a "
                "`function` that has a `name` and `arguments`."
            )
    return Transcript.of([parsed(message) | {"role": _role(message)} for message in messages])


def _names_a_tool(call: Any) -> bool:
    function = call.get("function") or call if isinstance(call, dict) else None
    return isinstance(function, dict) and isinstance(function.get("name"), str)


def _prompt_length(messages: Sequence[dict[str, Any]]) -> int:
    return max((i + 1 for i, message in enumerate(messages) if _role(message) == "user"), default=0)


def _role(message: dict[str, Any]) -> str:
    name = str(message.get("role") or message.get("from")).strip().lower()
    if name not in _ROLE_OF:
        raise CellError(f"a message has the role {name!r:.40}. Use system, user or assistant.")
    return _ROLE_OF[name]


def _text(message: dict[str, Any]) -> str:
    key = next((text for role, text in _KEYS if role in message and text in message), None)
    if key is None and not message.get("tool_calls"):
        raise CellError(f"the message {message!r:.60} has no text. Put it under 'content'.")
    content = message.get(key or "")
    return "\n".join(map(_part, content)) if isinstance(content, list) else _part(content)


def _part(part: Any) -> str:
    if not isinstance(part, dict):
        return "" if is_missing(part) else str(part)
    kind = part.get("type") or "text"
    if "text" in str(kind) and isinstance(part.get("text"), str):
        return part["text"]
    what = kind if kind != "text" else ", ".join(part)
    raise CellError(
        f"a message holds a part that is not text ({what!s:.40}), which the model would never "
        "see. Keep only the rows that are all text."
    )
