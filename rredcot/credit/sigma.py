"""From δ to each token's advantage: the rules for σ, and the `Credit` that they give.

`share_advantage` applies a rule, and the paper's is `L1Conserving`.
`share` is u_t, the segment's share of the thinking tokens; σ = u is plain GRPO. `sign` is
sign(A) where δ points towards correctness, and 1 where it points towards the rollout's own
outcome. Without it a negative A would reward the very step that broke a wrong trace.
"""

import math
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from rredcot.credit.estimators.base import Estimate
from rredcot.credit.rollout import Rollout
from rredcot.credit.state import State, Stateful
from rredcot.credit.trace import ScoredTrace
from rredcot.errors import RredcotError
from rredcot.files import FORMAT_VERSION
from rredcot.settings import NonNegative, Positive, settings


@dataclass(frozen=True)
class Credit:
    """The credit of one rollout. Each array has a number for each segment.

    Attributes:
        trace: The rollout, with its segments and its probes' scores.
        estimate: What the estimator returned.
        advantage: The rollout's advantage A.
        delta: δ, the sum of the estimate's terms.
        sigma: σ, each segment's part of A. It equals `share` in plain GRPO.
        token_advantages: The advantage that each token of the segment gets. That is A·σ / `share`,
            unless it is capped, or the rule gives credit where A is 0.
        fallback: Why every token got A, as in plain GRPO: for instance `zero_advantage`,
            `negligible` or `too_long`. It is None if the rule was applied.
        rule: The name of the rule's class.
    """

    trace: ScoredTrace
    estimate: Estimate
    advantage: float
    delta: np.ndarray
    sigma: np.ndarray
    token_advantages: np.ndarray
    fallback: str | None
    rule: str = ""

    @property
    def boundaries(self) -> list[int]:
        """The index of each segment's first token, and then the end of the last segment."""
        return self.trace.boundaries

    @property
    def segments(self) -> list[str]:
        """The text of each segment."""
        return self.trace.segments

    @property
    def share(self) -> np.ndarray:
        """Each segment's share of the thinking tokens that the model wrote."""
        return self.trace.share

    @property
    def cost(self) -> float:
        """The rollout's share of the tokens that credit passed through the model."""
        return self.trace.cost + self.estimate.cost

    @property
    def is_reversed(self) -> bool:
        """Whether the thinking as a whole is pushed against the rollout's advantage."""
        return bool(self.advantage * (self.token_advantages @ self.share) < 0)

    def per_token(self) -> np.ndarray:
        """Return the advantage of every token of the completion.

        Tokens after the thinking get A, and those that the model did not write get 0.
        """
        values = np.full(len(self.trace.rollout.completion_ids), self.advantage)
        by_token = np.repeat(self.token_advantages, np.diff(self.boundaries))
        values[self.trace.start : self.trace.thinking] = by_token
        return values * self.trace.loss_mask

    def record(self, **labels: object) -> dict[str, Any]:
        """Return the credit as a line of `credit.jsonl`.

        Args:
            **labels: Further keys of the line, such as `id` and `correct`.
        """
        rollout, estimate = self.trace.rollout, self.estimate
        spans, pieces = self.trace.spans, self.trace.pieces
        return {
            "format_version": FORMAT_VERSION,
            **labels,
            "problem": rollout.problem,
            "answer": rollout.answer,
            "solution": next(iter(rollout.solutions), None),
            "prompt_ids": list(rollout.prompt_ids),
            "completion_ids": list(rollout.completion_ids),
            "spans": [list(span) for span in spans],
            "span_chars": [len("".join(pieces[span.start : span.end])) for span in spans],
            "prefix": "".join(pieces[: self.trace.start]),
            "reply_template": self.trace.reply_template,
            "boundaries": self.boundaries,
            "segments": self.segments,
            "tail": "".join(pieces[self.trace.thinking :]),
            "probes": {},
            **estimate.details,
            "values": {name: values.tolist() for name, values in estimate.values.items()},
            "terms": {name: term.tolist() for name, term in estimate.terms.items()},
            "delta": self.delta.tolist(),
            "rule": self.rule,
            "sigma": self.sigma.tolist(),
            "advantage": self.advantage,
            "segment_advantages": (self.token_advantages * self.share).tolist(),
            "token_advantages": self.token_advantages.tolist(),
            "fallback": self.fallback,
        }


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


def share_advantage(
    uniform: Credit, rule: Rule, is_signed: bool, max_token_weight: float | None, state: State
) -> Credit:
    """Give segment t the advantage A·σ_t, and spread it over its tokens.

    `uniform` is plain GRPO's credit, with δ. It stands if the rule cannot be applied.
    """
    delta, share, advantage = uniform.delta, uniform.share, uniform.advantage
    if rule.norm(delta, share) <= max(rule.min_norm, uniform.estimate.noise * len(delta)):
        return replace(uniform, fallback="negligible")
    sign = -1.0 if is_signed and advantage < 0 else 1.0
    inputs = RuleInputs(uniform.trace, uniform.estimate, delta, share, sign, advantage, state)
    by_segment = rule.segment_advantages(inputs)
    check_shape(by_segment, share, f"The σ of {type(rule).__name__}")
    if not np.isfinite(by_segment).all():
        return replace(uniform, fallback="not_finite")
    sigma = by_segment / advantage if advantage else rule.sigma(delta, share, sign)
    by_token = by_segment / share  # That is A where σ is the share.
    if max_token_weight:
        by_token = capped(by_token, share, max_token_weight * rule.scale(advantage))
    return replace(uniform, sigma=sigma, token_advantages=by_token)


def capped(by_token: np.ndarray, share: np.ndarray, limit: float) -> np.ndarray:
    """Clip the tokens' advantages at ±`limit`, and shift the others so that the total stays."""
    from scipy.optimize import brentq

    largest, total = np.abs(by_token).max(), by_token @ share
    if largest <= limit:
        return by_token

    def surplus(shift: float) -> float:
        return np.clip(by_token + shift, -limit, limit) @ share - total

    reach = largest + limit
    if surplus(-reach) * surplus(reach) >= 0:  # The total leaves no room: all tokens are equal.
        return np.full_like(by_token, total)
    return np.clip(by_token + brentq(surplus, -reach, reach), -limit, limit)


def check_shape(values: np.ndarray, share: np.ndarray, what: str) -> None:
    """Refuse what a user's estimator or rule returned, unless it has a number for each segment."""
    if np.shape(values) != share.shape:
        raise RredcotError(
            f"{what} has the shape {np.shape(values)}, but needs a number for each of the "
            f"{len(share)} segments. `Estimate.from_values` takes one for each boundary."
        )


@settings
class L1(Rule):
    """σ = s·δ / ‖δ‖₁. It does not sum to 1, and can reverse a rollout."""

    def sigma(self, delta: np.ndarray, share: np.ndarray, sign: float) -> np.ndarray:
        return sign * delta / self.norm(delta, share)


@settings
class L1Conserving(L1):
    """σ = l + u·(1 − Σl) with l = s·δ / ‖δ‖₁: the paper's L1 norm, and its Σσ = 1.

    What δ leaves unexplained is shared by the segments' lengths. Where `L1` sums to 1, the two
    are equal.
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
