"""Building the objects that `_target_` keys name, with errors in the user's own keys."""

import inspect
import re
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import partial
from pkgutil import resolve_name
from typing import Any

from pydantic import ValidationError

from rredcot.environments.environment import Environment
from rredcot.errors import RredcotError, did_you_mean
from rredcot.grading.rewards import Sum
from rredcot.grading.verifier import BaseVerifier


def build(node: Any, key: str) -> Any:
    """Return `node` with each mapping that has a `_target_` replaced by what it names.

    A class is called with the other keys. A function is not called, but has them bound.
    """
    if isinstance(node, list):
        return [build(item, key) for item in node]
    if not isinstance(node, dict):
        return node
    values = {name: build(value, _join(key, name)) for name, value in node.items()}
    if "_target_" not in values:
        return values
    target = _find(values.pop("_target_"), key)
    if values.pop("_partial_", False) or not inspect.isclass(target):
        return partial(target, **values)
    return construct(target, values, key)


def build_reward(node: Any, key: str, verifier: BaseVerifier) -> Any:
    """As `build`, but a function that makes a reward, as TRL's `get_…` do, is called.

    A reward that takes `verifier: BaseVerifier` is given the run's.
    """
    if not isinstance(node, dict) or "_target_" not in node:
        return build(node, key)
    target = _find(node["_target_"], key)
    if target is Sum:
        node = {name: build_reward(part, _join(key, name), verifier) for name, part in node.items()}
    elif _takes_verifier(target):
        node = {"verifier": verifier} | node
    reward = build(node, key)
    if isinstance(reward, partial) and _returns_callable(reward.func):
        return construct(reward.func, reward.keywords, key)
    return reward


def build_environment(node: Any, timeout: Any, max_rounds: Any) -> Environment | None:
    """`_target_` names a function, a list of functions or a class, or is a list of such names."""
    if node is None:
        return None
    if not isinstance(node, dict) or "_target_" not in node:
        raise RredcotError("environment.* is set, but environment=none. Add environment=custom.")
    arguments = {key: build(value, f"environment.{key}") for key, value in node.items()}
    named = arguments.pop("_target_")
    found = [_find(str(name), "environment") for name in _as_list(named)]
    targets = [target for each in found for target in _as_list(each)]
    functions = tuple(target for target in targets if inspect.isroutine(target))
    kinds = [target for target in targets if inspect.isclass(target)]
    if len(functions) + len(kinds[:1]) != len(targets):
        raise RredcotError(
            f"environment._target_={named} is no environment. Name a function, a list of "
            "functions, or one class whose methods are the tools."
        )
    if kinds:
        _check_names(kinds[0], arguments, "environment")
        try:
            inspect.signature(kinds[0]).bind(**arguments)
        except TypeError as error:
            raise RredcotError(f"environment: {error}. Set it as environment.NAME=….") from None
    elif arguments:
        raise RredcotError(
            f"environment.{next(iter(arguments))} is set, but a function gets its arguments from "
            "the model. Remove the key, or make the tool a method of a class that takes it."
        )
    return Environment(functions, next(iter(kinds), None), arguments, timeout, max_rounds)


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _takes_verifier(target: Any) -> bool:
    """The name alone is not enough: a reward may read a column that is called `verifier`."""
    parameter = inspect.signature(target).parameters.get("verifier") if callable(target) else None
    return parameter is not None and BaseVerifier.__name__ in str(parameter.annotation)


def _returns_callable(function: Any) -> bool:
    returned = getattr(function, "__annotations__", {}).get("return")
    text = returned if isinstance(returned, str) else inspect.formatannotation(returned)
    return bool(re.match(r"(\w+\.)*Callable\b", text))


def construct(target: Callable[..., Any], values: dict[str, Any], key: str) -> Any:
    _check_names(target, values, key)
    try:
        return target(**values)
    except ValidationError as invalid:
        raise RredcotError(_explain(invalid.errors()[0], key)) from None
    except (TypeError, ValueError) as error:
        raise RredcotError(f"{key}: {error}") from None


def _find(path: str, key: str) -> Any:
    try:
        return resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise RredcotError(
            f"{key}._target_={path} cannot be imported ({error}). Give package.module.name, "
            "of code that is installed, in the working folder or on PYTHONPATH."
        ) from None


def _check_names(target: Any, values: dict[str, Any], key: str) -> None:
    parameters = inspect.signature(target).parameters
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return
    for name, value in values.items():
        if name not in parameters:
            unknown = _join(key, name)
            no_keys = f"This choice has no keys. If an experiment sets it, add '~{unknown}'."
            hint = did_you_mean(name, parameters) if parameters else no_keys
            raise RredcotError(f"There is no key {unknown}. {hint}")
        if isinstance(value, dict) and is_dataclass(inner := parameters[name].annotation):
            _check_names(inner, value, _join(key, name))


def _explain(error: Any, key: str) -> str:
    # Among the keys, pydantic also lists the members of a union that it tried.
    where = _join(key, *(str(part) for part in error["loc"] if "[" not in str(part)))
    if error["type"] == "missing":
        return f"{where} is missing. Set it."
    if error["type"] == "value_error":
        return f"{where}: {error['ctx']['error']}."
    return f"{where}={error['input']!r}: {error['msg']}."


def _join(*parts: str) -> str:
    return ".".join(filter(None, map(str, parts)))
