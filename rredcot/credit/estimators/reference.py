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
from rredcot.models.conversation import render
from rredcot.models.transcript import Transcript
from rredcot.settings import Count, NonNegative, settings


class _Solution(NamedTuple):
    probe: Probe
    utility: float
    # Tokens of the target that are only context: the tools' replies, and the joint form's cue.
    replies: list[int]
    answer_cue: range

    @property
    def unscored(self) -> list[int]:
        return [*self.replies, *self.answer_cue]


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
        answers, solutions = self._probes(trace, chat)
        probes = [solution.probe for solution in solutions] + answers
        opening = tuple(chat.encode(self.opening))
        return [query for probe in probes for query in trace.queries(probe, opening)]

    def read(self, trace: ScoredTrace, tools: Tools) -> Estimate:
        answers, solutions = self._probes(trace, tools.chat)
        opening = tuple(tools.chat.encode(self.opening))
        # (T+1, target tokens) for each answer and each solution.
        answer_logps = [trace.token_logps(answer, opening) for answer in answers]
        solution_logps = [
            np.delete(trace.token_logps(solution.probe, opening), solution.unscored, axis=1)
            for solution in solutions
        ]
        values = {}
        if answers:
            values["answer"] = self._answer_values(answer_logps)  # R_t
        if solutions:
            values["solution"] = self._solution_values(solution_logps, solutions)  # v_t
        estimate = Estimate.from_values(
            values,
            probes=self._describe(answers, answer_logps, solutions, solution_logps, opening),
            **describe_lead_ins(trace, opening),
            no_solution=bool(self.solution_weight and not solutions),
        )
        return replace(estimate, noise=self._noise(answers, solutions, trace.rounding))

    def _answer_values(self, logps: Sequence[np.ndarray]) -> np.ndarray:
        summed = np.logaddexp.reduce([log_value(each, self.answer_mean) for each in logps])
        # With a weight of 0 the answer is scored only for a row without a solution.
        return (self.answer_weight or 1.0) * self._in_space(summed)

    def _solution_values(
        self, logps: Sequence[np.ndarray], solutions: Sequence[_Solution]
    ) -> np.ndarray:
        weighted = [
            log_value(each, self.solution_mean) + np.log(solution.utility)
            for each, solution in zip(logps, solutions, strict=True)
        ]
        mean = np.logaddexp.reduce(weighted) - np.log(len(weighted))
        return self.solution_weight * self._in_space(mean)

    def _in_space(self, log_values: np.ndarray) -> np.ndarray:
        if self.space == "log":
            return log_values
        return np.exp(log_values - (log_values.max() if self.space == "relative" else 0))

    def _probes(self, trace: Trace, chat: Chat) -> tuple[list[Probe], list[_Solution]]:
        texts = dict.fromkeys(filter(None, trace.rollout.answers))
        answers = [answer_probe(chat, text, trace.in_tags) for text in texts]
        ending = answers[0] if answers and self.joint else Probe((), ())
        solutions = self._solutions(trace, chat, ending) if self.solution_weight else []
        if solutions and not self.answer_weight:
            return [], solutions
        return answers, solutions

    def _solutions(self, trace: Trace, chat: Chat, ending: Probe) -> list[_Solution]:
        """`ending` follows each solution in the joint form, and is otherwise empty."""
        found = []
        for text in trace.rollout.solutions:
            if isinstance(text, Transcript):
                found.append((*transcript_probe(chat, text, trace.in_tags), 1.0))
            else:
                found.append((solution_probe(chat, text), [], 1.0))
        if self.wants_peers:
            cue = tuple(chat.encode(chat.cues.solution))
            found += [(Probe(cue, ids), [], self.peer_utility) for ids in trace.rollout.peers]
        solutions = []
        for probe, replies, utility in found[: self.max_solutions]:
            target = probe.target_ids[: self.max_solution_tokens]
            replies = [index for index in replies if index < len(target)]
            answer_cue = range(len(target), len(target) + len(ending.cue_ids))
            whole = Probe(probe.cue_ids, target + ending.cue_ids + ending.target_ids)
            solutions.append(_Solution(whole, utility, replies, answer_cue))
        return solutions

    def _noise(self, answers: list[Probe], solutions: list[_Solution], per_token: float) -> float:
        """Return how much of a segment's δ may be rounding, by the first probe of each term."""
        if self.space != "log":
            return 0.0
        answer = rounding(answers[0], per_token, self.answer_mean) if answers else 0.0
        solution = rounding(solutions[0].probe, per_token, self.solution_mean) if solutions else 0.0
        return math.hypot(self.answer_weight * answer, self.solution_weight * solution)

    def _describe(
        self,
        answers: list[Probe],
        answer_logps: list[np.ndarray],
        solutions: list[_Solution],
        solution_logps: list[np.ndarray],
        opening: tuple[int, ...],
    ) -> dict[str, dict[str, list]]:
        """Return the `probes` of the trace's line in credit.jsonl."""
        probes = {}
        for i, (answer, logps) in enumerate(zip(answers, answer_logps, strict=True)):
            probes[f"answer_{i + 1}" if i else "answer"] = describe(answer, logps, opening)
        for i, (solution, logps) in enumerate(zip(solutions, solution_logps, strict=True)):
            described = describe(solution.probe, logps, opening)
            if self.joint:
                described["unscored"] = [solution.answer_cue.start, solution.answer_cue.stop]
            if solution.replies:
                described["reply_tokens"] = solution.replies
            probes[f"solution_{i + 1}" if i else "solution"] = described
        return probes


