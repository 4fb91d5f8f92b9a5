"""Parts of a user's own, written against the releases' docs. Do not bring this file up to date."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.scoring.probes import OWN_TOKENS, Probe, Query
from rredcot.credit.segmenters import Segmenter
from rredcot.credit.sigma import Rule
from rredcot.credit.trace import Rollout, Trace, tokens_at
from rredcot.models.chat import Chat
from rredcot.settings import Count, settings


@settings
class TopK(Rule):
    k: Count = 2

    def sigma(self, delta, share, sign):
        chosen = np.isin(np.arange(len(delta)), np.argsort(-sign * delta)[: self.k])
        return chosen / chosen.sum()


@settings
class Bonus(TopK):
    acts_without_advantage: ClassVar[bool] = True

    def advantages(self, delta, share, sign, advantage):
        return super().advantages(delta, share, sign, advantage) + 0.1 * np.tanh(delta)


class AtSpaces(Segmenter):
    def needs_entropy(self, pieces):
        return True

    def boundaries(self, pieces, entropy):
        spaces = [i for i, character in enumerate("".join(pieces)) if character == " "]
        cuts = [cut for cut in tokens_at(pieces, spaces) if entropy[cut] > entropy.mean()]
        return sorted({0, *cuts, len(pieces)})


@settings
class Probing(Estimator):
    """As release 25e2fa2 described an estimator, with a helper whose name has a meaning today."""

    def queries(self, trace: Trace, chat: Chat) -> list[Query]:
        return trace.queries(self.observe(trace.rollout, chat))

    def read(self, trace: Trace, tools: Tools) -> Estimate:
        logps = trace.token_logps(self.observe(trace.rollout, tools.chat))
        return Estimate.from_values({"mine": logps.sum(axis=1)}, length=len(trace.segments))

    def observe(self, rollout: Rollout, chat: Chat) -> Probe:
        return Probe(tuple(chat.encode("So ")), tuple(chat.encode(rollout.answer)))


class Hinted(Estimator):
    """With all that release ca34e45 added."""

    needs_answer = True
    looks_ahead = True
    wants_peers = True

    def scoring_prompt(self, trace: Trace, chat: Chat) -> Sequence[int]:
        right = sum(correct for _, _, correct in trace.rollout.siblings)
        return [*trace.rollout.prompt_ids, *chat.encode(f"{right} of {len(trace.segments)}:")]

    def scored_tokens(self, trace: Trace) -> Sequence[int]:
        return range(trace.thinking)

    def estimate(self, traces: Sequence[Trace], tools: Tools) -> list[Estimate]:
        assert tools.ranks.any(True)
        terms = [trace.by_segment(trace.logps[OWN_TOKENS] * trace.own) for trace in traces]
        return [
            Estimate({"mine": term + trace.is_correct()}, noise=trace.rounding)
            for trace, term in zip(traces, terms, strict=True)
        ]
