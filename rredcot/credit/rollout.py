"""What credit starts from: sampled completions and their references, as lists or padded tensors."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from rredcot.errors import RredcotError

if TYPE_CHECKING:
    from torch import Tensor

SpanKind = Literal["prefix", "thinking", "action", "observation", "answer"]


class Span(NamedTuple):
    """A part of a completion.

    Attributes:
        kind: A `prefix`, which the model was given to begin with; `thinking`; an `action`, which
            is a call of a tool; an `observation`, which is the environment's reply; or the
            `answer`, which follows the last thinking.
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
            from `prefix_length`, `mask` and the think tags.
        prefix_length: How many of the completion's first tokens the model was given. They are
            read as a part of its reply, but are in no segment and get no credit.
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
    prefix_length: int = 0

    @property
    def answers(self) -> tuple[str, ...]:
        """`answer`, and then `other_answers`."""
        return self.answer, *self.other_answers


def all_thinking(rollout: Rollout) -> Rollout:
    """Return the rollout with no answer span, so that its segments run to its end."""
    return replace(rollout, spans=(Span("thinking", 0, len(rollout.completion_ids)),))


@dataclass(frozen=True, kw_only=True)
class PaddedRollouts:
    """A batch of padded tensors, with a row for each rollout. Padding may be on either side.

    Attributes:
        prompt_ids: The prompts, as (rows, prompt tokens).
        prompt_mask: The shape of `prompt_ids`, with 0 at padding and 1 elsewhere.
        completion_ids: The completions, as (rows, completion tokens).
        completion_mask: The shape of `completion_ids`, with 0 at padding and 1 elsewhere.
        answers: Each row's reference answer.
        loss_mask: Like `completion_mask`, with a 0 also where the model did not write the token.
        solutions: Each row's worked solution: a text, a list of texts, or None.
        problems: Each row's problem, as text.
        groups: Each row's group. By default rows with the same prompt are a group.
        rewards: Each row's reward.

    Examples:
        >>> import torch
        >>> batch = PaddedRollouts(
        ...     prompt_ids=torch.tensor([[0, 7], [8, 9]]),
        ...     prompt_mask=torch.tensor([[0, 1], [1, 1]]),
        ...     completion_ids=torch.tensor([[4, 5], [6, 0]]),
        ...     completion_mask=torch.tensor([[1, 1], [1, 0]]),
        ...     answers=["5", "2"],
        ... )
        >>> [(each.prompt_ids, each.completion_ids) for each in batch.unpadded()]
        [([7], [4, 5]), ([8, 9], [6])]
    """

    prompt_ids: "Tensor"
    prompt_mask: "Tensor"
    completion_ids: "Tensor"
    completion_mask: "Tensor"
    answers: Sequence[str]
    loss_mask: "Tensor | None" = None
    solutions: Sequence[str | Sequence[str] | None] | None = None
    problems: Sequence[str] | None = None
    groups: Sequence[Hashable] | None = None
    rewards: Sequence[float] | None = None

    def __post_init__(self) -> None:
        for each in fields(self):
            value = getattr(self, each.name)
            if value is not None and (isinstance(value, str) or len(value) != len(self.prompt_ids)):
                raise RredcotError(
                    f"Give `{each.name}` for each of the {len(self.prompt_ids)} rows."
                )
        for name, ids in (
            ("prompt_mask", self.prompt_ids),
            ("completion_mask", self.completion_ids),
            ("loss_mask", self.completion_ids),
        ):
            mask = getattr(self, name)
            if mask is not None and (mask.ndim != 2 or mask.shape != ids.shape):
                raise RredcotError(
                    f"`{name}` has the shape {tuple(mask.shape)}, and its ids {tuple(ids.shape)}. "
                    "Give both as (rows, tokens)."
                )

    def unpadded(self) -> list[Rollout]:
        """Return each row as a `Rollout`, without its padding."""
        columns = {
            "prompt_ids": without_padding(self.prompt_ids, self.prompt_mask),
            "completion_ids": without_padding(self.completion_ids, self.completion_mask),
            "answer": self.answers,
            "solutions": self.solutions,
            "problem": self.problems,
            "group": self.groups,
            "reward": self.rewards,
        }
        if self.loss_mask is not None:
            columns["mask"] = without_padding(self.loss_mask, self.completion_mask)
        given = {name: as_list(values) for name, values in columns.items() if values is not None}
        return [
            Rollout(**{name: values[row] for name, values in given.items()})
            for row in range(len(self.prompt_ids))
        ]

    def by_rollout(self, advantages: "Tensor") -> list[float]:
        """Take one advantage from each row of (rows, completion tokens), as GRPO's are in verl."""
        mask = self.completion_mask if self.loss_mask is None else self.loss_mask
        if advantages.shape == mask.shape:
            rows = [set(row) for row in without_padding(advantages, mask * self.completion_mask)]
            if all(len(values) <= 1 for values in rows):
                return [values.pop() if values else 0.0 for values in rows]
        raise RredcotError(
            "Give the advantages as (rows,), or as (rows, completion tokens) with one value in "
            "each row."
        )


def as_list(values: Any) -> list:
    """Return a sequence, an array or a tensor as a list of plain values."""
    return values.tolist() if hasattr(values, "tolist") else list(values)


def without_padding(values: "Tensor", mask: "Tensor") -> list[list]:
    """Return each row's values where its mask is 1."""
    return [row[real].tolist() for row, real in zip(values.cpu(), mask.cpu().bool(), strict=True)]
