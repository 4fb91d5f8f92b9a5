"""What credit starts from: a sampled completion, its references, and what it earned."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

SpanKind = Literal["thinking", "action", "observation", "answer"]


class Span(NamedTuple):
    """The completion's tokens from `start` up to `end`.

    An `action` is a call of a tool, and an `observation` the environment's reply, which the model
    did not write. The `answer` is what follows the last thinking.
    """

    kind: SpanKind
    start: int
    end: int


class Sibling(NamedTuple):
    """Another rollout of the same group, of which the first `thinking` tokens are thinking."""

    completion_ids: tuple[int, ...]
    thinking: int
    correct: bool


@dataclass(frozen=True)
class Rollout:
    """Sampled token ids, without padding, and their references.

    Attributes:
        answer: The reference answer. `other_answers` are as right.
        solutions: Worked reference solutions.
        group: Rollouts with the same `group`, or else the same prompt, are a group.
        reward: What the rollout earned, if that is known.
        correct: Whether it is right. Where that is needed and not given, `reward` decides it, or
            else the verifier.
        mask: A 0 for each token of the completion that the model did not write, such as an
            environment's reply. Those get no credit.
        spans: The parts of the completion, end to end. By default they are found from `mask` and
            the think tags.
        sibling_rewards: The rewards of the group's other rollouts. Credit fills them in.
        siblings: The group's other rollouts, right and wrong. Credit fills them in for an
            estimator that `wants_peers`.
        peers: The thinking of the siblings that are right and not punished, filled in likewise.
    """

    prompt_ids: Sequence[int]
    completion_ids: Sequence[int]
    answer: str
    solutions: tuple[str, ...] = ()
    problem: str = ""
    peers: tuple[tuple[int, ...], ...] = ()
    group: Hashable = None
    correct: bool | None = None
    siblings: tuple[Sibling, ...] = ()
    other_answers: tuple[str, ...] = ()
    mask: Sequence[int] | None = None
    reward: float | None = None
    sibling_rewards: tuple[float, ...] = ()
    spans: tuple[Span, ...] = ()

    @property
    def answers(self) -> tuple[str, ...]:
        return self.answer, *self.other_answers


def all_thinking(rollout: Rollout) -> Rollout:
    """Return the rollout with no answer span, so that its segments run to its end."""
    return replace(rollout, spans=(Span("thinking", 0, len(rollout.completion_ids)),))
