"""Reward functions, called as TRL's `GRPOTrainer` calls them."""

import asyncio
import inspect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

from rredcot.errors import RredcotError
from rredcot.grading.calling import Reward, checked
from rredcot.grading.grader import Grader
from rredcot.grading.references import as_answer, as_texts, read_references
from rredcot.grading.verifier import BaseVerifier, Verdict
from rredcot.models.thinking import THINK_CLOSE, THINK_OPEN, standard
from rredcot.settings import Count, NonNegative, Share, settings

Row = dict[str, Any]

_METRICS = {"accuracy": "correct", "grading/timeouts": "timeout", "grading/no_answer": "no_answer"}


@settings
class VerifiedReward:
    """A reward that goes by `verifier`. By default that is the strict one."""

    verifier: BaseVerifier | None = None

    @cached_property
    def active_verifier(self) -> BaseVerifier:
        return self.verifier or Grader()

    def __call__(self, **batch: Any) -> list[float]:
        rows = _rows(batch)
        verdicts = [
            self.active_verifier.grade_row(_reply(row), _golds(row), problem=_problem(row), row=row)
            for row in rows
        ]
        if batch.get("log_metric"):
            statuses = [verdict.status for verdict in verdicts]
            for name, status in _METRICS.items():
                batch["log_metric"](name, statuses.count(status) / max(len(rows), 1))
        return list(map(self._reward, rows, verdicts))

    def _reward(self, row: Row, verdict: Verdict) -> float:
        return float(verdict.correct)


@settings
class Verifier(VerifiedReward):
    """1 for a correct final answer, else 0.

    The gold is in the column `answer`, or else in `solution`. The problem is in `problem`, or else
    it is the user's turn of `prompts`.
    """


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

    def _reward(self, row: Row, verdict: Verdict) -> float:
        reply = _reply(row)
        thinks_once = reply.count(THINK_OPEN) == reply.count(THINK_CLOSE) == 1
        is_well_formed = thinks_once and reply.lstrip().startswith(THINK_OPEN)
        short, long = self.correct if verdict.correct else self.wrong
        progress = min(len(row["completion_ids"]) / self.max_length, 1.0)
        cosine = long + (short - long) * (1 + math.cos(math.pi * progress)) / 2
        return self.format_weight * is_well_formed + self.cosine_weight * cosine


@settings
class Overlong:
    """DAPO's soft penalty: it falls from 0 to −1 over the last `share` of `max_length` tokens."""

    max_length: Count
    share: Share = 0.2

    def __call__(self, completion_ids: Sequence[Sequence[int]], **kwargs: Any) -> list[float]:
        buffer = self.share * self.max_length
        room = [max(self.max_length - len(ids), 0) for ids in completion_ids]
        return [min(tokens / buffer - 1, 0.0) for tokens in room]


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
        """Whether each part is the user's, or like theirs may read any column and no answer."""
        return [
            isinstance(part, EnvironmentReward | Overlong)
            or not type(part).__module__.startswith("rredcot.")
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


def judge_of(source: object, default: Reward) -> Reward:
    """Return what judges the rows of a data set. One with a judge of its own has `judged_by`."""
    return source.judged_by(default) if hasattr(source, "judged_by") else default


def reward_of(source: object, reward: Reward) -> Reward:
    """Return a run's `reward` for the rows of `source`.

    Their own judge takes the place of the verifier, or else of the first reward. The others stay,
    so that a penalty on length holds for all rows.
    """
    if not isinstance(reward, Sum):
        return judge_of(source, reward)
    parts = list(reward.parts)
    place = next((i for i, part in enumerate(parts) if isinstance(part, VerifiedReward)), 0)
    parts[place] = judge_of(source, parts[place])
    return Sum(reward.weights, **{f"part_{i}": part for i, part in enumerate(parts)})


def replies(batch: Mapping[str, Any]) -> list[str]:
    """Return the completions in a reward's arguments as verifiers read them."""
    return list(map(_reply, _rows(batch)))


def verifier_of(rewards: Sequence[object]) -> BaseVerifier:
    """Return the verifier of the first reward that has one, or else the strict one."""
    verified = [reward for reward in rewards if isinstance(reward, VerifiedReward)]
    return verified[0].active_verifier if verified else Grader()


def _is_number(value: float | None) -> bool:
    return value is not None and not math.isnan(value)


def _rows(batch: Mapping[str, Any]) -> list[Row]:
    """Return each completion's own values. TRL also passes things that are no column."""
    count = len(batch["completions"])
    columns = {
        name: v for name, v in batch.items() if isinstance(v, Collection) and len(v) == count
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _problem(row: Row) -> str:
    problem = row.get("problem")
    if problem and isinstance(problem, str):  # A user's column of that name may hold anything.
        return problem
    return "\n".join(as_texts(row.get("prompts"), "prompt", speaker="user"))


def _golds(row: Row) -> list[str]:
    answer = as_answer(row["answer"]) if "answer" in row else None
    gold, _ = read_references(answer, as_texts(row.get("solution")) if answer is None else ())
    if not gold:
        raise RredcotError(
            "A row has an empty `answer`, or one that boxes different answers. Drop such rows "
            "before training."
        )
    return [gold, *as_texts(row.get("other_answers"))]


def _reply(row: Row) -> str:
    """Return the completion as text, with the `<think>` that its prompt prefilled put back.

    `whole_reply` is the trainer's reading: the model's last turn, with tags that TRL may have lost.
    """
    text = row.get("whole_reply")
    if text is None:
        text = _completion_text(row["completions"])
    text = standard(text)
    if row.get("thinking_open") and not text.lstrip().startswith(THINK_OPEN):
        return THINK_OPEN + text
    return text


def _completion_text(completion: str | Sequence[Mapping[str, Any]]) -> str:
    if isinstance(completion, str):
        return completion
    message = completion[-1] if completion else {}
    content = "".join(as_texts(message.get("content")))
    # TRL's response parser moves the thinking, without its tags, into a field of its own.
    thinking = message.get("reasoning_content", message.get("thinking"))
    if thinking is None:
        return content
    return THINK_OPEN + thinking + (THINK_CLOSE + content if content else "")
