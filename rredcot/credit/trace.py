"""A rollout, and its split into thinking and tail."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise

import numpy as np

from rredcot.credit.scoring.probes import Probe, Query
from rredcot.models.chat import THINK_CLOSE, THINK_OPEN, Chat


@dataclass(frozen=True)
class Rollout:
    """Sampled token ids with their references. `peers` is the thinking of correct siblings."""

    prompt_ids: Sequence[int]
    completion_ids: Sequence[int]
    answer: str
    solutions: tuple[str, ...] = ()
    problem: str = ""
    peers: tuple[tuple[int, ...], ...] = ()


@dataclass
class Trace:
    """A rollout on its way through the method, which fills in `boundaries` and `logps`."""

    rollout: Rollout
    pieces: list[str]  # The text of each token, without the EOS.
    thinking: int  # How many tokens are thinking.
    prefilled: bool  # Whether the prompt ends in <think>.
    boundaries: list[int]
    logps: dict[Query, np.ndarray] = field(default_factory=dict)

    @classmethod
    def read(cls, rollout: Rollout, chat: Chat) -> "Trace":
        pieces = chat.pieces(chat.without_eos(rollout.completion_ids))
        n = thinking_length(pieces)
        return cls(rollout, pieces, n, chat.opens_thinking(rollout.prompt_ids), sorted({0, n}))

    @property
    def in_tags(self) -> bool:
        """Whether an early exit has a `<think>` to close."""
        return self.prefilled or "".join(self.pieces[:16]).lstrip().startswith(THINK_OPEN)

    @property
    def segments(self) -> list[str]:
        return ["".join(self.pieces[start:end]) for start, end in pairwise(self.boundaries)]

    def queries(self, probe: Probe) -> list[Query]:
        return [Query(exit, probe) for exit in self.boundaries]

    def token_logps(self, probe: Probe) -> np.ndarray:
        """Return the log-probability of each target token at each exit: (T+1, tokens)."""
        return np.stack([self.logps[query] for query in self.queries(probe)])


def thinking_length(pieces: Sequence[str]) -> int:
    """Count the tokens before `</think>`, or else before the line of the last `\\boxed{`.

    `["a", "\\n", "so ", "\\\\boxed{", "1}"]` gives 2.
    """
    text = "".join(pieces)
    if (end := text.find(THINK_CLOSE)) < 0:
        if (box := text.rfind("\\boxed{")) < 0:
            return len(pieces)
        end = text.rfind("\n", 0, box) + 1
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


def as_solutions(value: str | Sequence[str | None] | None) -> tuple[str, ...]:
    """Return a row's solutions, given as none, one or several, without the blank ones."""
    texts = [value] if value is None or isinstance(value, str) else value
    return tuple(text for text in texts if text and text.strip())
