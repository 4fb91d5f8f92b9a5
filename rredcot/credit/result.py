"""The credit of one rollout."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rredcot.credit.estimators.base import Estimate
from rredcot.credit.trace import ScoredTrace
from rredcot.files import FORMAT_VERSION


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
    """

    trace: ScoredTrace
    estimate: Estimate
    advantage: float
    delta: np.ndarray
    sigma: np.ndarray
    token_advantages: np.ndarray
    fallback: str | None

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
        values[: self.trace.thinking] = np.repeat(self.token_advantages, np.diff(self.boundaries))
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
            "boundaries": self.boundaries,
            "segments": self.segments,
            "tail": "".join(pieces[self.trace.thinking :]),
            "probes": {},
            **estimate.details,
            "values": {name: values.tolist() for name, values in estimate.values.items()},
            "terms": {name: term.tolist() for name, term in estimate.terms.items()},
            "delta": self.delta.tolist(),
            "sigma": self.sigma.tolist(),
            "advantage": self.advantage,
            "segment_advantages": (self.token_advantages * self.share).tolist(),
            "token_advantages": self.token_advantages.tolist(),
            "fallback": self.fallback,
        }
