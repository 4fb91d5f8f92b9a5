"""What the scorer is asked."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple


class Probe(NamedTuple):
    """A cue and a target, teacher-forced after a prefix. Only the target is scored.

    Attributes:
        cue_ids: The tokens that lead to the target, such as those of "Final answer:".
        target_ids: The tokens whose log-probabilities are wanted.
    """

    cue_ids: tuple[int, ...]
    target_ids: tuple[int, ...]

    @property
    def length(self) -> int:
        """The number of tokens in the cue and the target."""
        return len(self.cue_ids) + len(self.target_ids)


class Query(NamedTuple):
    """A probe, and where in the thinking to score it.

    Attributes:
        exit: How many thinking tokens stand between the prompt and the probe.
        probe: What follows them.
    """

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
