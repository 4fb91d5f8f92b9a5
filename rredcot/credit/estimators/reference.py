"""The paper's estimator (Algorithm 1): δ_t = (R_t − R_{t−1}) + (v_t − v_{t−1})."""

import math
from dataclasses import replace
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.estimators.targets import (
    answer_probe,
    describe,
    log_value,
    rounding,
    solution_probe,
)
from rredcot.credit.scoring.probes import Probe, Query
from rredcot.credit.trace import Trace
from rredcot.models.chat import Chat
from rredcot.settings import Count, NonNegative, settings


class _Solution(NamedTuple):
    probe: Probe
    utility: float
    unscored: slice  # In the joint form, the answer cue in the middle of the target.


@settings
class Reference(Estimator):
    """R_t = log p(answer | prefix_t) and v_t = log p(solution | prefix_t).

    Several answers exclude each other, so R_t is the log of their summed probability.
    With several solutions, v_t is the log of their utility-weighted mean probability. The
    dataset's have utility 1, and the group's other correct rollouts have `peer_utility`.
    `joint` scores each solution with the answer after it: p(u*|s)·p(y*|s,u*).
    The `relative` space is probability as a share of the trace's highest, which cannot underflow.
    R_0 and v_0 are taken after `opening`, words that say nothing. Without them they are taken in
    an empty turn, where a reference is likelier than after any text, and segment 1 gets the blame.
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

    needs_answer: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not self.solution_weight and not self.answer_weight:
            raise ValueError("both weights are 0; for plain GRPO use estimator=none")
        if not self.solution_weight and (self.joint or self.peer_utility):
            raise ValueError("`joint` and `peer_utility` need a solution_weight above 0")

    @property
    def wants_peers(self) -> bool:
        return self.peer_utility > 0

    def queries(self, trace: Trace, chat: Chat) -> list[Query]:
        answers, solutions = self._probes(trace, chat)
        probes = [solution.probe for solution in solutions] + answers
        opening = tuple(chat.encode(self.opening))
        return [query for probe in probes for query in trace.queries(probe, opening)]

    def read(self, trace: Trace, tools: Tools) -> Estimate:
        answers, solutions = self._probes(trace, tools.chat)
        opening = tuple(tools.chat.encode(self.opening))
        values, probes = {}, {}
        each = []
        for i, answer in enumerate(answers):
            logps = trace.token_logps(answer, opening)
            each.append(log_value(logps, self.answer_mean))
            probes[f"answer_{i + 1}" if i else "answer"] = describe(answer, logps, opening)
        if answers:
            r = np.logaddexp.reduce(each)
            values["answer"] = (self.answer_weight or 1.0) * self._in_space(r)
        each = []
        for i, (probe, utility, unscored) in enumerate(solutions):
            logps = np.delete(trace.token_logps(probe, opening), unscored, axis=1)
            each.append(log_value(logps, self.solution_mean) + np.log(utility))
            name = f"solution_{i + 1}" if i else "solution"
            probes[name] = describe(probe, logps, opening)
            if self.joint:
                probes[name]["unscored"] = [unscored.start, unscored.stop]
        if solutions:
            v = np.logaddexp.reduce(each) - np.log(len(each))
            values["solution"] = self.solution_weight * self._in_space(v)
        missing = bool(self.solution_weight and not solutions)
        found = Estimate.from_values(values, probes=probes, no_solution=missing)
        errors = [
            *(
                self.answer_weight * rounding(a, trace.rounding, self.answer_mean)
                for a in answers[:1]
            ),
            *(
                self.solution_weight * rounding(s.probe, trace.rounding, self.solution_mean)
                for s in solutions[:1]
            ),
        ]
        return replace(found, noise=math.hypot(*errors) if self.space == "log" else 0.0)

    def _probes(self, trace: Trace, chat: Chat) -> tuple[list[Probe], list[_Solution]]:
        rollout = trace.rollout
        answers = [answer_probe(chat, a, trace.in_tags) for a in dict.fromkeys(rollout.answers)]
        found = [(solution_probe(chat, text), 1.0) for text in rollout.solutions]
        if self.wants_peers:
            cue = tuple(chat.encode(chat.cues.solution))
            found += [(Probe(cue, ids), self.peer_utility) for ids in rollout.peers]
        solutions = []
        for (cue, target), utility in found[: self.max_solutions] if self.solution_weight else []:
            target = target[: self.max_solution_tokens]
            bridge, ending = answers[0] if self.joint else ((), ())
            unscored = slice(len(target), len(target) + len(bridge))
            solutions.append(_Solution(Probe(cue, target + bridge + ending), utility, unscored))
        # A row without a solution has only the answer to go by.
        return answers if self.answer_weight or not solutions else [], solutions

    def _in_space(self, log_values: np.ndarray) -> np.ndarray:
        if self.space == "log":
            return log_values
        return np.exp(log_values - (log_values.max() if self.space == "relative" else 0))
