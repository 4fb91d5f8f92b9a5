"""Keeping API keys out of all that a run stores, prints or uploads.

A secret stays in an environment variable, and the config holds only `${oc.env:NAME}`. That is
resolved last, for the parts that are built from the config.
"""

import os
import re
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import InterpolationResolutionError

from rredcot.errors import RredcotError, never_print

_SECRET_NAME = re.compile(
    r"(api_?key|(^|[-_])(key|token|auth)|secret|passw(or)?d|credentials?|authorization)$", re.I
)
_HARMLESS_NAME = re.compile(r"(answer|bos|eos|pad|stop|unk)_(key|token)$")
_LOGIN_IN_URL = re.compile(r"://[^/\s:]+:[^/\s]+@")
_FROM_ENVIRONMENT = re.compile(r"(?<!\\)\$\{oc\.env:[^{}]*\}")


def is_secret(key: str) -> bool:
    """Whether the last name of a dotted key says that it holds a credential.

    >>> is_secret("reward.api_key"), is_secret("judge.api_key_env"), is_secret("eval.max_tokens")
    (True, False, False)
    """
    name = key.rpartition(".")[2]
    return bool(_SECRET_NAME.search(name)) and not _HARMLESS_NAME.search(name)


def moved_to_environment(key: str, value: str) -> str:
    """Put a secret that was typed out into a variable, and return the reference to that."""
    is_typed_out = value != "???" and "${" not in value
    if not (value and is_typed_out and (is_secret(key) or _LOGIN_IN_URL.search(value))):
        return value
    variable = "RREDCOT_" + re.sub(r"\W", "_", key).upper()
    os.environ[variable] = value
    never_print(value)
    return f"${{oc.env:{variable}}}"


def hidden(node: Any, key: str = "", *, is_users: bool = False) -> Any:
    """Return an unresolved config whose secrets will still be references once it is resolved.

    What a user's own class or a URL reads from the environment may be secret under any name. Our
    other settings, such as `model.path`, are resolved, since they are the record of what ran.
    """
    if isinstance(node, dict):
        if "_target_" in node:
            is_users = not str(node["_target_"]).startswith("rredcot.")
        return {
            name: hidden(value, f"{key}.{name}".lstrip("."), is_users=is_users)
            for name, value in node.items()
        }
    if isinstance(node, list):
        return [hidden(item, f"{i}_{key}", is_users=is_users) for i, item in enumerate(node)]
    if not isinstance(node, str) or "${oc.decode:" in node:  # That one gives a number.
        return node
    value = moved_to_environment(key, node)
    if value != node or is_users or is_secret(key) or key.endswith("url"):
        return _FROM_ENVIRONMENT.sub(lambda reference: f"\\{reference[0]}", value)
    return value


def revealed(node: Any, key: str = "") -> Any:
    """Return a resolved config with the values that `hidden` has left in the environment."""
    if isinstance(node, dict):
        return {name: revealed(value, f"{key}.{name}".lstrip(".")) for name, value in node.items()}
    if isinstance(node, list):
        return [revealed(item, key) for item in node]
    if not isinstance(node, str):
        return node
    if _FROM_ENVIRONMENT.fullmatch(node):  # Its default may be null.
        return _read(node, key)
    return _FROM_ENVIRONMENT.sub(lambda reference: str(_read(reference[0], key)), node)


def _read(reference: str, key: str) -> Any:
    try:
        value = OmegaConf.create({"value": reference}).value
    except InterpolationResolutionError:
        raise RredcotError(
            f"{key} is {reference}, and that environment variable is not set. Set it, or add "
            f"{key}=… to the command."
        ) from None
    if is_secret(key) and value:
        never_print(value)
    return value
