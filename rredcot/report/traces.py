"""A credit record, reduced to what is shown and made safe to show."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import accumulate, pairwise
from numbers import Integral
from typing import Any, Self

from rredcot.errors import RredcotError

CreditRecord = Mapping[str, Any]
Series = list[float | None]

# Control characters but tab and newline, overrides of the text's direction, lone surrogates.
_INVISIBLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")

_FALLBACKS = {
    "zero_advantage": "the rollout's advantage is zero",
    "negligible": "the values barely change",
    "not_finite": "a value is not finite",
    "no_answer": "the rollout has no final answer",
    "no_mathematics": "the thinking holds no number or formula",
    "no_thinking": "the rollout has no thinking",
}


@dataclass(frozen=True)
class ShownTrace:
    """One rollout of T segments. `boundaries` and each of `values` have T+1 entries.

    With tools, `parts` are the whole text again, as (kind of span, its text). Else there are none.
    """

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
    parts: list[tuple[str, str]]
    boundaries: list[int]
    values: dict[str, Series]
    terms: dict[str, Series]
    delta: Series
    sigma: Series
    token_advantages: Series
    segment_advantages: Series
    tokens: int  # Of the whole completion.
    first_error: int | None  # The labelled step, from 0, or -1 for a sound trace.
    error_span: tuple[int, int] | None

    @classmethod
    def of(cls, record: CreditRecord) -> Self:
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
        *segments, tail = _visible_pieces(
            [*sized("segments", record.get("segments"), count), record.get("tail")]
        )
        first_error, error_span = _label(record)
        return cls(
            id=name,
            step=record.get("step"),
            problem=visible(record.get("problem")),
            answer=visible(record.get("answer")),
            solution=visible(record.get("solution")),
            correct=record.get("correct"),
            reward=six_digits(record.get("reward")),
            advantage=six_digits(record.get("advantage")),
            estimator=visible(record.get("estimator")),
            uniform_because=_FALLBACKS.get(fallback, fallback),
            tail=tail,
            segments=segments,
            parts=_parts(record),
            boundaries=sized("boundaries", record.get("boundaries"), count + 1),
            values=by_term("values", count + 1),
            terms=by_term("terms", count),
            delta=series("delta"),
            sigma=series("sigma"),
            token_advantages=series("token_advantages"),
            segment_advantages=series("segment_advantages"),
            tokens=len(record.get("completion_ids") or ()),
            first_error=first_error,
            error_span=error_span,
        )


def visible(text: object) -> str:
    r"""Spell out what a browser or a terminal would hide or obey: ESC becomes `\x1b`."""
    plain = "" if text is None else str(text).replace("\r\n", "\n")
    return _INVISIBLE.sub(lambda match: ascii(match[0])[1:-1], plain)


def _visible_pieces(pieces: list[str | None]) -> list[str]:
    """Return `visible` pieces that join to the same text wherever it was cut, even in a CRLF."""
    shown, following = [], ""
    for piece in reversed(pieces):
        text = piece or ""
        shown.append(visible(text.removesuffix("\r") if following.startswith("\n") else text))
        following = text or following
    return shown[::-1]


def _parts(record: CreditRecord) -> list[tuple[str, str]]:
    """Return each span's kind and text, if the rollout has a tool's reply."""
    kinds = [str(span[0]) for span in record.get("spans") or ()]
    lengths = record.get("span_chars") or ()
    text = "".join(piece or "" for piece in [*record["segments"], record.get("tail")])
    if "observation" not in kinds or len(lengths) != len(kinds) or sum(lengths) != len(text):
        return []
    pieces = [text[start:end] for start, end in pairwise(accumulate(lengths, initial=0))]
    return list(zip(kinds, _visible_pieces([*pieces]), strict=True))


def _label(record: CreditRecord) -> tuple[int | None, tuple[int, int] | None]:
    """Return the labelled first error: its step, and its span in tokens."""
    step, span = record.get("first_error"), record.get("error_span")

    def refusal(key: str, wanted: str) -> RredcotError:
        return RredcotError(
            f"Credit record '{visible(record.get('id'))}' has {key}={record[key]!r}. "
            f"It must be {wanted}, or null."
        )

    if step is not None:
        if not isinstance(step, Integral) or int(step) < -1:
            raise refusal("first_error", "the index of a step, -1 for a sound trace")
        step = int(step)
    match span:
        case None:
            return step, None
        case [Integral() as start, Integral() as end] if 0 <= int(start) <= int(end):
            # A step too short to have a token of its own lies within the token at its start.
            return step, None if step == -1 else (int(start), max(int(end), int(start) + 1))
    raise refusal("error_span", "[start, end) in tokens")


def six_digits(value: float | None) -> float | None:
    """Round a number, which halves the page's size. What is not finite becomes None."""
    return float(f"{value:.6g}") if value is not None and math.isfinite(value) else None


def _numbers(values: Iterable[float | None]) -> Series:
    return [six_digits(value) for value in values]
