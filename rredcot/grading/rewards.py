"""Reward functions, called as TRL's `GRPOTrainer` calls them."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from rredcot.errors import RredcotError
from rredcot.grading.grader import Verdict, shared_grader
from rredcot.models.chat import THINK_CLOSE, THINK_OPEN
from rredcot.settings import Count, NonNegative, Positive, settings

Completion = str | Sequence[Mapping[str, Any]]

_METRICS = {"accuracy": "correct", "grading/timeouts": "timeout", "grading/no_answer": "no_answer"}


@settings
class Verifier:
    """1 for a correct final answer, else 0."""

    timeout: Positive = 5.0

    def __call__(
        self,
        *,
        completions: Sequence[Completion],
        answer: Sequence[str],
        thinking_open: Sequence[bool] | None = None,
        log_metric: Callable[[str, float], None] | None = None,
        **kwargs: Any,
    ) -> list[float]:
        replies = _replies(completions, thinking_open)
        return [float(v.correct) for v in _grade(replies, answer, self.timeout, log_metric)]


@settings
class OpenRs:
    """The reward of open-rs (Dang and Ngo, 2025): format ×1 plus a cosine length reward ×2.

    The cosine moves from the first to the second value of `correct` or `wrong` as the completion
    grows to `max_length`. Length is in tokens, where open-rs counts characters.
    """

    max_length: Count = 3584
    format_weight: NonNegative = 1.0
    cosine_weight: NonNegative = 2.0
    correct: tuple[float, float] = (1.0, 0.5)
    wrong: tuple[float, float] = (-0.5, 0.0)
    timeout: Positive = 5.0

    def __call__(
        self,
        *,
        completions: Sequence[Completion],
        completion_ids: Sequence[Sequence[int]],
        answer: Sequence[str],
        thinking_open: Sequence[bool] | None = None,
        log_metric: Callable[[str, float], None] | None = None,
        **kwargs: Any,
    ) -> list[float]:
        replies = _replies(completions, thinking_open)
        verdicts = _grade(replies, answer, self.timeout, log_metric)
        return [
            self.format_weight * _well_formed(reply)
            + self.cosine_weight * self._cosine(verdict.correct, len(ids))
            for reply, verdict, ids in zip(replies, verdicts, completion_ids, strict=True)
        ]

    def _cosine(self, correct: bool, length: int) -> float:
        short, long = self.correct if correct else self.wrong
        progress = min(length / self.max_length, 1.0)
        return long + (short - long) * (1 + math.cos(math.pi * progress)) / 2


def _replies(completions: Sequence[Completion], thinking_open: Sequence[bool] | None) -> list[str]:
    """Return each completion as text, with the `<think>` that its prompt prefilled put back."""
    opened = [False] * len(completions) if thinking_open is None else thinking_open
    replies = []
    for completion, prefilled in zip(completions, opened, strict=True):
        text = completion if isinstance(completion, str) else _message_text(completion)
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
    answers: Sequence[str],
    timeout: float,
    log_metric: Callable[[str, float], None] | None,
) -> list[Verdict]:
    if any(answer is None or not str(answer).strip() for answer in answers):
        raise RredcotError("A row has an empty `answer`. Drop such rows before training.")
    grader = shared_grader(timeout)
    verdicts = [grader.grade(*pair) for pair in zip(replies, answers, strict=True)]
    if log_metric:
        for name, status in _METRICS.items():
            log_metric(name, sum(v.status == status for v in verdicts) / max(len(verdicts), 1))
    return verdicts
