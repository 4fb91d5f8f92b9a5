"""A credit record, reduced to what is shown and made safe to show."""

import math
import re
from collections.abc import Mapping
from itertools import accumulate, pairwise
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ValidationError

from rredcot.credit.trace import CALL_OPENING
from rredcot.errors import RredcotError, printable

CreditRecord = Mapping[str, Any]

_FALLBACKS = {
    "zero_advantage": "the rollout's advantage is zero",
    "masked": "the rollout is left out of the loss",
    "negligible": "δ is too small to tell from noise",
    "not_finite": "a score is not finite",
    "no_estimator": "the run uses estimator=none",
    "no_reference": "the problem has no reference",
    "no_reward": "the rollout has no reward",
    "too_long": "scoring would exceed the model's context",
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


class Part(NamedTuple):
    """A span of an episode, with its mean token advantage. A last call may be `unanswered`."""

    kind: str
    text: str
    turn: int
    advantage: float | None


class ShownTrace(BaseModel):
    """One rollout of T segments, with the keys of credit.jsonl that docs/formats.md describes.

    Four fields are derived. `tokens` is the completion's length, and `method` the name of its
    estimator and rule. `uniform_because` puts the fallback into words. With tools, `parts` are
    the whole text again.
    """

    id: Text = ""
    step: int | None = None
    problem: Text = ""
    answer: Text = ""
    solution: Text = ""
    correct: bool | None = None
    truncated: bool = False
    reward: Number = None
    advantage: Number = None
    estimator: Text = ""
    rule: Text = ""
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
    expected_rewards: list[Number] = []
    first_error: int | None = None
    error_span: tuple[int, int] | None = None
    tokens: int = 0
    method: Text = ""
    uniform_because: Text = ""
    parts: list[Part] = []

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
        if trace.expected_rewards:
            trace._check_length("expected_rewards", len(trace.segments))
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
        trace.tokens = max(trace.tokens, trace.boundaries[-1])
        if "reply_template" in given or any(kind == "observation" for kind, _, _ in trace.spans):
            trace._split_into_parts(given)
        trace._name_method()
        return trace

    def segments_at(self, start: int, end: int) -> np.ndarray:
        """Return the segment of each of these tokens. The tail counts as one more segment."""
        return np.searchsorted(self.boundaries[1:], np.arange(start, end), side="right")

    def _name_method(self) -> None:
        """Set `rule` and `method`. A method that has no name goes by its estimator's."""
        self.rule = re.sub(r"(?<=[a-z\d])(?=[A-Z])", "_", self.rule).lower()  # As in `sigma=`.
        if self.spans and not self.rule:
            # Only the fitted baseline's segments go past the thinking, to the answer or the EOS.
            answers = [start for kind, start, _ in self.spans if kind == "answer"]
            if self.boundaries[-1] > min(answers, default=self.spans[-1][2]):
                self.rule = "baseline"
        if self.expected_rewards:  # A subclass has a name of its own.
            self.rule = "baseline"
        self.method = self.estimator
        if self.rule == "baseline":
            is_usual = self.estimator in ("numbers", "")
            self.method = "the fitted baseline" + ("" if is_usual else f" ({self.estimator})")
        elif self.estimator == "none":
            self.method, self.rule = "GRPO", ""
        elif (self.estimator, self.rule) == ("reference_neutral", "l1_conserving"):
            self.method = "the paper's method"

    def _split_into_parts(self, record: CreditRecord) -> None:
        """Set an episode's `parts`, and leave the chat template's text out of its replies."""
        texts = [*record["segments"], record.get("tail", "")]
        letters = list("".join(texts))  # Editing an item leaves the offsets of all others valid.
        cuts = pairwise(accumulate(record.get("span_chars", ()), initial=0))
        replies = {start for kind, start, _ in self.spans if kind == "observation"}
        advantages = np.array([*self.token_advantages, self.advantage], dtype=float)
        turn = 1
        for (kind, start, end), (left, right) in zip(self.spans, cuts, strict=False):
            text = "".join(letters[left:right])
            advantage = six_digits(advantages[self.segments_at(start, max(end, start + 1))].mean())
            if kind == "observation" and text:
                text = _without_template(text, record.get("reply_template", ""))
                letters[left:right] = [text] + [""] * (right - left - 1)
            elif kind == "answer" and CALL_OPENING.search(text):  # The last turn may be a call too.
                kind = "action" if end in replies else "unanswered"
            self.parts.append(Part(kind, visible(text), turn, advantage))
            if kind == "observation" and end not in replies:
                turn += 1
        cuts = pairwise(accumulate(map(len, texts), initial=0))
        *self.segments, self.tail = (visible("".join(letters[left:right])) for left, right in cuts)

    def _check_length(self, name: str, length: int) -> None:
        value = getattr(self, name)
        series = value.values() if isinstance(value, dict) else [value]
        if any(len(each) != length for each in series):
            raise _malformed(vars(self), name)


def _without_template(text: str, template: str) -> str:
    r"""Return what the tools replied in one turn. `template` is the text around two replies.

    >>> _without_template("<add>5</><add>7</>Model:", "<{name}>{reply}</><{name}>{reply}</>Model:")
    '5\n\n7'
    """
    patterns = re.escape(template).replace(r"\{name\}", r"[\w.-]*").split(r"\{reply\}")
    if len(patterns) != 3:
        return text
    before, between, after = patterns
    match = re.fullmatch(f"{before}(.*){after}", text, re.DOTALL)
    if not match:
        return text
    # White space alone does not tell two replies apart.
    is_marked = template.split("{reply}")[1].strip()
    return re.sub(between, "\n\n", match[1]) if is_marked else match[1]


def _malformed(record: CreditRecord, key: object) -> RredcotError:
    return RredcotError(
        f"In credit record '{record.get('id')}', '{key}' is missing, or has the wrong type or "
        "length. Use records written by task=credit or training."
    )
