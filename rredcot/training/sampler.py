"""What the `sampler` group points at: its settings, and the rules by which it adapts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated

from pydantic import Field, FiniteFloat

from rredcot.settings import Count, Positive, settings

_Fraction = Annotated[float, Field(gt=0, lt=1)]


@settings
class Sampler:
    """Says which prompts are rolled out in training, and from where. The default is GRPO's way.

    Attributes:
        dynamic: Whether fresh prompts take the place of groups whose rewards tie, as in DAPO.
        max_oversampling: The most batches that are generated for one. Tied groups then fill it up.
        prefix: Whether hard problems start from the first lines of their reference solution.
        target_accuracy: Prefixes grow while fewer rollouts than this are right, and shrink while
            more are.
        prefix_rate: How far a step moves their length.
        unaided_share: The share of groups that go without a prefix. They alone give the reported
            reward and accuracy.
        pass_reward: The least reward of a right rollout. If it is set, `dynamic` keeps only groups
            with both right and wrong ones. None goes by the verifier, or else by the group.

    Examples:
        >>> Sampler(dynamic=True, prefix=True).oversampling
        8
    """

    dynamic: bool = False
    max_oversampling: Count = 8
    prefix: bool = False
    target_accuracy: _Fraction = 0.5
    prefix_rate: Positive = 1.0
    unaided_share: _Fraction = 0.25
    pass_reward: FiniteFloat | None = None

    @property
    def is_uniform(self) -> bool:
        return not (self.dynamic or self.prefix)

    @property
    def by_verdict(self) -> bool:
        """Whether a group is mixed only if it has both right and wrong rollouts."""
        return self.pass_reward is not None

    @property
    def oversampling(self) -> int:
        """The most rows that are taken for each one that is trained on."""
        return self.max_oversampling if self.dynamic else 1

    def next_share(self, share: float, accuracies: Sequence[float]) -> float:
        """Return the share of a solution to give, after groups that had `share` did so well.

        The 2 in the divisor makes few groups, which are weak evidence, move it less.
        """
        shortfall = sum(self.target_accuracy - each for each in accuracies) / (len(accuracies) + 2)
        return min(max(share + self.prefix_rate * shortfall, 0.0), 1.0)


@dataclass
class SamplerState:
    """What a sampler has learnt. It is the same on all ranks, and a checkpoint's `sampler.json`.

    Attributes:
        position: How many rows have been rolled out.
        recent_groups: A count of the generated groups, in which older ones weigh less.
        recent_mixed: The same count of those that were mixed.
        share: How much of its solution a new problem is given.
        offsets: What a problem that has come before is given beyond that, by a hash of its text.
        opening: What the model writes before its first word, such as a think tag.
    """

    position: int = 0
    recent_groups: float = 1.0
    recent_mixed: float = 1.0
    share: float = 0.0
    offsets: dict[str, float] = field(default_factory=dict)
    opening: str = ""

    def groups_for(self, missing: int) -> int:
        """Return how many groups to generate, so that `missing` are likely to be mixed.

        It aims one standard deviation higher, since a second call costs more than a larger one.
        """
        mixed = max(self.recent_mixed / self.recent_groups, 1e-3)
        return math.ceil((missing + math.sqrt(missing * (1 - mixed))) / mixed)

    def count(self, groups: int, mixed: int) -> None:
        self.position += groups
        self.recent_groups = 0.7 * self.recent_groups + groups
        self.recent_mixed = 0.7 * self.recent_mixed + mixed
