"""How tokens are drawn, and the texts at which drawing stops."""

from bisect import bisect_left
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from pydantic import NonNegativeInt

from rredcot.settings import NonNegative, Share, settings


@settings
class Sampling:
    """Temperature 0 is greedy; `top_k=0` and `top_p=1` filter nothing."""

    temperature: NonNegative = 1.0
    top_p: Share = 1.0
    top_k: NonNegativeInt = 0


@dataclass(frozen=True)
class StopStrings:
    """A turn ends with the token that completes one of `strings`. `pieces` is `Chat.pieces`."""

    strings: list[str]
    pieces: Callable[[Sequence[int]], list[str]]

    def end_in(self, ids: Sequence[int]) -> int | None:
        """Return how many of the tokens belong to the turn, or None if they hold no stop string."""
        pieces = self.pieces(ids)
        text = "".join(pieces)
        ends = [text.index(string) + len(string) for string in self.strings if string in text]
        return bisect_left(list(accumulate(map(len, pieces))), min(ends)) + 1 if ends else None


def stop_strings_in(generation_kwargs: Mapping[str, Any] | None) -> list[str]:
    """Return what transformers calls `stop_strings`, and vLLM `stop`."""
    given = generation_kwargs or {}
    strings = given.get("stop_strings") or given.get("stop") or []
    return [strings] if isinstance(strings, str) else list(strings)
