"""From δ to each segment's advantage, A·σ_t.

`share` is u_t, the segment's share of the thinking tokens; σ = u is plain GRPO. `sign` is
sign(A) where δ points towards correctness, and 1 where it points towards the rollout's own
outcome. Without it a negative A would reward the very step that broke a wrong trace.
"""

import math
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from rredcot.credit.estimators.base import Estimate
from rredcot.credit.rollout import Rollout
from rredcot.credit.state import State, Stateful
from rredcot.credit.trace import ScoredTrace
from rredcot.settings import NonNegative, Positive, settings


@dataclass(frozen=True)
class RuleInputs:
    """All that a rule may know of a rollout. `state` is the rule's own, if it learns."""

    trace: ScoredTrace
    estimate: Estimate
    delta: np.ndarray  # (T,)
    share: np.ndarray  # (T,)
    sign: float
    advantage: float
    state: State


@settings
class Rule(Stateful, ABC):
    """Most rules define `sigma` alone.

    A norm below `min_norm`, in δ's unit, is taken for noise and gives uniform credit.
    """

    min_norm: NonNegative = 1e-4

    # Whether the rule gives credit even where A is 0. It then needs a δ that says good or bad.
    acts_without_advantage: ClassVar[bool] = False
    # Whether all that it is given of a segment, its cuts too, must follow from the text before it.
    # The whole completion is then cut, and each rollout needs a reward.
    causal: ClassVar[bool] = False

    @property
    def is_unbiased(self) -> bool:
        """Whether its expected gradient is known to be GRPO's. A·σ's is not, even where Σσ = 1."""
        return False

    @abstractmethod
    def sigma(self, delta: np.ndarray, share: np.ndarray, sign: float) -> np.ndarray: ...

    def advantages(
        self, delta: np.ndarray, share: np.ndarray, sign: float, advantage: float
    ) -> np.ndarray:
        return advantage * self.sigma(delta, share, sign)

    def segment_advantages(self, inputs: RuleInputs) -> np.ndarray:
        """Override this in place of `advantages` to read rewards, values or state."""
        return self.advantages(inputs.delta, inputs.share, inputs.sign, inputs.advantage)

    def rollout_advantage(self, rollout: Rollout, advantage: float, state: State) -> float:
        """Return the A to share, given GRPO's. It is asked of each rollout that has a reward."""
        return advantage

    def norm(self, delta: np.ndarray, share: np.ndarray) -> float:
        return float(np.abs(delta).sum())

    def scale(self, advantage: float) -> float:
        """Return the size of advantage against which a token's weight is measured."""
        return abs(advantage)


@settings
class L1(Rule):
    """σ = s·δ / ‖δ‖₁. It does not sum to 1, and can reverse a rollout."""

    def sigma(self, delta: np.ndarray, share: np.ndarray, sign: float) -> np.ndarray:
        return sign * delta / self.norm(delta, share)


@settings
class L1Conserving(L1):
    """σ = l + u·(1 − Σl) with l = s·δ / ‖δ‖₁: the paper's L1 norm, and its Σσ = 1.

    What δ leaves unexplained is shared evenly. Where `L1` sums to 1, the two are equal.
    """

    def sigma(self, delta: np.ndarray, share: np.ndarray, sign: float) -> np.ndarray:
        explained = super().sigma(delta, share, sign)
        return explained + share * (1 - explained.sum())


@settings
class Softmax(Rule):
    """σ = softmax(s·δ / τ): the paper's own-answer run."""

    temperature: Positive = 1.0

    def sigma(self, delta: np.ndarray, share: np.ndarray, sign: float) -> np.ndarray:
        scaled = sign * delta / self.temperature
        weights = np.exp(scaled - scaled.max())
        return weights / weights.sum()


@settings
class L1Abs(Rule):
    """σ = |δ| / ‖δ‖₁: the reading of "L1-normalised" that sums to 1."""

    def sigma(self, delta: np.ndarray, share: np.ndarray, sign: float) -> np.ndarray:
        return np.abs(delta) / self.norm(delta, share)


@settings
class Centered(Rule):
    """σ = u + λ·s·z / ‖z‖₁ with z = δ − u·Σδ: GRPO plus a correction that sums to 0."""

    strength: NonNegative = 1.0

    def sigma(self, delta: np.ndarray, share: np.ndarray, sign: float) -> np.ndarray:
        z = delta - share * delta.sum()
        return share + self.strength * sign * z / self.norm(delta, share)

    def norm(self, delta: np.ndarray, share: np.ndarray) -> float:
        return float(np.abs(delta - share * delta.sum()).sum())


@settings
class Bounded(Rule):
    """σ ∝ u·B^(tanh(z) / 2), where z = s·(δ − mean δ) / √(τ² + var δ), over the tokens.

    Σσ = 1, and each token's weight σ_t / u_t lies between 1/B and B, so none changes its sign.
    A δ that varies by much less than τ gives GRPO.
    """

    max_weight: Annotated[float, Field(ge=1, allow_inf_nan=False)] = 5.0
    temperature: Positive = 0.5

    def sigma(self, delta: np.ndarray, share: np.ndarray, sign: float) -> np.ndarray:
        centred = delta - share @ delta
        z = sign * centred / math.hypot(self.temperature, *centred * np.sqrt(share))
        weights = share * self.max_weight ** (np.tanh(z) / 2)
        return weights / weights.sum()


@settings
class Additive(Rule):
    """Advantage = A·u + λ·δ / ‖δ‖₁, which gives a gradient also in a tied group."""

    strength: Positive = 1.0

    acts_without_advantage: ClassVar[bool] = True

    def sigma(self, delta: np.ndarray, share: np.ndarray, sign: float) -> np.ndarray:
        return self.advantages(delta, share, sign, 1.0)

    def advantages(
        self, delta: np.ndarray, share: np.ndarray, sign: float, advantage: float
    ) -> np.ndarray:
        return advantage * share + self.strength * delta / self.norm(delta, share)

    def scale(self, advantage: float) -> float:
        return abs(advantage) + self.strength


@settings
class Literal(Rule):
    """σ = δ / ‖δ‖₁, the paper's equation without the sign. For study only."""

    def __post_init__(self) -> None:
        warnings.warn(
            "sigma=literal rewards the step that broke a wrong trace. "
            "Train with sigma=l1_conserving.",
            stacklevel=2,
        )

    def sigma(self, delta: np.ndarray, share: np.ndarray, sign: float) -> np.ndarray:
        return delta / self.norm(delta, share)
