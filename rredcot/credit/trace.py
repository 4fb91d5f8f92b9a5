"""A rollout at each stage on its way to δ: read as text, cut into segments, and scored.

Each stage is frozen, and adds to the one before it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import pairwise
from typing import Any

import numpy as np

from rredcot.credit.rollout import Rollout, Span
from rredcot.credit.scoring.probes import Probe, Query
from rredcot.credit.spans import find_spans, find_turns
from rredcot.credit.spans import tokens_at as tokens_at  # Users' estimators import it from here.
from rredcot.grading.extract import Extraction
from rredcot.grading.grader import Grader
from rredcot.grading.verifier import BaseVerifier
from rredcot.models.chat import Chat
from rredcot.models.thinking import Tags, standard

_TAG_REACH = 64  # Tokens that a think tag and the white space around it may take.


@dataclass(frozen=True)
class Trace:
    """A rollout read as text. Until it is cut, its thinking is one segment.

    Attributes:
        rollout: The token ids, references and rewards.
        pieces: The text of each token, without the EOS.
        spans: Which tokens are thinking, action, observation and answer.
        thinking: How many tokens come before the answer. Only these are cut into segments, and
            with tools they include the earlier turns' actions and observations.
        prefilled: Whether the prompt ends in `<think>`.
        tags: The model's think tags, in `tags.open` and `tags.close`.
        open_tag_ids: The tokens of the opening tag.
        causal: Whether nothing about a token may depend on later ones, as under a `causal` rule.
            The whole completion then counts as thinking.
    """

    rollout: Rollout
    pieces: list[str]
    spans: tuple[Span, ...]
    thinking: int
    prefilled: bool
    tags: Tags
    open_tag_ids: tuple[int, ...] = ()
    causal: bool = False

    @staticmethod
    def read(rollout: Rollout, chat: Chat) -> "Trace":
        pieces = chat.pieces(chat.without_eos(rollout.completion_ids))
        spans, thinking = find_spans(rollout, pieces, chat.tags)
        prefilled = chat.opens_thinking(rollout.prompt_ids)
        return Trace(rollout, pieces, spans, thinking, prefilled, chat.tags, chat.open_tag_ids)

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

    def with_scores(
        self,
        logps: Mapping[Query, np.ndarray],
        rounding: float = 0.0,
        cost: float = 0.0,
        fallback: str | None = None,
    ) -> "ScoredTrace":
        return ScoredTrace(
            **self._as_read(),
            cuts=tuple(self.boundaries[1:-1]),
            logps=logps,
            rounding=rounding,
            cost=cost,
            fallback=fallback,
        )

    @property
    def boundaries(self) -> list[int]:
        """The index of each segment's first token, and then `thinking`: T + 1 numbers."""
        return sorted({0, self.thinking})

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
        for span in self.spans:
            if span.kind == "observation":
                mask[span.start : span.end] = False
        return mask

    @property
    def own(self) -> np.ndarray:
        """Whether the model wrote each thinking token."""
        return self.loss_mask[: self.thinking]

    @property
    def turns(self) -> list[range]:
        """The tokens of each of the model's turns."""
        return find_turns(self.spans)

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
        if self.causal:
            return False
        return any(self._is_prefilled(turn) or self._opens_tag(turn) for turn in self.turns)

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
        verdict = (verifier or Grader(timeout)).grade_row(
            self.reply,
            self.rollout.answers,
            problem=self.rollout.problem,
            thinking_open=self.reply_is_prefilled or thinking_open,
            extraction=extraction,
        )
        return verdict.correct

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
        if len(turns) == 1:
            return [() if exit else opening for exit in self.boundaries]
        lead_ins, needs_tag = [], self.in_tags
        for exit in self.boundaries:
            turn = next((each for each in reversed(turns) if each.start <= exit), turns[0])
            has_begun = exit > turn.start
            is_open = self._is_prefilled(turn) or (has_begun and self._opens_tag(turn))
            tag = self.open_tag_ids if needs_tag and not is_open else ()
            lead_ins.append(tag if has_begun else tag + opening)
        return lead_ins

    def _is_prefilled(self, turn: range) -> bool:
        if turn.start == 0:
            return self.prefilled
        before = self.pieces[max(turn.start - _TAG_REACH, 0) : turn.start]
        return "".join(before).rstrip().endswith(self.tags.open)

    def _opens_tag(self, turn: range) -> bool:
        first = self.pieces[turn.start : min(turn.start + _TAG_REACH, turn.stop)]
        return "".join(first).lstrip().startswith(self.tags.open)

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
        """0, the `cuts`, and then `thinking`."""
        return sorted({0, *self.cuts, self.thinking})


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
        return np.stack([self.logps[query] for query in self.queries(probe, opening)])
