"""Cutting the thinking into segments, with boundaries 0 = b_0 < … < b_T = its length."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Annotated

import numpy as np
from pydantic import Field

from rredcot.credit.trace import SegmentedTrace, Trace, tokens_at
from rredcot.errors import RredcotError
from rredcot.settings import Count, NonEmptyText, NonNegative, settings


class Segmenter(ABC):
    """Cuts the thinking into segments. A subclass defines `boundaries`.

    With tools, the thinking is also cut where each turn begins, and a call stays in one segment
    with its reply. A segment of only white space is joined to its neighbour.

    Examples:
        >>> class Halves(Segmenter):
        ...     def boundaries(self, pieces, entropy):
        ...         return sorted({0, len(pieces) // 2, len(pieces)})
        >>> Halves().boundaries(["Add", " them", " up", "."], entropy=np.zeros(4))
        [0, 2, 4]
    """

    @property
    def causal(self) -> bool:
        """Whether each cut follows from the tokens before it, as `sigma=baseline` needs."""
        return False

    def needs_entropy(self, pieces: Sequence[str]) -> bool:
        """Return whether `boundaries` reads the entropies, which cost a pass through the LM head.

        Args:
            pieces: The text of each thinking token.
        """
        return False

    @abstractmethod
    def boundaries(self, pieces: Sequence[str], entropy: np.ndarray) -> list[int]:
        """Return the index of each segment's first token, and then the number of tokens.

        The indices must begin at 0 and rise strictly.

        Args:
            pieces: The text of each thinking token. There is at least one.
            entropy: The entropy of the distribution that predicts each of them, or zeros unless
                `needs_entropy` returned True.
        """


@settings
class Hybrid(Segmenter):
    """The paper's: cut after keywords, then merge the neighbours with the least entropy."""

    max_segments: Count = 40
    keywords: Annotated[tuple[NonEmptyText, ...], Field(min_length=1)] = ("\n",)

    def needs_entropy(self, pieces: Sequence[str]) -> bool:
        return len(self._cut(pieces)) - 1 > self.max_segments

    def boundaries(self, pieces: Sequence[str], entropy: np.ndarray) -> list[int]:
        return merge_lightest(self._cut(pieces), entropy, self.max_segments)

    def _cut(self, pieces: Sequence[str]) -> list[int]:
        return _with_ends(_after(self.keywords, pieces), len(pieces))


@settings
class Keyword(Segmenter):
    """Cut before `words` and after `separator`. The shortest neighbours merge if need be."""

    max_segments: Count = 40
    words: tuple[NonEmptyText, ...] = ("Wait", "But", "Hmm", "Alternatively", "However")
    separator: NonEmptyText | None = None

    def __post_init__(self) -> None:
        if not self.words and not self.separator:
            raise ValueError("give `words` or a `separator` to cut at")

    def boundaries(self, pieces: Sequence[str], entropy: np.ndarray) -> list[int]:
        cuts = _after([self.separator], pieces) if self.separator else []
        if self.words:
            pattern = rf"(?<![A-Za-z])(?:{_any_of(self.words)})(?![A-Za-z])"
            cuts += tokens_at(pieces, [m.start() for m in re.finditer(pattern, "".join(pieces))])
        n = len(pieces)
        return merge_lightest(_with_ends(cuts, n), np.ones(n), self.max_segments)


@settings
class Entropy(Segmenter):
    """Cut before the tokens at which the policy was least sure."""

    max_segments: Count = 40

    def needs_entropy(self, pieces: Sequence[str]) -> bool:
        return True

    def boundaries(self, pieces: Sequence[str], entropy: np.ndarray) -> list[int]:
        cuts = 1 + np.argsort(-entropy[1:], kind="stable")[: self.max_segments - 1]
        return _with_ends(cuts.tolist(), len(pieces))


@settings
class Fixed(Segmenter):
    """Cut every `k` tokens, or further apart where `max_segments` demands it."""

    k: Count = 64
    max_segments: Count | None = None

    @property
    def causal(self) -> bool:
        return self.max_segments is None

    def boundaries(self, pieces: Sequence[str], entropy: np.ndarray) -> list[int]:
        n = len(pieces)
        stride = max(self.k, math.ceil(n / (self.max_segments or n)))
        return [*range(0, n, stride), n]


@settings
class Lines(Segmenter):
    """Cut after a line, once the segment has `growth` times as many tokens as all before it.

    No cut depends on later text, and yet 25,000 tokens give only about 35 segments.
    """

    max_segments: Count = 40
    growth: NonNegative = 0.2

    @property
    def causal(self) -> bool:
        return True

    def boundaries(self, pieces: Sequence[str], entropy: np.ndarray) -> list[int]:
        cuts = [0]
        for end in _after(["\n"], pieces):
            if end > cuts[-1] * (1 + self.growth):
                cuts.append(end)
        return _with_ends(cuts[: self.max_segments], len(pieces))


@settings
class ByTurn(Segmenter):
    """A segment for each turn. Every segmenter is cut at the turns, so this one adds no cut."""

    @property
    def causal(self) -> bool:
        return True

    def boundaries(self, pieces: Sequence[str], entropy: np.ndarray) -> list[int]:
        return [0, len(pieces)]


def segment(trace: Trace, segmenter: Segmenter, entropy: np.ndarray) -> SegmentedTrace:
    """Cut the thinking where each turn begins, and where `segmenter` cuts within a turn.

    A call of a tool stays whole, and in one segment with the reply that it called for. A causal
    trace cannot tell a call before its reply, so it may be cut there. `entropy` has a number for
    each token of the thinking.
    """
    first = trace.start  # The segmenter is not shown a prefix.
    n = trace.thinking - first
    cuts = list(map(int, segmenter.boundaries(trace.thinking_pieces[first:], entropy[first:])))
    if cuts != sorted({0, n, *cuts}) or (cuts[0], cuts[-1]) != (0, n):
        raise RredcotError(
            f"{type(segmenter).__name__} gave the boundaries {cuts!r:.80}. They must rise "
            f"from 0 to the number of tokens, here {n}."
        )
    may_cut = trace.own
    for kind, start, end in trace.spans:
        if kind == "action" and not trace.causal:
            may_cut[start + 1 : end] = False
    may_cut[: trace.turns[0].start + 1] = False  # The first segment must have a token of the model.
    candidates = {*(first + cut for cut in cuts), *(turn.start for turn in trace.turns)}
    allowed = sorted(cut for cut in candidates if cut < trace.thinking and may_cut[cut])
    return trace.cut_at([first, *_between_texts(trace, allowed), trace.thinking])


def _between_texts(trace: Trace, cuts: list[int]) -> list[int]:
    """Keep the cuts that have the model's own text on both sides, so that no segment is blank.

    White space joins the segment before it, or at the start of a turn the one after it. In a
    causal trace a cut may not depend on what follows, so there it always joins the one after it.
    """
    is_text = has_text(trace)
    turn_ends = {turn.start: turn.stop for turn in trace.turns}
    kept, start = [], 0
    for cut, next_cut in pairwise([*cuts, trace.thinking]):
        text_follows = trace.causal or is_text[cut : turn_ends.get(cut, next_cut)].any()
        if text_follows and is_text[start:cut].any():
            kept.append(cut)
            start = cut
    return kept


def has_text(trace: Trace) -> np.ndarray:
    """Return whether each thinking token is the model's own, and more than white space."""
    is_visible = [bool(piece.strip()) for piece in trace.thinking_pieces]
    return trace.own & np.array(is_visible, dtype=bool)


def merge_lightest(boundaries: list[int], weights: np.ndarray, limit: int) -> list[int]:
    """Merge the adjacent pair of least summed weight, leftmost on ties, down to `limit` segments.

    Boundaries [0, 1, 2, 3] with weights [5, 1, 1] and a limit of 2 give [0, 1, 3].
    """
    if len(boundaries) - 1 <= limit:
        return boundaries
    merged_at = _merge_weights(np.add.reduceat(weights.astype(float), boundaries[:-1]).tolist())
    survivors = np.argsort(merged_at, kind="stable")[len(merged_at) - limit + 1 :]
    return [boundaries[0], *(boundaries[cut + 1] for cut in sorted(survivors)), boundaries[-1]]


def _merge_weights(weights: list[float]) -> list[float]:
    """Return, for each cut, the weight of the pair whose merge removes it.

    A merge only makes the pairs beside it heavier. So a pair that is lighter than both of its
    neighbours can merge at once, and one pass with a stack finds every merge.
    """
    merged_at = [0.0] * (len(weights) - 1)
    stack: list[tuple[float, int]] = []  # A segment's weight and the cut after it.
    for cut, weight in enumerate([*weights, math.inf]):
        waiting = [(weight, cut)]
        while waiting:
            if len(stack) > 1 and stack[-2][0] + stack[-1][0] <= stack[-1][0] + waiting[-1][0]:
                (right, end), (left, middle) = stack.pop(), stack.pop()
                merged_at[middle] = left + right
                waiting.append((left + right, end))
            else:
                stack.append(waiting.pop())
    return merged_at


def _after(keywords: Iterable[str], pieces: Sequence[str]) -> list[int]:
    """Return the index of the token after each keyword."""
    ends = [match.end() for match in re.finditer(_any_of(keywords), "".join(pieces))]
    return np.searchsorted(np.cumsum([0, *map(len, pieces)]), ends).tolist()


def _any_of(words: Iterable[str]) -> str:
    return "|".join(map(re.escape, words))


def _with_ends(cuts: Iterable[int], length: int) -> list[int]:
    return sorted({0, *cuts, length})
