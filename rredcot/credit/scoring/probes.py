"""What the scorer is asked, and the runs of tokens that it passes through the model."""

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

    Attributes:
        prompt_ids: The prompt.
        thinking_ids: The thinking after it.
        entropy: Whether the entropy at each thinking token is wanted.
        scored: The rising indices of the thinking tokens whose log-probabilities are wanted.
    """

    prompt_ids: Sequence[int]
    thinking_ids: Sequence[int]
    entropy: bool = False
    scored: Sequence[int] = ()

    def __len__(self) -> int:
        return len(self.prompt_ids) + len(self.thinking_ids)


class Run(NamedTuple):
    """Consecutive tokens to pass through the model: a context's own, or a probe that branches off.

    Attributes:
        context: The index of the context, whose first `start` tokens come before these.
        start: The position of the first token.
        ids: The tokens.
        labels: For each token, the next one if its log-probability is wanted, and else None.
        entropy: Whether the entropy is wanted too, wherever there is a label.
    """

    context: int
    start: int
    ids: Sequence[int]
    labels: Sequence[int | None] = ()
    entropy: bool = False

    @property
    def end(self) -> int:
        return self.start + len(self.ids)

    @property
    def targets(self) -> dict[int, int]:
        """The labels, by the index of the token that predicts each."""
        return {row: label for row, label in enumerate(self.labels) if label is not None}

    def part(self, first: int, end: int | None = None) -> "Run":
        """Return the run of `ids[first:end]`."""
        ids, labels = self.ids[first:end], self.labels[first:end]
        return self._replace(start=self.start + first, ids=ids, labels=labels)

    def split(self, size: int) -> list["Run"]:
        return [self.part(first, first + size) for first in range(0, len(self.ids), size)]
