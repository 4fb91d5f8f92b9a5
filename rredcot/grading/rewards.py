"""Reward functions, called as TRL's `GRPOTrainer` calls them."""

import asyncio
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

from rredcot.errors import RredcotError
from rredcot.grading.calling import checked
from rredcot.grading.grader import Grader
from rredcot.grading.references import as_answer, as_texts
from rredcot.grading.verifier import BaseVerifier, Verdict
from rredcot.models.thinking import THINK_CLOSE, THINK_OPEN, standard
from rredcot.settings import Count, NonNegative, Positive, settings

TextOrTurns = str | Sequence[Mapping[str, Any]]

_METRICS = {"accuracy": "correct", "grading/timeouts": "timeout", "grading/no_answer": "no_answer"}


@settings
class VerifiedReward:
    """A reward that goes by `verifier`. By default that is the strict one, with `timeout`."""

    verifier: BaseVerifier | None = None
    timeout: Positive = 5.0

    @cached_property
    def active_verifier(self) -> BaseVerifier:
        return self.verifier or Grader(self.timeout)


@settings
class Verifier(VerifiedReward):
    """1 for a correct final answer, else 0."""

    def __call__(
        self,
        *,
        completions: Sequence[TextOrTurns],
        answer: Sequence[str],
        other_answers: Sequence[Any] | None = None,
        thinking_open: Sequence[bool] | None = None,
        whole_reply: Sequence[str | None] | None = None,
        log_metric: Callable[[str, float], None] | None = None,
        **kwargs: Any,
    ) -> list[float]:
        replies = _replies(completions, thinking_open, whole_reply)
        verdicts = _grade(replies, answer, other_answers, self.active_verifier, log_metric)
        return [float(verdict.correct) for verdict in verdicts]


@settings
class OpenRs(VerifiedReward):
    """The reward of open-rs (Dang and Ngo, 2025): format ×1 plus a cosine length reward ×2.

    The cosine moves from the first to the second value of `correct` or `wrong` as the completion
    grows to `max_length`. Length is in tokens, where open-rs counts characters.
    """

    max_length: Count = 3584
    format_weight: NonNegative = 1.0
    cosine_weight: NonNegative = 2.0
    correct: tuple[float, float] = (1.0, 0.5)
    wrong: tuple[float, float] = (-0.5, 0.0)

    def __call__(
        self,
        *,
        completions: Sequence[TextOrTurns],
        completion_ids: Sequence[Sequence[int]],
        answer: Sequence[str],
        other_answers: Sequence[Any] | None = None,
        thinking_open: Sequence[bool] | None = None,
        whole_reply: Sequence[str | None] | None = None,
        log_metric: Callable[[str, float], None] | None = None,
        **kwargs: Any,
    ) -> list[float]:
        replies = _replies(completions, thinking_open, whole_reply)
        verdicts = _grade(replies, answer, other_answers, self.active_verifier, log_metric)
        return [
            self.format_weight * _well_formed(reply)
            + self.cosine_weight * self._cosine(verdict.correct, len(ids))
            for reply, verdict, ids in zip(replies, verdicts, completion_ids, strict=True)
        ]

    def _cosine(self, correct: bool, length: int) -> float:
        short, long = self.correct if correct else self.wrong
        progress = min(length / self.max_length, 1.0)
        return long + (short - long) * (1 + math.cos(math.pi * progress)) / 2


@settings
class EnvironmentReward:
    """What each episode's environment says of it. In training, TRL itself asks for that."""

    async def __call__(self, *, environments: Sequence[Any], **kwargs: Any) -> list[float | None]:
        rewards = [environment.get_reward() for environment in environments]
        return [await each if inspect.isawaitable(each) else each for each in rewards]


