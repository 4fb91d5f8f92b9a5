"""A credit record, reduced to what is shown and made safe to show."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

from rredcot.errors import RredcotError

Record = Mapping[str, Any]
Series = list[float | None]

# Control characters but tab and newline, overrides of the text's direction, lone surrogates.
_INVISIBLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")

_FALLBACKS = {
    "zero_advantage": "the rollout's advantage is zero",
    "negligible": "the values barely change",
    "not_finite": "a value is not finite",
    "no_answer": "the rollout has no final answer",
    "no_thinking": "the rollout has no thinking",
}


@dataclass(frozen=True)
class Trace:
    """One rollout of T segments. `boundaries` and each of `values` have T+1 entries."""

    id: str
    step: int | None
    problem: str
    answer: str
    solution: str
    correct: bool | None
    reward: float | None
    advantage: float | None
    estimator: str
    uniform_because: str
    tail: str
    segments: list[str]
    boundaries: list[int]
    values: dict[str, Series]
    terms: dict[str, Series]
    delta: Series
    sigma: Series
    token_advantages: Series
    segment_advantages: Series

    @classmethod
    def of(cls, record: Record) -> Self:
        name = visible(record.get("id"))
        count = len(record.get("segments") or ())

        def sized(key: str, items: list[Any] | None, length: int) -> list[Any]:
            if items is None or len(items) != length:
                found = "missing" if items is None else f"of length {len(items)}"
                raise RredcotError(
                    f"Credit record '{name}' has {count} segments, so '{key}' must have length "
                    f"{length}, but it is {found}. Use records written by task=credit or training."
                )
            return items

        def series(key: str) -> Series:
            return _numbers(sized(key, record.get(key), count))

        def by_term(key: str, length: int) -> dict[str, Series]:
            return {
                visible(term): _numbers(sized(f"{key}.{term}", items, length))
                for term, items in (record.get(key) or {}).items()
            }

        fallback = visible(record.get("fallback"))
        return cls(
            id=name,
            step=record.get("step"),
            problem=visible(record.get("problem")),
            answer=visible(record.get("answer")),
            solution=visible(record.get("solution")),
            correct=record.get("correct"),
            reward=number(record.get("reward")),
            advantage=number(record.get("advantage")),
            estimator=visible(record.get("estimator")),
            uniform_because=_FALLBACKS.get(fallback, fallback),
            tail=visible(record.get("tail")),
            segments=[visible(text) for text in sized("segments", record.get("segments"), count)],
            boundaries=sized("boundaries", record.get("boundaries"), count + 1),
            values=by_term("values", count + 1),
            terms=by_term("terms", count),
            delta=series("delta"),
            sigma=series("sigma"),
            token_advantages=series("token_advantages"),
            segment_advantages=series("segment_advantages"),
        )


def visible(text: object) -> str:
    r"""Spell out what a browser or a terminal would hide or obey: ESC becomes `\x1b`."""
    plain = "" if text is None else str(text).replace("\r\n", "\n")
    return _INVISIBLE.sub(lambda match: ascii(match[0])[1:-1], plain)


def number(value: float | None) -> float | None:
    """Keep six digits, which halves the page; None stands for all that is not finite."""
    return float(f"{value:.6g}") if value is not None and math.isfinite(value) else None


def _numbers(values: Iterable[float | None]) -> Series:
    return [number(value) for value in values]
