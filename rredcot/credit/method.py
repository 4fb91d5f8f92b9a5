"""A segmenter, an estimator and a rule, and how δ and an advantage become a rollout's credit."""

import math
from dataclasses import field, replace
from typing import Annotated, Any

from pydantic import Field

from rredcot.credit.baseline import Baseline
from rredcot.credit.estimators.base import Estimator
from rredcot.credit.estimators.none import NoEstimator
from rredcot.credit.estimators.numbers import Numbers
from rredcot.credit.estimators.reference import Reference
from rredcot.credit.estimators.subgoals import Subgoals
from rredcot.credit.rollout import Rollout
from rredcot.credit.segmenters import ByTurn, Hybrid, Lines, Segmenter
from rredcot.credit.sigma import Bounded, L1Conserving, Rule
from rredcot.credit.state import CreditState
from rredcot.errors import RredcotError
from rredcot.models.chat import NEUTRAL_OPENING
from rredcot.settings import Count, settings


@settings
class Method:
    """A segmenter, an estimator and a σ rule. The defaults are `Method.paper()`.

    Parts that cannot work together are refused with `RredcotError`.

    Attributes:
        segmenter: Cuts the thinking into segments.
        estimator: Gives each segment its δ.
        sigma: The rule, which turns δ into each segment's part of the advantage. Or the fitted
            baseline, `rredcot.credit.baseline.Baseline`, which takes δ for a feature.
        max_token_weight: Caps a token's advantage at this multiple of the size of A, and keeps
            the rollout's total. None is no cap.
        token_budget: The number of tokens in one forward call, of the scorer or the update.
        baseline_in_training: Set by `recommended`, whose parts then give way to the fitted
            baseline wherever there are rewards. It does nothing with other parts.

    Examples:
        >>> from rredcot.credit.segmenters import Fixed
        >>> method = Method.recommended(segmenter=Fixed(k=32))
        >>> [type(part).__name__ for part in (method.segmenter, method.estimator, method.sigma)]
        ['Fixed', 'Subgoals', 'Bounded']
    """

    segmenter: Segmenter = field(default_factory=Hybrid)
    estimator: Estimator = field(default_factory=lambda: Reference(opening=NEUTRAL_OPENING))
    sigma: Rule | Baseline = field(default_factory=L1Conserving)
    max_token_weight: Annotated[float, Field(ge=1)] | None = None
    token_budget: Count = 4096
    baseline_in_training: bool = False

    def __post_init__(self) -> None:
        if self.causal:
            self._check_causal()
        elif self._acts_without_advantage and not self.estimator.signed:
            raise RredcotError(
                f"{type(self.sigma).__name__} adds δ to the advantage, but the δ of "
                f"{type(self.estimator).__name__} does not say good or bad, so wrong answers "
                "would be reinforced. Use sigma=softmax, or estimator=reference."
            )

    def _check_causal(self) -> None:
        rule = f"{type(self.sigma).__name__} is unbiased only if it sees no later text"
        if not self.segmenter.causal:
            raise RredcotError(
                f"{rule}, but the cuts of {type(self.segmenter).__name__} depend on it. Use "
                "segmenter=lines (`Lines()`), turns, or fixed with no max_segments."
            )
        if not self.estimator.can_be_causal:
            raise RredcotError(
                f"{rule}, but the δ of this {type(self.estimator).__name__} depends on it. Use "
                "estimator=none, subgoals, or reference with no peers and no relative space."
            )
        if self.max_token_weight:
            raise RredcotError(f"{rule}, but a cap does. Set objective.max_token_weight=null.")

    @classmethod
    def paper(cls, **changes: Any) -> "Method":
        """Return the paper's method: `hybrid`, `reference_neutral` and `l1_conserving`.

        Args:
            **changes: Fields to set otherwise.
        """
        return cls(**changes)

    @classmethod
    def recommended(cls, **changes: Any) -> "Method":
        """Return our best method, that of `+recipe=recommended`.

        Rollouts without rewards, such as a single trace, get their credit from `hybrid`, `subgoals`
        and `bounded`. Those with rewards, as in training, get the fitted baseline on `numbers`.

        Args:
            **changes: Fields to set otherwise. With a cap, an estimator, a rule, or a segmenter
                other than `Lines` or `ByTurn`, the first three parts are used in training too.
        """
        chooses_hybrid = isinstance(changes.get("segmenter"), Hybrid)
        is_ours = not (chooses_hybrid or {"estimator", "sigma"} & changes.keys())
        parts: dict[str, Any] = {"estimator": Subgoals(), "sigma": Bounded()}
        parts["baseline_in_training"] = is_ours
        return cls(**parts | changes)

    def for_training(self) -> "Method":
        """Return the method for rollouts with rewards: this one, unless it is `recommended`."""
        segmenter = Lines() if self.segmenter == Hybrid() else self.segmenter
        parts = (self.estimator, self.sigma, self.max_token_weight)
        is_unchanged = parts == (Subgoals(), Bounded(), None) and type(segmenter) in (Lines, ByTurn)
        if not (self.baseline_in_training and is_unchanged):
            return self
        return replace(
            self,
            segmenter=segmenter,
            estimator=Numbers(),
            sigma=Baseline(tie_margin=0.3),
            baseline_in_training=False,
        )

    @property
    def causal(self) -> bool:
        """Whether no token's advantage may depend on later text, except through the reward.

        Such a method cuts the whole completion, and needs each rollout's reward.
        """
        return isinstance(self.sigma, Baseline) or self.sigma.causal

    @property
    def _acts_without_advantage(self) -> bool:
        return isinstance(self.sigma, Baseline) or self.sigma.acts_without_advantage

    @property
    def redistributes(self) -> bool:
        """False for plain GRPO. A baseline needs no estimator."""
        return self.estimates or self.causal

    @property
    def estimates(self) -> bool:
        return not isinstance(self.estimator, NoEstimator)

    def initial_state(self) -> CreditState:
        return CreditState(self.estimator.initial_state(), self.sigma.initial_state())

    def can_use(self, advantage: float) -> bool:
        """Whether a rollout with this advantage is worth scoring."""
        wants_all = self._acts_without_advantage or self.estimator.wants_ties
        return self.redistributes and (advantage != 0 or wants_all)

    def skip_reason(self, advantage: float) -> str | None:
        if self.can_use(advantage):
            return None
        return "zero_advantage" if self.redistributes else "no_estimator"

    def advantage(self, rollout: Rollout, group_advantage: float, state: CreditState) -> float:
        """Return A, the advantage to share: GRPO's, unless the rule has its own."""
        if rollout.reward is None:
            return group_advantage
        advantage = float(self.sigma.rollout_advantage(rollout, group_advantage, state.rule))
        if not math.isfinite(advantage):
            raise RredcotError(
                f"{type(self.sigma).__name__}.rollout_advantage returned {advantage} for a reward "
                f"of {rollout.reward}. Return a finite number."
            )
        return advantage