class Sum:
    """Several rewards by name, as `reward=[a,b]` gives them. TRL weighs and logs each."""

    def __init__(self, weights: Sequence[float] | Mapping[str, float] | None = None, **parts: Any):
        for name, part in parts.items():
            if not callable(part):
                raise RredcotError(f"reward.{name} is no reward. Set a key as reward.REWARD.KEY=….")
        if isinstance(weights, Mapping):
            weights = list((dict.fromkeys(parts, 1.0) | dict(weights)).values())
        self.parts = list(parts.values())
        self.weights = [1.0] * len(parts) if weights is None else list(map(float, weights))
        if not parts or len(self.weights) != len(parts):
            raise RredcotError(
                f"reward.weights needs a number for each of the rewards [{', '.join(parts)}]. "
                "Choose them with 'reward=[verifier,open_rs]'."
            )

    @classmethod
    def of(cls, reward: Callable[..., Any]) -> "Sum":
        return reward if isinstance(reward, Sum) else cls(only=reward)

    @property
    def is_own(self) -> list[bool]:
        """Whether each part is the user's, which may read any column, and need no answer."""
        return [
            isinstance(part, EnvironmentReward) or not type(part).__module__.startswith("rredcot.")
            for part in self.parts
        ]

    def __call__(self, **given: Any) -> list[float | None]:
        """As in TRL, a part may give None, and a completion that none rates has no reward."""
        results = [checked(part)(**given) for part in self.parts]
        results = [asyncio.run(r) if asyncio.iscoroutine(r) else r for r in results]
        terms = [
            [weight * v for weight, v in zip(self.weights, values, strict=True) if _is_number(v)]
            for values in zip(*results, strict=True)
        ]
        return [sum(each) if each else None for each in terms]


def verifier_of(rewards: Sequence[object]) -> BaseVerifier:
    """Return the verifier of the first reward that has one, or else the strict one."""
    verified = [reward for reward in rewards if isinstance(reward, VerifiedReward)]
    return verified[0].active_verifier if verified else Grader()


def _is_number(value: float | None) -> bool:
    return value is not None and not math.isnan(value)


def _replies(
    completions: Sequence[TextOrTurns],
    thinking_open: Sequence[bool] | None,
    whole: Sequence[str | None] | None,
) -> list[str]:
    """Return each completion as text, with the `<think>` that its prompt prefilled put back.

    `whole` are the trainer's own readings: the model's last turn, with tags that TRL may have lost.
    """
    opened = [False] * len(completions) if thinking_open is None else thinking_open
    replies = []
    for i, (completion, prefilled) in enumerate(zip(completions, opened, strict=True)):
        text = completion if isinstance(completion, str) else _message_text(completion)
        text = standard(text if whole is None or whole[i] is None else str(whole[i]))
        repeated = text.lstrip().startswith(THINK_OPEN)
        replies.append(THINK_OPEN + text if prefilled and not repeated else text)
    return replies


def _message_text(messages: Sequence[Mapping[str, Any]]) -> str:
    message = messages[-1] if messages else {}
    content = message.get("content") or ""
    if not isinstance(content, str):
        content = "".join(part.get("text", "") for part in content)
    # TRL's response parser moves the thinking, without its tags, into a field of its own.
    thinking = message.get("reasoning_content", message.get("thinking"))
    if thinking is None:
        return content
    return THINK_OPEN + thinking + (THINK_CLOSE + content if content else "")


def _well_formed(reply: str) -> bool:
    """The thinking opens at the start and closes once."""
    once = reply.count(THINK_OPEN) == reply.count(THINK_CLOSE) == 1
    return once and reply.lstrip().startswith(THINK_OPEN)


def _grade(
    replies: Sequence[str],
    answers: Sequence[Any],
    others: Sequence[Any] | None,
    verifier: BaseVerifier,
    log_metric: Callable[[str, float], None] | None,
) -> list[Verdict]:
    if not all(map(as_answer, answers)):
        raise RredcotError("A row has an empty `answer`. Drop such rows before training.")
    verdicts = [
        verifier.grade_any(reply, [as_answer(answer), *as_texts(more)])
        for reply, answer, more in zip(replies, answers, others or [()] * len(replies), strict=True)
    ]
    if log_metric:
        for name, status in _METRICS.items():
            log_metric(name, sum(v.status == status for v in verdicts) / max(len(verdicts), 1))
    return verdicts
