"""Rewarded rollouts, and which of their groups are all right, all wrong or mixed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean

from transformers import Trainer

from rredcot.credit.assigner import judged_by_reward
from rredcot.credit.ranks import Ranks
from rredcot.credit.reward import Probability
from rredcot.credit.trace import Trace
from rredcot.grading.grader import Grader
from rredcot.grading.rewards import VerifiedReward, Verifier
from rredcot.training.dataset import Example

_ROUNDING = 1e-6  # Of a reward, which TRL holds in float32.


@dataclass(frozen=True)
class Sample:
    """A rewarded rollout, without padding.

    Attributes:
        example: Its row of the dataset.
        trace: Its tokens, references and reward.
        advantage: GRPO's A.
        is_right: None if it has no reward.
        excluded: Why it is not worth scoring, if it is masked or has no reward.
        is_reported: Whether it counts in the logged rewards. Prefixes leave only a random few.
    """

    example: Example
    trace: Trace
    advantage: float
    is_right: bool | None
    excluded: str | None
    is_reported: bool = True


def as_sample(
    trainer: Trainer,
    example: Example,
    trace: Trace,
    reward: float,
    by_function: Sequence[float],
    advantage: float,
    is_in_loss: bool,
) -> Sample:
    """Return a rollout with its reward and its verdict. NaN stands for no reward."""
    rollout = replace(trace.rollout, reward=None if math.isnan(reward) else reward)
    weighted = zip(trainer.reward_funcs, trainer.reward_weights, strict=True)
    if not any(weight and isinstance(f, VerifiedReward | Probability) for f, weight in weighted):
        rollout = judged_by_reward(rollout, advantage)  # No reward grades the answers.
    trace, excluded = replace(trace, rollout=rollout), None
    if not is_in_loss:
        excluded = "masked"
    elif rollout.reward is None:
        excluded = "no_reward"
    verdict = _is_right(trainer, trace, advantage, by_function)
    return Sample(example, trace, advantage, verdict, excluded)


def _is_right(
    trainer: Trainer, trace: Trace, advantage: float, by_function: Sequence[float]
) -> bool | None:
    """Judge a rollout by `pass_reward`, or else by the verifier, or else against its group."""
    rollout, pass_reward = trace.rollout, trainer.sampler.pass_reward
    if rollout.reward is None:
        return None
    if pass_reward is not None:
        return rollout.reward >= pass_reward - _ROUNDING * abs(pass_reward)
    for function, reward in zip(trainer.reward_funcs, by_function, strict=True):
        if isinstance(function, VerifiedReward) and not math.isnan(reward):
            if isinstance(function, Verifier):  # Its reward is the verdict.
                return reward >= 1
            return trace.is_correct(verifier=trainer.verifier)
    if trainer.sampler.prefix and rollout.answer:  # Beating its group does not make it right.
        verdict = trace.verdict(trainer.verifier or Grader())
        return rollout.reward >= 1 if verdict.status == "no_answer" else verdict.correct
    return judged_by_reward(rollout, advantage).correct


def is_mixed(samples: Sequence[Sample], by_verdict: bool) -> bool:
    """Return whether their rewards differ, or `by_verdict` whether some are right and some not."""
    if all(sample.excluded for sample in samples):  # None would be trained on.
        return False
    if by_verdict:
        return {True, False} <= {sample.is_right for sample in samples}
    rewards = [s.trace.rollout.reward for s in samples if s.trace.rollout.reward is not None]
    return bool(rewards) and not math.isclose(min(rewards), max(rewards), rel_tol=_ROUNDING)


def accuracy(samples: Sequence[Sample]) -> float:
    """Return the share that is right of those with a reward, or NaN if none has one."""
    return fmean([each.is_right for each in samples if each.is_right is not None] or [math.nan])


def group_metrics(
    generated: Sequence[Sample], trained_tokens: int, ranks: Ranks
) -> dict[str, float]:
    """Return the `groups/…` metrics of all ranks. `trained_tokens` have an advantage."""
    verdicts: dict[object, set] = {}
    for group, verdict in ranks.gather([(s.trace.rollout.group, s.is_right) for s in generated]):
        verdicts.setdefault(group, set()).add(verdict)
    tokens = sum(ranks.gather([int(sample.trace.loss_mask.sum()) for sample in generated]))
    trained_tokens = sum(ranks.gather([trained_tokens]))
    metrics = {
        "groups/all_right": fmean(each - {None} == {True} for each in verdicts.values()),
        "groups/all_wrong": fmean(True not in each for each in verdicts.values()),
        "groups/mixed": fmean({True, False} <= each for each in verdicts.values()),
    }
    if trained_tokens:
        metrics["groups/tokens_per_trained_token"] = tokens / trained_tokens
    return metrics
