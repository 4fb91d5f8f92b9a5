"""The interface of an estimator."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from rredcot.credit.ranks import Ranks
from rredcot.credit.rollout import Rollout
from rredcot.credit.scoring.probes import Query
from rredcot.credit.state import State, Stateful
from rredcot.credit.trace import ScoredTrace, Trace
from rredcot.grading.verifier import BaseVerifier
from rredcot.models.chat import Chat
from rredcot.rollout.engine import Engine, Sampling

if TYPE_CHECKING:
    from transformers import PreTrainedModel


@dataclass(frozen=True)
class Estimate:
    """δ as named `terms` of T numbers each, or the `fallback` that says why there is none.

    `values` (T+1 each) are what the terms are differences of, where there is such a thing.
    `details` go into the trace's line of credit.jsonl. `noise` is about how much of a segment's δ
    may be rounding; a δ that is no larger on average is not used. `cost` is filled in: the
    trace's share of the tokens that the estimator itself passed through the model.
    """

    terms: dict[str, np.ndarray] = field(default_factory=dict)
    values: dict[str, np.ndarray] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    fallback: str | None = None
    noise: float = 0.0
    cost: float = 0.0

    @classmethod
    def from_values(cls, values: dict[str, np.ndarray], **details: object) -> "Estimate":
        """δ_t = V_t − V_{t−1} for each term."""
        return cls({name: np.diff(v) for name, v in values.items()}, values, details)


@dataclass(frozen=True)
class Tools:
    """What an estimator may use: the policy, and for `mc` a way to sample more from it.

    `verifier` is the run's. `state` is the estimator's own, if it learns.
    """

    model: "PreTrainedModel"
    chat: Chat
    engine: Engine | None = None
    sampling: Sampling = field(default_factory=Sampling)
    max_tokens: int | None = None
    seed: int = 0
    ranks: Ranks = field(default_factory=Ranks)
    verifier: BaseVerifier | None = None
    state: State = None


class Estimator(Stateful):
    """Ask for probes in `queries` and turn them into δ in `read`, or override `estimate`."""

    # Whether δ says good or bad, rather than "this led to the rollout's own outcome".
    signed: ClassVar[bool] = True
    # Whether a segment's δ depends on what comes after it.
    looks_ahead: ClassVar[bool] = False
    # Whether a rollout with no reference answer gets uniform credit, and is counted.
    needs_answer: ClassVar[bool] = False
    # Whether it also reads the rollouts whose advantage is 0, such as those of a tied group.
    wants_ties: ClassVar[bool] = False
    # Whether it needs `Tools.engine`.
    generates: ClassVar[bool] = False
    # Whether it can run on a model whose weights are sharded over ranks.
    shardable: ClassVar[bool] = True

    @property
    def wants_peers(self) -> bool:
        """Whether `Rollout.siblings` and `Rollout.peers` must be filled in."""
        return False

    @property
    def can_be_causal(self) -> bool:
        """Whether, of a `Trace` that is `causal`, each value follows from the text before it."""
        return not self.looks_ahead

    def needs_siblings(self, rollout: Rollout) -> bool:
        """Narrow `wants_peers` to some rollouts, which spares grading and sending the others."""
        return self.wants_peers

    def has_reference(self, rollout: Rollout) -> bool:
        """A rollout without one gets uniform credit, and is counted."""
        return bool(rollout.answer) or not self.needs_answer

    def check(self) -> None:
        """Raise for what is missing, before any model loads."""

    def scoring_prompt(self, trace: Trace, chat: Chat) -> Sequence[int]:
        """Return the prompt after which the thinking is read, for entropies and probes too."""
        return trace.rollout.prompt_ids

    def scored_tokens(self, trace: Trace) -> Sequence[int]:
        """Return rising indices of the thinking, to be scored in `trace.logps[OWN_TOKENS]`."""
        return ()

    def queries(self, trace: Trace, chat: Chat) -> Iterable[Query]:
        """Return the probes to score. Their results will be in `trace.logps`."""
        return ()

    def read(self, trace: ScoredTrace, tools: Tools) -> Estimate:
        raise NotImplementedError

    def estimate(self, traces: Sequence[ScoredTrace], tools: Tools) -> list[Estimate]:
        """Called once a batch on every rank, even with no traces."""
        return [self.read(trace, tools) for trace in traces]
