"""What credit starts from: a sampled completion, its references, and what it earned."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

SpanKind = Literal["thinking", "action", "observation", "answer"]


class Span(NamedTuple):
    """A part of a completion.

    Attributes:
        kind: `thinking`; an `action`, which is a call of a tool; an `observation`, which is the
            environment's reply; or the `answer`, which follows the last thinking.
        start: The index of its first token.
        end: The index after its last token.
    """

    kind: SpanKind
    start: int
    end: int


class Sibling(NamedTuple):
    """Another rollout of the same group.

    Attributes:
        completion_ids: Its tokens.
        thinking: How many of them come before its answer.
        correct: Whether it is right.
    """

    completion_ids: tuple[int, ...]
    thinking: int
    correct: bool


@dataclass(frozen=True)
class Rollout:
    """A sampled completion as token ids, without padding, and its references.

    Attributes:
        prompt_ids: The prompt as the model saw it, with the chat template applied.
        completion_ids: The sampled tokens, with the EOS if there was one.
        answer: The reference answer.
        solutions: Worked reference solutions.
        problem: The problem's text, for records and for the estimators that read it.
        peers: The thinking tokens of the siblings that are right and whose advantage is not
            negative. They are filled in for an estimator that `wants_peers`.
        group: Rollouts with the same `group` are a group. By default those with the same prompt
            are.
        correct: Whether it is right. Where that is needed and not given, `reward` and the
            advantage decide it, or else the verifier.
        siblings: The group's other rollouts, right and wrong. They are filled in for an estimator
            that `wants_peers`.
        other_answers: Answers that are as right as `answer`.
        mask: A 0 or 1 for each token of the completion. A 0 marks one that the model did not
            write, such as an environment's reply, and which gets no credit.
        reward: What the rollout earned, if that is known.
        sibling_rewards: The rewards of the group's other rollouts. They are filled in.
        spans: The parts of the completion, in order and without gaps. By default they are found
            from `mask` and the think tags.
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
        """`answer`, and then `other_answers`."""
        return self.answer, *self.other_answers


def all_thinking(rollout: Rollout) -> Rollout:
    """Return the rollout with no answer span, so that its segments run to its end."""
    return replace(rollout, spans=(Span("thinking", 0, len(rollout.completion_ids)),))
