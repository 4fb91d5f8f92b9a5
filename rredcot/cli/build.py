"""Building the objects that `_target_` keys name, with errors in the user's own keys."""

import inspect
import re
from dataclasses import is_dataclass
from functools import partial
from pkgutil import resolve_name
from typing import Any

from pydantic import ValidationError

from rredcot.data.mixture import Mixture, Part
from rredcot.environments.environment import Environment
from rredcot.errors import RredcotError, did_you_mean
from rredcot.grading.rewards import Sum
from rredcot.grading.verifier import BaseVerifier
from rredcot.settings import Raw

MIXTURE = f"{Mixture.__module__}.{Mixture.__name__}"


def build(node: Any, key: str) -> Any:
    """Return `node` with each mapping that has a `_target_` replaced by what it names.

    A class is called with the other keys. A function is not called, but has them bound.
    """
    if isinstance(node, list):
        return [build(item, key) for item in node]
    if not isinstance(node, dict):
        return node
    values = {name: build(value, f"{key}.{name}") for name, value in node.items()}
    if "_target_" not in values:
        return values
    target = _find(values.pop("_target_"), key)
    if values.pop("_partial_", False) or not inspect.isclass(target):
        return partial(target, **values)
    return construct(target, values, f"{key}.")


def build_reward(node: Any, key: str, verifier: BaseVerifier) -> Any:
    """As `build`, but a function that makes a reward, as TRL's `get_…` do, is called.

    A reward that takes `verifier: BaseVerifier` is given the run's. The name alone is not enough,
    since a reward may read a column that is called `verifier`.
    """
    if not isinstance(node, dict) or "_target_" not in node:
        return build(node, key)
    target = _find(node["_target_"], key)
    if not callable(target):
        raise RredcotError(f"{key}._target_={node['_target_']} is no function or class.")
    signature = inspect.signature(target)
    if target is Sum:
        node = {name: build_reward(part, f"{key}.{name}", verifier) for name, part in node.items()}
    elif "BaseVerifier" in str(signature.parameters.get("verifier")):
        node = {"verifier": verifier} | node
    reward = build(node, key)
    # The annotation may be a type or a text, with or without arguments.
    if re.match(r"[^[]*\bCallable\b", str(signature.return_annotation)):
        return construct(target, reward.keywords, f"{key}.")
    return reward


def build_source(node: Any, key: str, verifier: BaseVerifier) -> Any:
    """Build a data set or a mixture. `validation` is the run's key, and no source's."""
    if not isinstance(node, dict):
        return node
    node = {name: value for name, value in node.items() if name != "validation"}
    if node.get("_target_") == MIXTURE:
        if not isinstance(node["parts"], dict):  # Only the dataset's have been given names.
            raise RredcotError(f"{key} cannot be a mixture. Make each part a benchmark.")
        parts = node["parts"].items()
        node["parts"] = [_part(name, part, f"{key}.parts.{name}", verifier) for name, part in parts]
    return build(node, key)


def _part(name: str, node: Raw, key: str, verifier: BaseVerifier) -> Part:
    keys = dict(node)
    own = {each: keys.pop(each) for each in ("weight", "reward", "validation") if each in keys}
    own["reward"] = build_reward(own.get("reward"), f"{key}.reward", verifier)
    return construct(Part, own | {"name": name, "source": build(keys, key)}, f"{key}.")


def build_environment(node: Raw, timeout: Any, max_rounds: Any) -> Environment:
    """`_target_` names a function, a list of functions or a class, or is a list of such names."""
    arguments = {key: build(value, f"environment.{key}") for key, value in node.items()}
    named = arguments.pop("_target_")
    found = [each for name in _as_list(named) for each in _as_list(_find(name, "environment"))]
    functions = tuple(filter(inspect.isroutine, found))
    kind = next(filter(inspect.isclass, found), None)
    if len(functions) + bool(kind) != len(found):
        raise RredcotError(
            f"environment._target_={named} is no environment. Name a function, a list of "
            "functions, or one class whose methods are the tools."
        )
    if kind:
        _check_keys(kind, arguments, "environment.")
    elif arguments:
        raise RredcotError(
            f"environment.{next(iter(arguments))} is set, but a function gets its arguments from "
            "the model. Remove the key, or make the tool a method of a class that takes it."
        )
    return Environment(functions, kind, arguments, timeout, max_rounds)


def _as_list(value: Any) -> list | tuple:
    return value if isinstance(value, list | tuple) else [value]


def construct(target: Any, values: Raw, prefix: str = "") -> Any:
    """Return `target(**values)`. In an error, the `prefix` makes each name the user's whole key."""
    _check_keys(target, values, prefix)
    try:
        return target(**values)
    except ValidationError as invalid:
        error = invalid.errors()[0]
        # Among the keys, pydantic also lists the members of a union that it tried.
        names = [name for name in map(str, error["loc"]) if not re.search(r"\[|constrained-", name)]
        key = prefix + ".".join(names)
        if error["type"] == "value_error":
            raise RredcotError(f"{key.rstrip('.')}: {error['ctx']['error']}.") from None
        raise RredcotError(f"{key}={error['input']!r}: {error['msg']}.") from None
    except (TypeError, ValueError) as error:
        raise RredcotError(f"{prefix.rstrip('.')}: {error}") from None


def _check_keys(target: Any, values: Raw, prefix: str) -> None:
    """Raise if a key is one that `target` does not take, or if one that it needs is missing."""
    signature = inspect.signature(target)
    known = signature.parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in known.values())
    for name, value in values.items():
        if name not in known and not takes_any:
            no_keys = f"This choice has no keys. If an experiment sets it, add '~{prefix}{name}'."
            hint = did_you_mean(name, known) if known else no_keys
            raise RredcotError(f"There is no key {prefix}{name}. {hint}")
        if name in known and isinstance(value, dict) and is_dataclass(known[name].annotation):
            _check_keys(known[name].annotation, value, f"{prefix}{name}.")
    try:
        signature.bind(**values)
    except TypeError as error:
        raise RredcotError(f"The config is {error}. Set it as {prefix}NAME=….") from None


def _find(path: Any, key: str) -> Any:
    try:
        return resolve_name(str(path))
    except (ImportError, AttributeError, ValueError) as error:
        raise RredcotError(
            f"{key}._target_={path} cannot be imported ({error}). Give package.module.name, "
            "of code that is installed, in the working folder or on PYTHONPATH."
        ) from None
