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

# Each is matched against `name=value`. The last two names are also those of ordinary settings.
_SECRET = re.compile(
    r"[\w-]*(?i:api[-_]?keys?|secret(_?key)?|passw(or)?d|credentials?|auth(orization)?)=."
    r"|[\w-]*(?i:token)=(?![\d.e-]+$)[\w$][^\s<>]{7}"  # No number, and no `<eos>`.
    r"|(key|[\w-]*([-_]key|Key|KEY))=(?![a-z_.]+$|\d+$)\S"  # No column's name.
)
_SECRET_IN_URL = re.compile(r"://[^/\s:]+:[^/\s]+@|://\S+[?&][\w-]*(key|token|sig)=", re.I)
_FROM_ENVIRONMENT = re.compile(r"(?<!\\)\$\{oc\.env:[^{}]*\}")


def is_secret(key: str, value: object) -> bool:
    """Whether a setting holds a credential, or a reference to one, going by its name and value.

    >>> is_secret("reward.api_key", "abc"), is_secret("reward.key", "sk-4f9a")
    (True, True)
    >>> is_secret("reward.key", "solution"), is_secret("reward.penalty_per_token", 0.001)
    (False, False)
    """
    if type(value) not in (str, int) or value == "???":
        return False
    name = key.rpartition(".")[2]
    return bool(_SECRET.match(f"{name}={value}") or _SECRET_IN_URL.search(str(value)))


def moved_to_environment(key: str, value: Any) -> Any:
    """Put a secret that was typed out into a variable, and return the reference to that."""
    if not is_secret(key, value) or "${" in str(value):
        return value
    variable = "RREDCOT_" + re.sub(r"\W", "_", key).upper()
    os.environ[variable] = str(value)
    never_print(str(value))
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
    value = moved_to_environment(key, node)
    if not isinstance(value, str) or "${oc.decode:" in value:  # That one gives a number.
        return value
    if value != node or is_users or is_secret(key, value) or key.endswith("url"):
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
    # Any other may be a folder, which messages must be able to name.
    variable = reference.removeprefix("${oc.env:").rstrip("}").partition(",")[0]
    if value and (is_secret(key, reference) or is_secret(variable, value) or key.endswith("url")):
        never_print(value)
    return value