@lru_cache(maxsize=1024)
def answer_probe(chat: Chat, answer: str, in_tags: bool) -> Probe:
    """The closing delimiter is part of the target, or else `1` would be a prefix of `12`."""
    cue = (chat.cues.close_thinking if in_tags else "") + chat.cues.answer
    return Probe(*chat.encode_parts(cue, chat.escape(answer) + chat.cues.answer_end))


@lru_cache(maxsize=1024)
def solution_probe(chat: Chat, solution: str) -> Probe:
    return Probe(*chat.encode_parts(chat.cues.solution, chat.escape(solution)))


def transcript_probe(chat: Chat, solution: Transcript, in_tags: bool) -> tuple[Probe, list[int]]:
    """Return the probe for a solution that calls tools, and where in its target they reply.

    The target is the rest of the model's turn and the turns after it, in its own chat template.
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
    return Probe(tuple(chat.encode(cue)), tuple(ids)), [i for i, own in enumerate(mask) if not own]


def log_value(token_logps: np.ndarray, mean: bool) -> np.ndarray:
    """Sum or average over the target: (T+1, tokens) → (T+1,)."""
    total = token_logps.sum(axis=1, dtype=np.float32).astype(np.float64)
    return total / token_logps.shape[1] if mean else total


def rounding(probe: Probe, per_token: float, mean: bool) -> float:
    """Return the error of a difference of two values. Those of their tokens are independent."""
    return per_token * len(probe.target_ids) ** (-0.5 if mean else 0.5)


def describe(probe: Probe, token_logps: np.ndarray, opening: Sequence[int] = ()) -> dict[str, list]:
    """Return what is needed to check a probe by hand."""
    found = {"cue_ids": list(probe.cue_ids), "target_ids": list(probe.target_ids)}
    opened = {"opening_ids": list(opening)} if opening else {}
    return found | opened | {"logp": log_value(token_logps, mean=False).tolist()}


def describe_lead_ins(trace: Trace, opening: tuple[int, ...] = ()) -> dict[str, list]:
    """In a conversation, checking a probe by hand also takes each boundary's lead-in."""
    if len(trace.turns) == 1:
        return {}
    return {"lead_in_ids": [list(ids) for ids in trace.lead_ins(opening)]}
