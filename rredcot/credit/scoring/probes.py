"""What the scorer is asked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple


class Probe(NamedTuple):
    """A cue and a target, teacher-forced after a prefix. Only the target is scored."""

    cue_ids: tuple[int, ...]
    target_ids: tuple[int, ...]

    @property
    def length(self) -> int:
        return len(self.cue_ids) + len(self.target_ids)


class Query(NamedTuple):
    """A probe after the prompt and the first `exit` tokens of the thinking."""

    exit: int
    probe: Probe


# Among a context's results, the log-probabilities of the thinking's own `scored` tokens.
OWN_TOKENS = Query(0, Probe((), ()))


@dataclass(frozen=True)
class Context:
    """The tokens that queries branch off, and what to read while they are prefilled.

    `scored` are rising indices into `thinking_ids`.
    """

    prompt_ids: Sequence[int]
    thinking_ids: Sequence[int]
    entropy: bool = False
    scored: Sequence[int] = ()

    def __len__(self) -> int:
        return len(self.prompt_ids) + len(self.thinking_ids)
