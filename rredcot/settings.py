"""Frozen, type-checked dataclasses: what a YAML file's `_target_` points at."""

from collections.abc import Iterator
from typing import Annotated, Any, TypeVar, cast, dataclass_transform

from pydantic import ConfigDict, Field
from pydantic.dataclasses import dataclass

T = TypeVar("T")

# A config, a section of one or a stored record, as YAML and JSON hold it.
Raw = dict[str, Any]

Count = Annotated[int, Field(ge=1)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Share = Annotated[float, Field(gt=0, le=1)]
NonEmptyText = Annotated[str, Field(min_length=1)]

# Numbers become text because the command line reads `path=2024` as an integer.
_CHECKS = ConfigDict(extra="forbid", arbitrary_types_allowed=True, coerce_numbers_to_str=True)


@dataclass_transform(frozen_default=True, kw_only_default=True)
def settings(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass that refuses unknown keys and values of the wrong type."""
    return cast(type[T], dataclass(cls, frozen=True, kw_only=True, config=_CHECKS))


def dotted(config: Raw, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the leaves of a nested config: `{"a": {"b": 1}}` gives `("a.b", 1)`."""
    for key, value in config.items():
        if isinstance(value, dict):
            yield from dotted(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
