"""A rollout at each stage on its way to δ: read as text, cut into segments, and scored.

Each stage is frozen, and adds to the one before it.
"""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import accumulate, groupby, pairwise
from typing import Any, get_args

import numpy as np

from rredcot.credit.rollout import Rollout, Span, SpanKind
from rredcot.credit.scoring.probes import Probe, Query
from rredcot.errors import RredcotError
from rredcot.grading.extract import Extraction
from rredcot.grading.grader import Grader
from rredcot.grading.verifier import BaseVerifier, Verdict
from rredcot.models.chat import Chat
from rredcot.models.thinking import KNOWN, Tags, last_close, standard
from rredcot.models.transcript import reply_template

_NOT_OWN = ("prefix", "observation")  # The kinds of span that the model did not write.
_TAG_REACH = 64  # Tokens that a think tag and the white space around it may take.


@dataclass(frozen=True)
class Trace:
    """A rollout read as text. Until it is cut, its thinking is one segment.

    Attributes:
        rollout: The token ids, references and rewards.
        pieces: The text of each token, without the EOS.
        spans: Which tokens are prefix, thinking, action, observation and answer.
        thinking: How many tokens come before the answer. Only these are cut into segments, and
            with tools they include the earlier turns' actions and observations.
        prefilled: Whether the prompt ends in `<think>`.
        tags: The model's think tags, in `tags.open` and `tags.close`.
        open_tag_ids: The tokens of the opening tag.
        causal: Whether nothing about a token may depend on later ones, as under the fitted
            baseline. The whole completion then counts as thinking.
        reply_template: With tools, the chat template's own text around their replies.
    """

    rollout: Rollout
    pieces: list[str]
    spans: tuple[Span, ...]
    thinking: int
    prefilled: bool
    tags: Tags
    open_tag_ids: tuple[int, ...] = ()
    causal: bool = False
    reply_template: str | None = None

    @staticmethod
    def read(rollout: Rollout, chat: Chat) -> "Trace":
        pieces = chat.pieces(chat.without_eos(rollout.completion_ids))
        spans = _find_spans(rollout, pieces, chat.tags)
        thinking = min([len(pieces), *(span.start for span in spans if span.kind == "answer")])
        prefilled = chat.opens_thinking(rollout.prompt_ids)
        trace = Trace(rollout, pieces, spans, thinking, prefilled, chat.tags, chat.open_tag_ids)
        if rollout.mask is None:
            return trace
        return replace(trace, reply_template=reply_template(chat))

    def as_causal(self) -> "Trace":
        """Return the trace with all its tokens to be cut, even the EOS, whose text is empty.

        Where the thinking ends and whether it is in tags is known only later, so both are ignored.
        """
        length = len(self.rollout.completion_ids)
        pieces = self.pieces + [""] * (length - len(self.pieces))
        return replace(self.uncut(), pieces=pieces, thinking=length, causal=True)

    def cut_at(self, boundaries: Sequence[int]) -> "SegmentedTrace":
        return SegmentedTrace(**self._as_read(), cuts=tuple(boundaries[1:-1]))

    def uncut(self) -> "Trace":
        return Trace(**self._as_read())

    def with_scores(self, logps: Mapping[Query, np.ndarray], **more: Any) -> "ScoredTrace":
        return ScoredTrace(**vars(self.cut_at(self.boundaries)), logps=logps, **more)

    @property
    def start(self) -> int:
        """The index at which the first segment begins: 0, or the end of a prefix."""
        return self.spans[0].end if self.spans and self.spans[0].kind == "prefix" else 0

    @property
    def thinking_ids(self) -> Sequence[int]:
        """The ids of the thinking tokens."""
        return self.rollout.completion_ids[: self.thinking]

    @property
    def thinking_pieces(self) -> list[str]:
        """The text of each thinking token."""
        return self.pieces[: self.thinking]

    @property
    def boundaries(self) -> list[int]:
        """The index of each segment's first token, and then `thinking`: T + 1 numbers."""
        return sorted({self.start, self.thinking})

    @property
    def segments(self) -> list[str]:
        """The text of each segment."""
        return ["".join(self.pieces[start:end]) for start, end in pairwise(self.boundaries)]

    @property
    def share(self) -> np.ndarray:
        """u_t, each segment's share of the thinking tokens that the model wrote."""
        counts = np.diff(np.cumsum(np.append(0, self.own))[self.boundaries])
        return counts / max(counts.sum(), 1)

    @property
    def loss_mask(self) -> np.ndarray:
        """Whether the model wrote each token of the completion."""
        mask = np.ones(len(self.rollout.completion_ids), dtype=bool)
        for kind, start, end in self.spans:
            mask[start:end] = kind not in _NOT_OWN
        return mask

    @property
    def own(self) -> np.ndarray:
        """Whether the model wrote each thinking token."""
        return self.loss_mask[: self.thinking]

    @property
    def turns(self) -> list[range]:
        """The tokens of each of the model's turns. There is at least one."""
        turns = []
        for is_own, run in groupby(self.spans, key=lambda span: span.kind != "observation"):
            spans = list(run)
            if is_own:
                turns.append(range(spans[0].start, spans[-1].end))
        return turns or [range(0)]

    @property
    def reply(self) -> str:
        """The model's last turn, as verifiers read it. An environment's text is no answer."""
        last = self.turns[-1]
        return standard("".join(self.pieces[last.start : last.stop]), self.tags)

    @property
    def reply_is_prefilled(self) -> bool:
        """Whether `reply` begins inside a `<think>` that the chat template opened."""
        return self._is_prefilled(self.turns[-1])

    @property
    def in_tags(self) -> bool:
        """Whether the thinking is inside `<think>`, which a probe of the answer should close."""
        return not self.causal and any(map(self._is_in_tags, self.turns))

    def is_correct(
        self,
        timeout: float = 5.0,
        *,
        verifier: BaseVerifier | None = None,
        thinking_open: bool = False,
        extraction: Extraction = "strict",
    ) -> bool:
        """Return whether `reply` gives one of the rollout's reference answers.

        Args:
            timeout: Seconds for one comparison, if there is no `verifier`.
            verifier: What grades it. By default it is the strict verifier.
            thinking_open: Take the reply to begin inside `<think>`, even if the prompt opens none.
            extraction: As in `BaseVerifier.grade`.
        """
        return self.verdict(verifier or Grader(timeout), thinking_open, extraction).correct

    def verdict(
        self, verifier: BaseVerifier, thinking_open: bool = False, extraction: Extraction = "strict"
    ) -> Verdict:
        """Return the verdict on `reply`, which tells a wrong answer from a missing one.

        Args:
            verifier: What grades it.
            thinking_open: As in `is_correct`.
            extraction: As in `BaseVerifier.grade`.
        """
        return verifier.grade_row(
            self.reply,
            self.rollout.answers,
            problem=self.rollout.problem,
            thinking_open=self.reply_is_prefilled or thinking_open,
            extraction=extraction,
        )

    def by_segment(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of `values` over each segment.

        Args:
            values: A number for each thinking token.
        """
        return np.add.reduceat(values, self.boundaries[:-1])

    def queries(self, probe: Probe, opening: tuple[int, ...] = ()) -> list[Query]:
        """Return a query for `probe` at each of the T + 1 boundaries.

        Args:
            probe: What to score.
            opening: Tokens to put before the cue where a turn has no thinking yet, as at the
                first boundary.
        """
        return [
            Query(exit, Probe(lead_in + probe.cue_ids, probe.target_ids))
            for exit, lead_in in zip(self.boundaries, self.lead_ins(opening), strict=True)
        ]

    def lead_ins(self, opening: tuple[int, ...] = ()) -> list[tuple[int, ...]]:
        """Return what goes between each boundary and a probe's cue.

        Where a turn has only just begun, `opening` stands for its thinking. In a conversation whose
        cue closes `<think>`, a turn that has not opened that tag does so first.
        """
        turns = self.turns
        needs_tag = len(turns) > 1 and self.in_tags
        lead_ins = []
        for exit in self.boundaries:
            turn = next((each for each in reversed(turns) if each.start <= exit), turns[0])
            has_begun = exit > turn.start
            is_open = self._is_in_tags(turn) if has_begun else self._is_prefilled(turn)
            tag = self.open_tag_ids if needs_tag and not is_open else ()
            lead_ins.append(tag if has_begun else tag + opening)
        return lead_ins

    def _is_prefilled(self, turn: range) -> bool:
        """Whether the chat template opened `<think>` for this turn."""
        if turn.start == 0:
            return self.prefilled
        before = self.pieces[max(turn.start - _TAG_REACH, 0) : turn.start]
        return "".join(before).rstrip().endswith(self.tags.open)

    def _is_in_tags(self, turn: range) -> bool:
        """Whether the chat template or the model did."""
        first = "".join(self.pieces[turn.start : min(turn.start + _TAG_REACH, turn.stop)])
        return self._is_prefilled(turn) or first.lstrip().startswith(self.tags.open)

    def _as_read(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(Trace)}


@dataclass(frozen=True)
class SegmentedTrace(Trace):
    """A trace whose segments are final.

    Attributes:
        cuts: The boundaries between its segments, without the two ends.
    """

    cuts: tuple[int, ...] = ()

    @property
    def boundaries(self) -> list[int]:
        """`start`, the `cuts`, and then `thinking`."""
        return sorted({self.start, *self.cuts, self.thinking})


@dataclass(frozen=True)
class ScoredTrace(SegmentedTrace):
    """A trace with the model's answers to its estimator's queries.

    Attributes:
        logps: For each query, the log-probability of each token of its target.
        rounding: About how far one of those is off, if the model ran in float16.
        cost: The trace's share of the tokens that scoring passed through the model.
        fallback: Why the estimator's queries were not scored, if they were not.
    """

    logps: Mapping[Query, np.ndarray] = field(default_factory=dict)
    rounding: float = 0.0
    cost: float = 0.0
    fallback: str | None = None

    def token_logps(self, probe: Probe, opening: tuple[int, ...] = ()) -> np.ndarray:
        """Return each target token's log-probability at each boundary: (T + 1, target tokens).

        Args:
            probe: One that the estimator asked for with `Trace.queries`.
            opening: The same as it gave there.
        """
        queries = self.queries(probe, opening)
        if any(query not in self.logps for query in queries):
            raise RredcotError(
                "This probe was not scored. Have the estimator's `queries` return "
                "`trace.queries(probe, opening)` for the same probe and opening."
            )
        return np.stack([self.logps[query] for query in queries])


# How the chat templates of Qwen, Mistral, Llama, DeepSeek and gpt-oss begin a call of a tool,
# and how models do that write it as a block of JSON.
CALL_OPENING = re.compile(
    r"<tool_call>|\[TOOL_CALLS\]|<\|python_tag\|>|<\uff5ctool▁calls▁begin\uff5c>|<\|channel\|>commentary"
    r'|```json\s*\{\s*"name"'
)


def thinking_length(pieces: Sequence[str], tags: Tags = KNOWN[0]) -> int:
    r"""Count the tokens before the last `</think>`, or else before the last box's line.

    Unlike an answer's box, this one may be cut off or empty: the thinking has ended all the same.

    >>> thinking_length(["a", "\n", "so ", "\\boxed{", "1}"])
    2
    """
    text = "".join(pieces)
    closing = last_close(text, tags)
    if closing:
        return tokens_at(pieces, [closing.start])[0] if closing.is_final else len(pieces)
    box = text.rfind("\\boxed{")
    if box < 0:
        return len(pieces)
    return tokens_at(pieces, [text.rfind("\n", 0, box) + 1])[0]


def tokens_at(pieces: Sequence[str], offsets: Sequence[int]) -> list[int]:
    """Return the index of the token that holds each character offset.

    >>> tokens_at(["ab", "cd"], [0, 1, 2])
    [0, 0, 1]
    """
    starts = list(accumulate(map(len, pieces), initial=0))
    # A character of several tokens has its text on the last, but begins at the first.
    return [min(bisect_left(starts, at), bisect_right(starts, at) - 1) for at in offsets]


def _find_spans(rollout: Rollout, pieces: Sequence[str], tags: Tags) -> tuple[Span, ...]:
    """Return the given spans, or find each turn's thinking and then its action or answer."""
    length = len(rollout.completion_ids)
    if rollout.mask is not None and len(rollout.mask) != length:
        raise RredcotError("A rollout's mask needs a 0 or 1 for each of its completion's tokens.")
    if rollout.spans:
        return _given_spans(rollout)
    mask = [1] * length if rollout.mask is None else rollout.mask
    own_end = len(np.trim_zeros(np.array(mask), "b"))  # Where the model's last turn ends.
    end = rollout.prefix_length
    if not 0 <= end <= len(pieces):
        raise RredcotError(f"A rollout's prefix_length is {end}. Give from 0 to {len(pieces)}.")
    spans = [Span("prefix", 0, end)]
    for is_own, tokens in groupby(mask[end:], key=bool):
        start, end = end, end + len(list(tokens))
        if not is_own:
            spans.append(Span("observation", start, end))
            continue
        turn, is_last = pieces[start:end], end == own_end
        # With tools even the last turn may end in a call, which got no reply.
        thinking = len(turn) if rollout.mask is None else _before_action(turn, tags)
        if is_last:
            thinking = min(thinking, thinking_length(turn, tags))
        spans.append(Span("thinking", start, start + thinking))
        spans.append(Span("answer" if is_last else "action", start + thinking, end))
    return tuple(span for span in spans if span.start < span.end)


def _before_action(turn: Sequence[str], tags: Tags) -> int:
    """Count a turn's tokens before the end of its thinking, or else before its call of a tool."""
    text = "".join(turn)
    closing, call = last_close(text, tags), CALL_OPENING.search(text)
    if closing:
        return tokens_at(turn, [closing.start])[0]
    return tokens_at(turn, [call.start()])[0] if call else len(turn)


def _given_spans(rollout: Rollout) -> tuple[Span, ...]:
    spans = tuple(Span(kind, int(start), int(end)) for kind, start, end in rollout.spans)
    kinds, starts, ends = zip(*spans, strict=True)
    length = len(rollout.completion_ids)
    are_end_to_end = [*starts, length] == [0, *ends] == sorted([0, *ends])
    if not are_end_to_end or not set(kinds) <= set(get_args(SpanKind)):
        raise RredcotError(
            f"A rollout's spans are {rollout.spans!r:.120}. Give (kind, start, end) for all its "
            f"{length} tokens, in order, with the kinds {', '.join(get_args(SpanKind))}."
        )
    own = [kind not in _NOT_OWN for kind, start, end in spans for _ in range(start, end)]
    if rollout.mask is not None and list(map(bool, rollout.mask)) != own:
        raise RredcotError(
            "A rollout's mask must be 0 where its spans are given text. Give only one."
        )
    return spans
