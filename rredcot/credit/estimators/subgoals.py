"""Our estimator: where a trace left the reference's path, from one forward pass."""

from collections.abc import Sequence
from itertools import pairwise
from typing import ClassVar

import numpy as np

from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.estimators.numbers import (
    first_mentions,
    mathematical,
    reached_and_strayed,
    with_digits,
)
from rredcot.credit.rollout import Rollout
from rredcot.credit.scoring.probes import OWN_TOKENS
from rredcot.credit.trace import ScoredTrace, Trace
from rredcot.models.chat import Chat
from rredcot.settings import Count, NonNegative, settings


@settings
class Subgoals(Estimator):
    """δ_t = Σ w_i·(reached_i − strayed_i − doubt_i), over the tokens i of segment t.

    The subgoals are the reference's numbers. A number that is new to the trace has either
    `reached` one or `strayed`. `doubt` is how little the model expects a token of mathematics
    once it has read the reference. w is highest where the trace turns from reaching to straying.

    A row without a solution takes the group's shortest other right rollout for one, if `peers`.
    `withheld` makes it a control that sees no reference: δ is the model's own doubt alone.

    Under a baseline no term may depend on later text. So w is 1, a segment's mathematics is found
    in its own text alone, and there are no peers.
    """

    focus: NonNegative = 3.0
    peers: bool = True
    max_solution_tokens: Count = 2048
    hint: str = "In short:\n{solution}\nThe answer is {answer}.\n\nIn detail:\n"
    withheld: bool = False

    looks_ahead: ClassVar[bool] = True
    needs_answer: ClassVar[bool] = True

    @property
    def wants_peers(self) -> bool:
        return self.peers and not self.withheld

    @property
    def can_be_causal(self) -> bool:
        return True

    def needs_siblings(self, rollout: Rollout) -> bool:
        # A subclass may read the siblings of a row that has a solution too.
        has_no_use = rollout.solutions and type(self) is Subgoals
        return self.wants_peers and not has_no_use

    def scoring_prompt(self, trace: Trace, chat: Chat) -> Sequence[int]:
        """The hint opens the model's own turn, which needs no knowledge of the chat template."""
        if self.withheld:
            return trace.rollout.prompt_ids
        solution = next(iter(self._solutions(trace, chat)), "")
        ids = chat.encode(chat.escape(solution))
        if len(ids) > self.max_solution_tokens:
            solution = chat.decode(ids[: self.max_solution_tokens])
        parts = self.hint.replace("{answer}", chat.escape(trace.rollout.answer)).split("{solution}")
        return [*trace.rollout.prompt_ids, *chat.encode(chat.escape(solution).join(parts))]

    def scored_tokens(self, trace: Trace) -> Sequence[int]:
        # In a causal trace, which tokens are mathematics is known only once it is cut.
        wanted = trace.own if trace.causal else trace.own & mathematical(trace.thinking_pieces)
        return np.flatnonzero(wanted).tolist()

    def read(self, trace: ScoredTrace, tools: Tools) -> Estimate:
        if OWN_TOKENS not in trace.logps:
            return Estimate(fallback="no_mathematics")
        rollout, pieces, chat = trace.rollout, trace.thinking_pieces, tools.chat
        scored, logps = np.array(self.scored_tokens(trace)), trace.logps[OWN_TOKENS]
        solutions = self._solutions(trace, chat)
        boundaries, focus = [trace.start, trace.thinking], self.focus if solutions else 0
        if trace.causal:  # Each segment is read by itself, and w is 1.
            boundaries, focus = trace.boundaries, 0
            parts = [mathematical(pieces[start:end]) for start, end in pairwise(boundaries)]
            is_mathematics = np.concatenate(parts)[scored - trace.start]
            scored, logps = scored[is_mathematics], logps[is_mathematics]
        references = [] if self.withheld else [*solutions, *rollout.answers]
        mentions = first_mentions(trace, boundaries, chat)
        # A number in an environment's reply was given to the model, as those of the problem were.
        reached, strayed = reached_and_strayed(trace, mentions, references) * trace.own
        if not solutions:  # With no path to follow, no number is off it.
            strayed[:] = 0
        weight = _turning(reached, strayed, focus)
        terms = {"reached": reached, "strayed": -strayed, "doubt": -_doubt(pieces, scored, logps)}
        hint = self.scoring_prompt(trace, chat)[len(rollout.prompt_ids) :]
        reread = {"hint_ids": hint, "at": scored.tolist(), "logp": logps.tolist()}
        return Estimate(
            {name: trace.by_segment(weight * term) for name, term in terms.items()},
            details={"reread": reread, "no_solution": not solutions},
        )

    def _solutions(self, trace: Trace, chat: Chat) -> Sequence[str]:
        rollout = trace.rollout
        if self.withheld:
            return []
        if rollout.solutions or not self.peers or trace.causal:
            return rollout.solutions
        return [chat.decode(min(rollout.peers, key=len))] if rollout.peers else []


def _turning(reached: np.ndarray, strayed: np.ndarray, focus: float) -> np.ndarray:
    """w_i = exp(−focus·c_i), where c_i is the share of new numbers that speak against a turn at i.

    Those are the ones that strayed before it, and the ones that reached a subgoal from it on.
    """
    against = np.cumsum(strayed) - strayed + np.cumsum(reached[::-1])[::-1]
    return np.exp(-focus * against / (reached.sum() + strayed.sum() + 1))


def _doubt(pieces: Sequence[str], scored: np.ndarray, logps: np.ndarray) -> np.ndarray:
    """log(1 + surprisal), so that no one token decides. A symbol may be style, and counts ½."""
    doubt = np.zeros(len(pieces))
    doubt[scored] = np.log1p(-logps)
    return doubt * np.where(with_digits(pieces), 1.0, 0.5)
