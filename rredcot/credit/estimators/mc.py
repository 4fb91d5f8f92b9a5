"""Monte Carlo values, as in VinePPO: the mean reward of continuations from each boundary."""

import hashlib
from collections.abc import Collection, Sequence
from itertools import chain
from typing import ClassVar, NamedTuple

import numpy as np

from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.trace import ScoredTrace, Trace
from rredcot.errors import RredcotError
from rredcot.grading.grader import Grader
from rredcot.rollout.engine import Request
from rredcot.settings import Count, settings


class _State(NamedTuple):
    """A rollout up to a boundary, and what its continuations are graded by."""

    prompt: tuple[int, ...]
    prefix: tuple[int, ...]
    answers: tuple[str, ...]
    problem: str


@settings
class MonteCarlo(Estimator):
    """A prefix and its continuation share `horizon` tokens, by default the completion limit."""

    samples: Count = 8
    horizon: Count | None = None

    generates: ClassVar[bool] = True
    needs_answer: ClassVar[bool] = True

    def estimate(self, traces: Sequence[ScoredTrace], tools: Tools) -> list[Estimate]:
        states = [[_state(trace, b) for b in trace.boundaries] for trace in traces]
        # Rollouts of a group begin alike, and a state that they share is sampled once.
        results = self._sample(dict.fromkeys(chain(*states)), tools)
        estimates = []
        for row in states:
            found = np.stack([results[state] for state in row], axis=1)  # (3, T + 1, samples)
            details = dict(zip(("correct", "lengths", "truncated"), found.tolist(), strict=True))
            values = {"mc": found[0].mean(axis=1)}
            estimates.append(Estimate.from_values(values, continuations=details))
        return estimates

    def _sample(self, states: Collection[_State], tools: Tools) -> dict[_State, np.ndarray]:
        """Return each continuation's verdict, length and truncation: (3, samples) a state."""
        horizon = self.horizon or tools.max_tokens
        if tools.engine is None or horizon is None:
            raise RredcotError("The mc estimator needs a rollout engine and a horizon. Give both.")
        # A prefix that fills the horizon counts as wrong, empty and truncated.
        results = {state: np.tile([[0], [0], [1]], self.samples) for state in states}
        live = [state for state in states if len(state.prefix) < horizon]
        requests = [
            Request(prompt + prefix, horizon - len(prefix), seed)
            for prompt, prefix, *_ in live
            for seed in _seeds(tools.seed, prompt + prefix, self.samples)
        ]
        verifier, chat = tools.verifier or Grader(), tools.chat
        for index, completion in tools.engine.stream(requests, tools.sampling):
            prompt, prefix, answers, problem = state = live[index // self.samples]
            text = chat.reply([*prefix, *completion.ids])
            verdict = verifier.grade_row(
                text, answers, problem=problem, thinking_open=chat.opens_thinking(prompt)
            )
            outcome = verdict.correct, len(completion.ids), completion.truncated
            results[state][:, index % self.samples] = outcome
        return results


def _state(trace: Trace, boundary: int) -> _State:
    rollout = trace.rollout
    prefix = tuple(rollout.completion_ids[:boundary])
    return _State(tuple(rollout.prompt_ids), prefix, rollout.answers, rollout.problem)


def _seeds(seed: int, ids: tuple[int, ...], count: int) -> list[int]:
    """The same state gets the same seeds again, so saved continuations can be reused."""
    digest = hashlib.shake_128(np.array([seed, *ids], dtype="<i8").tobytes()).digest(4 * count)
    return (np.frombuffer(digest, dtype="<u4") >> 1).tolist()
