"""`Method`, which holds a segmenter, an estimator and a rule, and the methods that have names."""

import logging
from dataclasses import field, replace
from typing import Annotated, Any

from pydantic import Field

from rredcot.credit.baseline import Baseline
from rredcot.credit.estimators.base import Estimator
from rredcot.credit.estimators.none import NoEstimator
from rredcot.credit.estimators.numbers import Numbers
from rredcot.credit.estimators.reference import Reference
from rredcot.credit.estimators.subgoals import Subgoals
from rredcot.credit.segmenters import Hybrid, Lines, Segmenter
from rredcot.credit.sigma import Bounded, L1Conserving, Rule
from rredcot.credit.state import CreditState
from rredcot.errors import RredcotError
from rredcot.models.chat import NEUTRAL_OPENING
from rredcot.settings import Count, settings

log = logging.getLogger(__name__)

# The parts of `recommended`. A baseline is subtracted from rewards, which single traces lack.
FOR_SINGLE_TRACES: dict[str, Any] = {
    "segmenter": Hybrid(),
    "estimator": Subgoals(),
    "sigma": Bounded(),
}
IN_TRAINING: dict[str, Any] = {
    "segmenter": Lines(),
    "estimator": Numbers(),
    "sigma": Baseline(tie_margin=0.3),
}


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
        baseline_in_training: Set by `recommended`. Where there are rewards, its components
            then give way to those of the fitted baseline.
        overridden: The components given to `recommended`. They never give way.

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
    overridden: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.causal:
            self._check_causal()
        elif self.sigma.acts_without_advantage and not self.estimator.signed:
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
                "estimator=numbers, subgoals, none, or reference without peers or relative space."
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
        """Return the fitted baseline, which `+recipe=recommended` trains with.

        Rollouts without rewards, such as a single trace, get their credit from `hybrid`, `subgoals`
        and `bounded`. Those with rewards, as in training, get the fitted baseline on `numbers`.
        The recipe's supervised term is an argument of the trainer.

        Args:
            **changes: Fields to set otherwise, for both uses. Each changes only what it names.
                What the fitted baseline cannot work with is refused once it is needed.
        """
        if isinstance(changes.get("sigma"), Baseline):  # It can serve only in training.
            return cls(**IN_TRAINING | changes)
        overridden = tuple(name for name in IN_TRAINING if name in changes)
        fields: dict[str, Any] = FOR_SINGLE_TRACES | {"baseline_in_training": True} | changes
        return cls(**fields, overridden=overridden)

    def for_training(self) -> "Method":
        """Return the method for rollouts with rewards: this one, unless it is `recommended`."""
        if not self.baseline_in_training:
            return self
        parts = {
            name: part
            for name, part in IN_TRAINING.items()
            if name not in self.overridden and getattr(self, name) == FOR_SINGLE_TRACES[name]
        }
        try:
            method = replace(self, **parts, baseline_in_training=False, overridden=())
        except RredcotError as error:
            raise RredcotError(
                f"The recommended method trains with the fitted baseline. {error} Or train with "
                "subgoals: Method.recommended(baseline_in_training=False)."
            ) from None
        method._log_parts("in training")
        return method

    def for_single_traces(self) -> "Method":
        """Return the method for rollouts without rewards, which a baseline cannot serve."""
        if self.causal:
            raise RredcotError(
                "A baseline is fitted to the rewards of groups, so it cannot credit one trace. "
                "Give each rollout its `reward` and call `redistribute`, measure it with "
                "task=analysis analysis=gradient, or use another sigma."
            )
        if self.baseline_in_training:
            self._log_parts("for single traces")
        return self

    def _log_parts(self, use: str) -> None:
        parts = (type(part).__name__ for part in (self.segmenter, self.estimator, self.sigma))
        log.info("Method.recommended() %s is %s.", use, " + ".join(parts))

    @property
    def causal(self) -> bool:
        """Whether no token's advantage may depend on later text, except through the reward.

        Such a method cuts the whole completion, and needs each rollout's reward.
        """
        return self.sigma.causal

    @property
    def redistributes(self) -> bool:
        """False for plain GRPO. A baseline needs no estimator."""
        return self.estimates or self.causal

    @property
    def estimates(self) -> bool:
        """Whether it has an estimator."""
        return not isinstance(self.estimator, NoEstimator)

    def initial_state(self) -> CreditState:
        return CreditState(self.estimator.initial_state(), self.sigma.initial_state())
