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
    """All that a rule may know of a rollout.

    Attributes:
        trace: The rollout and its segments. Its rewards are in `trace.rollout`.
        estimate: What the estimator returned, with its terms and values.
        delta: Each segment's δ.
        share: Each segment's share of the thinking tokens.
        sign: As in `Rule.sigma`.
        advantage: The rollout's advantage A.
        state: The rule's own state, if it learns.
    """

    trace: ScoredTrace
    estimate: Estimate
    delta: np.ndarray  # (T,)
    share: np.ndarray  # (T,)
    sign: float
    advantage: float
    state: State


@settings
class Rule(Stateful, ABC):
    """Turns δ into each segment's part of the advantage. Most rules define `sigma` alone.

    A segment's advantage is A·σ, and each of its tokens gets that divided by the segment's share
    of the thinking tokens. So σ = `share` gives every token A, which is plain GRPO.

    Attributes:
        min_norm: A δ whose `norm` is at most this is taken for noise, and every token gets A.
        acts_without_advantage: Set it if `advantages` gives credit even where A is 0, as in a
            group whose rewards tie. Such rollouts are then scored too. The estimator must be
            `signed`, unless the rule is `causal`.
        causal: Set it if all that the rule is given of a segment, its cuts too, must follow from
            the text before it. The whole completion is then cut, and each rollout needs a reward.

    Examples:
        This rule gives all the credit to the best segment, or all the blame to the worst.

        >>> class WinnerTakesAll(Rule):
        ...     def sigma(self, delta, share, sign):
        ...         return np.eye(len(delta))[np.argmax(sign * delta)]
        >>> delta, share = np.array([2.0, -1.0, 0.5]), np.array([0.25, 0.25, 0.5])
        >>> WinnerTakesAll().sigma(delta, share, sign=1.0)
        array([1., 0., 0.])
        >>> WinnerTakesAll().sigma(delta, share, sign=-1.0)
        array([0., 1., 0.])
    """

    min_norm: NonNegative = 1e-4

    acts_without_advantage: ClassVar[bool] = False
    causal: ClassVar[bool] = False

    @property
    def is_unbiased(self) -> bool:
        """Whether its expected gradient is known to be GRPO's. A·σ's is not, even where Σσ = 1."""
        return False

    @abstractmethod
    def sigma(self, delta: np.ndarray, share: np.ndarray, sign: float) -> np.ndarray:
        """Return σ, each segment's part of the advantage. If it sums to 1, the total is GRPO's.

        Args:
            delta: Each segment's δ.
            share: Each segment's share of the thinking tokens that the model wrote. It sums to 1.
            sign: −1 if A is negative and the estimator is `signed`, and otherwise 1. Multiply δ
                by it, so that a wrong rollout's worst step gets the most blame.
        """

    def advantages(
        self, delta: np.ndarray, share: np.ndarray, sign: float, advantage: float
    ) -> np.ndarray:
        """Return each segment's advantage, by default A·σ.

        Override it for credit that is no multiple of A. Set `acts_without_advantage` too if it
        should apply where A is 0; `sigma` is then only what is reported for those rollouts.

        Args:
            delta: Each segment's δ.
            share: Each segment's share of the thinking tokens.
            sign: As in `sigma`.
            advantage: The rollout's advantage A.

        Examples:
            `Additive` overrides it, so its segments get credit even in a tied group.

            >>> from rredcot.credit.sigma import Additive, L1Conserving
            >>> delta, share = np.array([3.0, -1.0]), np.array([0.5, 0.5])
            >>> L1Conserving().advantages(delta, share, sign=1.0, advantage=2.0)
            array([2., 0.])
            >>> Additive().advantages(delta, share, sign=1.0, advantage=0.0)
            array([ 0.75, -0.25])
        """
        return advantage * self.sigma(delta, share, sign)

    def segment_advantages(self, inputs: RuleInputs) -> np.ndarray:
        """Return each segment's advantage, by default from `advantages`.

        Override this one instead to read rewards, the estimator's values or the rule's state.

        Args:
            inputs: All that is known of the rollout.
        """
        return self.advantages(inputs.delta, inputs.share, inputs.sign, inputs.advantage)

    def rollout_advantage(self, rollout: Rollout, advantage: float, state: State) -> float:
        """Return the advantage A to share, by default GRPO's.

        It is called before scoring, for each rollout that has a reward, even with no estimator.

        Args:
            rollout: The rollout, with its `reward` and `sibling_rewards`.
            advantage: Its advantage within its group.
            state: The rule's own state, if it learns.
        """
        return advantage

    def norm(self, delta: np.ndarray, share: np.ndarray) -> float:
        """Return the size of δ that is compared with `min_norm`, by default its L1 norm.

        Args:
            delta: Each segment's δ.
            share: Each segment's share of the thinking tokens.
        """
        return float(np.abs(delta).sum())

    def scale(self, advantage: float) -> float:
        """Return what `Method.max_token_weight` is a multiple of, by default the size of A.

        Args:
            advantage: The rollout's advantage A.
        """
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


def spread_over_tokens(
    advantages: np.ndarray, share: np.ndarray, limit: float | None = None
) -> np.ndarray:
    """Return what each token of segment t gets, A·σ_t / share_t. That is A where σ is the share.

    With a `limit`, larger values are clipped and what they lose is spread evenly over the
    other tokens, so that the trace's total stays the same.
    """
    values = advantages / share
    if limit is None or np.abs(values).max() <= limit:
        return values
    from scipy.optimize import brentq

    def surplus(shift: float) -> float:
        return float(np.clip(values + shift, -limit, limit) @ share - advantages.sum())

    reach = float(np.abs(values).max()) + limit
    if surplus(-reach) * surplus(reach) >= 0:  # The total leaves no room: all tokens are equal.
        return np.full_like(values, advantages.sum())
    return np.clip(values + brentq(surplus, -reach, reach), -limit, limit)
