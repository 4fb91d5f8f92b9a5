"""An estimator that needs no model: which of the reference's numbers a trace has come to."""

from collections.abc import Sequence
from decimal import Decimal
from itertools import pairwise

import numpy as np

from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.estimators.mathematics import numbers
from rredcot.credit.spans import tokens_at
from rredcot.credit.trace import ScoredTrace
from rredcot.settings import settings


@settings
class Numbers(Estimator):
    """δ_t = reached_t + answer_t − strayed_t, which count the numbers that are new in segment t.

    Each has `reached` one of the reference's or `strayed`, and may also be the `answer`'s. A tool's
    reply counts too, since it shows what the call before it was worth.
    """

    def read(self, trace: ScoredTrace, tools: Tools) -> Estimate:
        rollout, pieces = trace.rollout, trace.pieces[: trace.thinking]
        problem = rollout.problem or tools.chat.decode(rollout.prompt_ids)
        mentions = first_mentions(pieces, list(pairwise(trace.boundaries)), problem)
        references = [*rollout.solutions, *rollout.answers]
        reached, strayed = reached_and_strayed(mentions, references, len(pieces))
        answer, _ = reached_and_strayed(mentions, rollout.answers, len(pieces))
        if not rollout.solutions:  # With no path to follow, no number is off it.
            strayed[:] = 0
        terms = {"reached": reached, "answer": answer, "strayed": -strayed}
        return Estimate(
            {name: trace.by_segment(term) for name, term in terms.items()},
            details={"no_solution": not rollout.solutions},
        )


def first_mentions(
    pieces: Sequence[str], parts: Sequence[tuple[int, int]], problem: str
) -> dict[Decimal, int]:
    """Return the token that first mentions each number that is not in the problem.

    Each of `parts` is read by itself, so that none depends on the text after it.
    """
    given = {value for _, value in numbers(problem)}
    mentions: dict[Decimal, int] = {}
    for start, end in parts:
        found = list(numbers("".join(pieces[start:end])))
        tokens = tokens_at(pieces[start:end], [offset for offset, _ in found])
        for token, (_, value) in zip(tokens, found, strict=True):
            if value not in given:
                mentions.setdefault(value, start + token)
    return mentions


def reached_and_strayed(
    mentions: dict[Decimal, int], references: Sequence[str], length: int
) -> np.ndarray:
    """Return (2, length): 1 at the mentions of the references' numbers, and then at the others."""
    subgoals = {value for text in references for _, value in numbers(text)}
    marks = np.zeros((2, length))
    for value, token in mentions.items():
        marks[0 if value in subgoals else 1, token] = 1
    return marks
