"""A credit record, reduced to what is shown and made safe to show."""

import math
import re
from collections.abc import Mapping
from itertools import accumulate, pairwise
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ValidationError

from rredcot.errors import RredcotError, printable

CreditRecord = Mapping[str, Any]

_FALLBACKS = {
    "zero_advantage": "the rollout's advantage is zero",
    "negligible": "the values barely change",
    "not_finite": "a value is not finite",
    "no_answer": "the rollout has no final answer",
    "no_mathematics": "the thinking holds no number or formula",
    "no_thinking": "the rollout has no thinking",
    "tied_siblings": "its own reward decided whether its group was kept",
}


def visible(text: object) -> str:
    r"""Spell out what a browser or a terminal would hide or obey: ESC becomes `\x1b`."""
    # The CR of a CRLF goes, even where a segment ends between the two.
    plain = re.sub(r"\r(?=\n|$)", "", str(text))
    return printable(plain).encode(errors="backslashreplace").decode()  # For lone surrogates.


def six_digits(value: float | None) -> float | None:
    """Round a number, which halves the page's size. What is not finite becomes None."""
    return float(f"{value:.6g}") if value is not None and math.isfinite(value) else None


Text = Annotated[str, BeforeValidator(visible)]
Number = Annotated[float | None, AfterValidator(six_digits)]


class ShownTrace(BaseModel):
    """One rollout of T segments, with the keys of credit.jsonl that docs/formats.md describes.

    Three fields are derived. `tokens` is the completion's length. `uniform_because` puts the
    fallback into words. With tools, `parts` are the whole text again, as (kind of span, its text).
    """

    id: Text = ""
    step: int | None = None
    problem: Text = ""
    answer: Text = ""
    solution: Text = ""
    correct: bool | None = None
    reward: Number = None
    advantage: Number = None
    estimator: Text = ""
    prefix: Text = ""
    segments: list[Text]
    tail: Text = ""
    boundaries: list[int]
    spans: list[tuple[str, int, int]] = []
    values: dict[Text, list[Number]] = {}
    terms: dict[Text, list[Number]] = {}
    delta: list[Number]
    sigma: list[Number]
    token_advantages: list[Number]
    segment_advantages: list[Number]
    first_error: int | None = None
    error_span: tuple[int, int] | None = None
    tokens: int = 0
    uniform_because: Text = ""
    parts: list[tuple[str, str]] = []

    @classmethod
    def of(cls, record: CreditRecord) -> Self:
        given = {key: value for key, value in record.items() if value is not None}
        fallback = given.get("fallback", "")
        given["uniform_because"] = _FALLBACKS.get(fallback, fallback)
        given["tokens"] = len(given.get("completion_ids", ()))
        try:
            trace = cls(**given)
        except ValidationError as error:
            raise _malformed(record, error.errors()[0]["loc"][0]) from None
        for name in "boundaries", "values":  # These have T+1 entries, and the others T.
            trace._check_length(name, len(trace.segments) + 1)
        for name in "terms", "delta", "sigma", "token_advantages", "segment_advantages":
            trace._check_length(name, len(trace.segments))
        if trace.error_span:
            # A step too short to have a token of its own lies within the token at its start.
            start, end = trace.error_span
            trace.error_span = start, max(end, start + 1)
        if trace.prefix:  # It is shown apart, so tokens are counted from its end.
            (_, _, first), *spans = trace.spans or [("prefix", 0, trace.boundaries[0])]
            trace.spans = [(kind, start - first, end - first) for kind, start, end in spans]
            trace.boundaries = [each - first for each in trace.boundaries]
            trace.tokens -= first
            given["span_chars"] = given.get("span_chars", ())[1:]
        kinds = [kind for kind, _, _ in trace.spans]
        if "observation" in kinds:
            text = "".join(given["segments"]) + given.get("tail", "")
            cuts = pairwise(accumulate(given.get("span_chars", ()), initial=0))
            trace.parts = list(zip(kinds, (visible(text[a:b]) for a, b in cuts), strict=False))
        return trace

    def _check_length(self, name: str, length: int) -> None:
        value = getattr(self, name)
        series = value.values() if isinstance(value, dict) else [value]
        if any(len(each) != length for each in series):
            raise _malformed(vars(self), name)


def _malformed(record: CreditRecord, key: object) -> RredcotError:
    return RredcotError(
        f"In credit record '{record.get('id')}', '{key}' is missing, or has the wrong type or "
        "length. Use records written by task=credit or training."
    )
