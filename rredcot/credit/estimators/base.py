"""The interface of an estimator."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from rredcot.credit.ranks import Ranks
from rredcot.credit.scoring.probes import Query
from rredcot.credit.trace import Trace
from rredcot.grading.verifier import BaseVerifier
from rredcot.models.chat import Chat
from rredcot.rollout.engine import Engine, Sampling


@dataclass(frozen=True)
class Estimate:
    """δ as named `terms` of T numbers each, or the `fallback` that says why there is none.

    `values` (T+1 each) are what the terms are differences of, where there is such a thing.
    `details` go into the trace's line of credit.jsonl. `noise` is about how much of a segment's δ
    may be rounding; a δ that is no larger on average is not used.
    """

    terms: dict[str, np.ndarray] = field(default_factory=dict)
    values: dict[str, np.ndarray] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    fallback: str | None = None
    noise: float = 0.0

    @classmethod
    def from_values(cls, values: dict[str, np.ndarray], **details: Any) -> "Estimate":
        """δ_t = V_t − V_{t−1} for each term."""
        return cls({name: np.diff(v) for name, v in values.items()}, values, details)


@dataclass(frozen=True)
class Tools:
    """What an estimator may use: the policy, and for `mc` a way to sample more from it."""

    model: Any
    chat: Chat
    engine: Engine | None = None
    sampling: Sampling = field(default_factory=Sampling)
    max_tokens: int | None = None
    seed: int = 0
    ranks: Ranks = field(default_factory=Ranks)
    verifier: BaseVerifier | None = None

    @property
    def options(self) -> dict[str, Any]:
        """All but the model and its chat, as `redistribute` takes them."""
        return {name: value for name, value in vars(self).items() if name not in ("model", "chat")}


class Estimator:
    """Ask for probes in `queries` and turn them into δ in `read`, or override `estimate`."""

    # Whether δ says good or bad, rather than "this led to the rollout's own outcome".
    signed: ClassVar[bool] = True
    # Whether a segment's δ depends on what comes after it.
    looks_ahead: ClassVar[bool] = False
    # Whether a rollout with no reference answer gets uniform credit, and is counted.
    needs_answer: ClassVar[bool] = False
    # Whether it needs `Tools.engine`.
    generates: ClassVar[bool] = False
    # Whether it can run on a model whose weights are sharded over ranks.
    shardable: ClassVar[bool] = True

    @property
    def wants_peers(self) -> bool:
        """Whether `Rollout.siblings` and `Rollout.peers` must be filled in."""
        return False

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

    def read(self, trace: Trace, tools: Tools) -> Estimate:
        raise NotImplementedError

    def estimate(self, traces: Sequence[Trace], tools: Tools) -> list[Estimate]:
        """Called once a batch on every rank, even with no traces."""
        return [self.read(trace, tools) for trace in traces]
