"""A rollout, and its split into thinking and tail."""

from bisect import bisect_right
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rredcot.credit.scoring.probes import Probe, Query
from rredcot.grading.grader import Grader
from rredcot.grading.verifier import BaseVerifier
from rredcot.models.chat import Chat
from rredcot.models.thinking import KNOWN, Tags, standard

if TYPE_CHECKING:
    from rredcot.credit.estimators.base import Estimate


class Sibling(NamedTuple):
    """Another rollout of the same group, of which the first `thinking` tokens are thinking."""

    completion_ids: tuple[int, ...]
    thinking: int
    correct: bool


@dataclass(frozen=True)
class Rollout:
    """Sampled token ids with their references.

    Rollouts with the same `group`, or else the same prompt, are a group. For an estimator that
    `wants_peers`, the grader fills in `correct` unless it is given. `siblings` are then the
    group's others, right and wrong, and `peers` the thinking of the right ones.

    `other_answers` are as right as `answer`. `mask` has a 0 for each token of the completion that
    the model did not write, such as an environment's reply. Those get no credit.
    """

    prompt_ids: Sequence[int]
    completion_ids: Sequence[int]
    answer: str
    solutions: tuple[str, ...] = ()
    problem: str = ""
    peers: tuple[tuple[int, ...], ...] = ()
    group: Hashable = None
    correct: bool | None = None
    siblings: tuple[Sibling, ...] = ()
    other_answers: tuple[str, ...] = ()
    mask: Sequence[int] | None = None

    @property
    def answers(self) -> tuple[str, ...]:
        return self.answer, *self.other_answers


@dataclass
class Trace:
    """A rollout on its way through the method, which fills in `boundaries` and all after it."""

    rollout: Rollout
    pieces: list[str]  # The text of each token, without the EOS.
    thinking: int  # How many tokens are thinking.
    prefilled: bool  # Whether the prompt ends in <think>.
    boundaries: list[int]
    logps: dict[Query, np.ndarray] = field(default_factory=dict)
    segmented: bool = False  # Whether `boundaries` are final.
    tags: Tags = field(default_factory=Tags)
    estimate: "Estimate | None" = None
    rounding: float = 0.0  # About how far a token's log-probability in `logps` is off.
    cost: float = 0.0  # Its share of the tokens that the estimate passed through the model.

    @classmethod
    def read(cls, rollout: Rollout, chat: Chat) -> "Trace":
        pieces = chat.pieces(chat.without_eos(rollout.completion_ids))
        n, prefilled = thinking_length(pieces, chat.tags), chat.opens_thinking(rollout.prompt_ids)
        return cls(rollout, pieces, n, prefilled, sorted({0, n}), tags=chat.tags)

    @property
    def reply(self) -> str:
        """The completion as graders read it."""
        return standard("".join(self.pieces), self.tags)

    @property
    def in_tags(self) -> bool:
        """Whether an early exit has a `<think>` to close."""
        return self.prefilled or "".join(self.pieces[:64]).lstrip().startswith(self.tags.open)

    @property
    def segments(self) -> list[str]:
        return ["".join(self.pieces[start:end]) for start, end in pairwise(self.boundaries)]

    @property
    def share(self) -> np.ndarray:
        """u_t, each segment's share of the model's own thinking tokens."""
        counts = np.diff(np.cumsum(np.append(0, self.own))[self.boundaries])
        return counts / max(counts.sum(), 1)

    @property
    def own(self) -> np.ndarray:
        """Whether the model wrote each thinking token."""
        mask = self.rollout.mask
        return (
            np.ones(self.thinking, bool) if mask is None else np.array(mask[: self.thinking], bool)
        )

    def is_correct(
        self, timeout: float = 5.0, *, verifier: BaseVerifier | None = None, **options: Any
    ) -> bool:
        """Ask `verifier`, or else the strict one with `timeout`. `options` are those of `grade`."""
        verifier = verifier or Grader(timeout)
        options["thinking_open"] = self.prefilled or options.get("thinking_open", False)
        return verifier.grade_any(self.reply, self.rollout.answers, **options).correct

    def by_segment(self, values: np.ndarray) -> np.ndarray:
        """Sum a value for each thinking token to one for each segment."""
        return np.add.reduceat(values, self.boundaries[:-1])

    def queries(self, probe: Probe, opening: tuple[int, ...] = ()) -> list[Query]:
        """Return `probe` at each boundary. At the first, `opening` stands for the thinking."""
        first = Probe(opening + probe.cue_ids, probe.target_ids)
        return [Query(exit, probe if exit else first) for exit in self.boundaries]

    def token_logps(self, probe: Probe, opening: tuple[int, ...] = ()) -> np.ndarray:
        """Return the log-probability of each target token at each exit: (T+1, tokens)."""
        return np.stack([self.logps[query] for query in self.queries(probe, opening)])


def thinking_length(pieces: Sequence[str], tags: Tags = KNOWN[0]) -> int:
    """Count the tokens before `</think>`, or else before the line of the last `\\boxed{`.

    `["a", "\\n", "so ", "\\\\boxed{", "1}"]` gives 2. Unlike an answer's box, this one may
    be cut off or empty: the thinking has ended all the same.
    """
    text = "".join(pieces)
    if (end := text.find(tags.close)) >= 0:
        end = len(text[:end].removesuffix(tags.lead))
    elif (box := text.rfind("\\boxed{")) >= 0:
        end = text.rfind("\n", 0, box) + 1
    else:
        return len(pieces)
    return tokens_at(pieces, [end])[0]


def tokens_at(pieces: Sequence[str], offsets: Sequence[int]) -> list[int]:
    """Return the index of the token that holds each character offset."""
    ends = list(accumulate(map(len, pieces)))
    indices = [bisect_right(ends, offset) for offset in offsets]
    for i, offset in enumerate(offsets):
        # A character of several tokens has its text on the last, but begins at the first.
        while indices[i] and not pieces[indices[i] - 1] and ends[indices[i] - 1] == offset:
            indices[i] -= 1
    return indices
