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


@dataclass(frozen=True)
class Context:
    """The tokens that queries branch off, and whether their entropies are wanted."""

    prompt_ids: Sequence[int]
    thinking_ids: Sequence[int]
    entropy: bool = False

    def __len__(self) -> int:
        return len(self.prompt_ids) + len(self.thinking_ids)
