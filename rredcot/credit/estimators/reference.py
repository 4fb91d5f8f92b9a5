"""The paper's estimator (Algorithm 1): δ_t = (R_t − R_{t−1}) + (v_t − v_{t−1})."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.rollout import Rollout
from rredcot.credit.scoring.probes import Probe, Query
from rredcot.credit.trace import ScoredTrace, Trace
from rredcot.models.chat import Chat
from rredcot.models.transcript import Transcript, render
from rredcot.settings import Count, NonNegative, settings


class _Target(NamedTuple):
    """A reference answer or solution, as a probe."""

    probe: Probe
    weight: float = 1.0  # Of its probability, in the sum over all answers or all solutions.
    # Tokens of the target that are only context: the tools' replies, and the joint form's cue.
    replies: Sequence[int] = ()
    answer_cue: range = range(0)


@settings
class Reference(Estimator):
    """R_t = log p(answer | prefix_t) and v_t = log p(solution | prefix_t).

    Several answers exclude each other, so R_t is the log of their summed probability.
    With several solutions, v_t is the log of their utility-weighted mean probability. The
    dataset's have utility 1, and the group's other correct rollouts have `peer_utility`.
    `joint` scores each solution with the answer after it: p(u*|s)·p(y*|s,u*).
    The `relative` space is probability as a share of the trace's highest, which cannot underflow.
    At a turn's start, values are taken after `opening`, words that say nothing. Without them they
    are taken in an empty turn, where a reference is likelier than after any text, and the turn's
    first segment gets the blame.
    """

    answer_weight: NonNegative = 1.0
    solution_weight: NonNegative = 1.0
    answer_mean: bool = False
    solution_mean: bool = False
    space: Literal["log", "probability", "relative"] = "log"
    joint: bool = False
    max_solutions: Count | None = None
    peer_utility: NonNegative = 0.0
    max_solution_tokens: Count | None = None
    opening: str = ""

    needs_answer: ClassVar[bool] = True  # Or a solution alone: see `has_reference`.

    def __post_init__(self) -> None:
        if not self.solution_weight and not self.answer_weight:
            raise ValueError("both weights are 0; for plain GRPO use estimator=none")
        if not self.solution_weight and (self.joint or self.peer_utility):
            raise ValueError("`joint` and `peer_utility` need a solution_weight above 0")

    @property
    def wants_peers(self) -> bool:
        return self.peer_utility > 0

    @property
    def can_be_causal(self) -> bool:
        """Peers are chosen by a mean that holds this reward, and `relative` space looks ahead."""
        return self.space != "relative" and not self.wants_peers

    def has_reference(self, rollout: Rollout) -> bool:
        """A row with a solution and no answer, as for code, goes by v_t alone."""
        return super().has_reference(rollout) or bool(rollout.solutions and self.solution_weight)

    def queries(self, trace: Trace, chat: Chat) -> list[Query]:
        opening = tuple(chat.encode(self.opening))
        return [
            query
            for targets in self._targets(trace, chat).values()
            for target in targets
            for query in trace.queries(target.probe, opening)
        ]

    def read(self, trace: ScoredTrace, tools: Tools) -> Estimate:
        """Return R_t as the `answer` term's values, and v_t as the `solution` term's."""
        opening = tuple(tools.chat.encode(self.opening))
        # With a weight of 0 the answer is scored only for a row without a solution.
        weights = {"answer": self.answer_weight or 1.0, "solution": self.solution_weight}
        is_mean = {"answer": self.answer_mean, "solution": self.solution_mean}
        probes: dict[str, dict] = {}
        values, errors = {}, []
        for term, targets in self._targets(trace, tools.chat).items():
            logps = [_scored_logps(trace, target, opening) for target in targets]
            values[term] = weights[term] * self._value(logps, targets, is_mean[term])
            probes |= _describe(term, targets, logps, opening)
            errors.append(weights[term] * _rounding(trace, targets[0].probe, is_mean[term]))
        no_solution = bool(self.solution_weight and "solution" not in values)
        estimate = Estimate.from_values(values, probes=probes, no_solution=no_solution)
        if len(trace.turns) > 1:  # Checking a probe by hand then takes these too.
            estimate.details["lead_in_ids"] = [list(ids) for ids in trace.lead_ins(opening)]
        return replace(estimate, noise=math.hypot(*errors) if self.space == "log" else 0.0)

    def _value(self, logps: list[np.ndarray], targets: list[_Target], is_mean: bool) -> np.ndarray:
        """Return log Σ weight·p(target | prefix_t) at each boundary, in the chosen `space`."""
        weighted = [
            _total(each) / (each.shape[1] if is_mean else 1) + np.log(target.weight)
            for each, target in zip(logps, targets, strict=True)
        ]
        log_values = np.logaddexp.reduce(weighted)
        if self.space == "log":
            return log_values
        return np.exp(log_values - (log_values.max() if self.space == "relative" else 0))

    def _targets(self, trace: Trace, chat: Chat) -> dict[str, list[_Target]]:
        """Return the answers and the solutions by the name of their term, if there are any."""
        texts = dict.fromkeys(filter(None, trace.rollout.answers))
        answers = [_Target(answer_probe(chat, text, trace.in_tags)) for text in texts]
        ending = answers[0].probe if answers and self.joint else Probe((), ())
        solutions = self._solutions(trace, chat, ending) if self.solution_weight else []
        if solutions and not self.answer_weight:
            answers = []
        terms = {"answer": answers, "solution": solutions}
        return {term: targets for term, targets in terms.items() if targets}

    def _solutions(self, trace: Trace, chat: Chat, ending: Probe) -> list[_Target]:
        """`ending` follows each solution in the joint form, and is otherwise empty."""
        found = [
            _transcript(chat, text, trace.in_tags)
            if isinstance(text, Transcript)
            else _Target(_solution_probe(chat, text))
            for text in trace.rollout.solutions
        ]
        if self.wants_peers:
            cue = tuple(chat.encode(chat.cues.solution))
            found += [_Target(Probe(cue, ids), self.peer_utility) for ids in trace.rollout.peers]
        found, solutions = found[: self.max_solutions], []
        for probe, utility, replies, _ in found:
            ids = probe.target_ids[: self.max_solution_tokens]
            whole = Probe(probe.cue_ids, ids + ending.cue_ids + ending.target_ids)
            replies = [index for index in replies if index < len(ids)]
            answer_cue = range(len(ids), len(ids) + len(ending.cue_ids))
            solutions.append(_Target(whole, utility / len(found), replies, answer_cue))
        return solutions


@lru_cache(maxsize=1024)
def answer_probe(chat: Chat, answer: str, in_tags: bool) -> Probe:
    """The closing delimiter is part of the target, or else `1` would be a prefix of `12`."""
    cue = (chat.cues.close_thinking if in_tags else "") + chat.cues.answer
    return Probe(*chat.encode_parts(cue, chat.escape(answer) + chat.cues.answer_end))


@lru_cache(maxsize=1024)
def _solution_probe(chat: Chat, solution: str) -> Probe:
    return Probe(*chat.encode_parts(chat.cues.solution, chat.escape(solution)))


def _transcript(chat: Chat, solution: Transcript, in_tags: bool) -> _Target:
    """Return the target for a solution that calls tools.

    It is the rest of the model's turn and the turns after it, in its own chat template.
    """
    ids, mask = render(chat, solution.messages)
    cue, tag = chat.cues.solution, list(chat.open_tag_ids)
    first_turn = chat.decode(ids[: mask.index(0)] if 0 in mask else ids)
    if in_tags and ids[: len(tag)] == tag:  # The trace's own thinking is open already.
        ids, mask = ids[len(tag) :], mask[len(tag) :]
    elif in_tags and chat.tags.close not in first_turn:
        cue = chat.cues.close_thinking + cue
    while not mask[-1]:  # A last reply leads to nothing that is scored.
        del ids[-1], mask[-1]
    replies = [index for index, is_own in enumerate(mask) if not is_own]
    return _Target(Probe(tuple(chat.encode(cue)), tuple(ids)), replies=replies)


def _scored_logps(trace: ScoredTrace, target: _Target, opening: tuple[int, ...]) -> np.ndarray:
    """Return (T + 1, tokens), without the target's tokens that are only context."""
    logps = trace.token_logps(target.probe, opening)
    return np.delete(logps, [*target.replies, *target.answer_cue], axis=1)


def _total(logps: np.ndarray) -> np.ndarray:
    """Return log p(target | prefix_t) at each boundary."""
    return logps.sum(axis=1).astype(np.float64)


def _rounding(trace: ScoredTrace, probe: Probe, is_mean: bool) -> float:
    """Return the error of a difference of two values. Those of their tokens are independent."""
    return trace.rounding * len(probe.target_ids) ** (-0.5 if is_mean else 0.5)


def _describe(
    term: str, targets: list[_Target], logps: list[np.ndarray], opening: tuple[int, ...]
) -> dict[str, dict[str, list]]:
    """Return the term's `probes` for credit.jsonl, with all that is needed to check them."""
    probes = {}
    for index, (probe, _, replies, answer_cue) in enumerate(targets):
        keys: dict[str, Sequence] = {
            "cue_ids": probe.cue_ids,
            "target_ids": probe.target_ids,
            "logp": _total(logps[index]).tolist(),
        }
        if opening:
            keys["opening_ids"] = opening
        if answer_cue:
            keys["unscored"] = answer_cue.start, answer_cue.stop
        if replies:
            keys["reply_tokens"] = replies
        name = f"{term}_{index + 1}" if index else term
        probes[name] = {key: list(values) for key, values in keys.items()}
    return probes
