"""Callbacks that watch over a run: they stop it on a signal or when it can learn nothing."""

import logging
import math
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from torch.nn import Module
from transformers import Trainer, TrainerCallback

from rredcot.credit.ranks import Ranks
from rredcot.credit.trace import Trace
from rredcot.errors import RredcotError
from rredcot.grading.calling import RewardError, RewardLimit

log = logging.getLogger(__name__)

_GRACE_SECONDS = 10  # For rewards after a signal. Slurm kills a job 30 seconds after SIGTERM.


class RolloutError(RredcotError):
    """The asynchronous trainer can get no more rollouts. It has saved what it could."""


class _StoppedAtOnce(BaseException):
    """Not an `Exception`, which a reward or a tool might catch."""


class SaveOnSignal(TrainerCallback):
    """On SIGTERM or Ctrl-C to any rank, finish the step, save a checkpoint and stop.

    Ctrl-C stops at once if it is the second, or comes before the first step. So that a reward that
    hangs cannot hold the stop up, a signal shortens `reward_limit`, if that is set.

    Attributes:
        stopped: Whether a signal has ended training.
        received: The number of the signal that this rank got, if it got one.
    """

    stopped = _is_stepping = _is_saved = False
    received: int | None = None
    reward_limit: RewardLimit | None = None

    def __init__(self, any_rank: Callable[[bool], bool]) -> None:
        self.any_rank = any_rank

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Hold this over `train`."""
        earlier = {n: signal.signal(n, self._handle) for n in (signal.SIGTERM, signal.SIGINT)}
        try:
            yield
        except _StoppedAtOnce:
            self.stopped = True
        except (RewardError, RolloutError):
            if not self.received:
                raise
            self.stopped = True
        finally:
            for number, handler in earlier.items():
                signal.signal(number, handler)

    @contextmanager
    def stopping_at_once(self) -> Iterator[None]:
        """For work during which nothing is left to save. All ranks enter it together."""
        self._is_saved = True
        try:
            if self.any_rank(bool(self.received)):
                raise _StoppedAtOnce
            yield
        finally:
            self._is_saved = False

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        self._is_stepping = True

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self.any_rank(bool(self.received)):
            log.warning("Saving step %d and stopping.", state.global_step)
            self.stopped = control.should_save = control.should_training_stop = True

    def _handle(self, number: int, frame: object) -> None:
        earlier, self.received = self.received, number
        if self._is_saved:
            raise _StoppedAtOnce
        if number == signal.SIGINT:
            if earlier or not self._is_stepping:
                raise KeyboardInterrupt
            # Unlike logging, this is safe while the interrupted code is writing.
            os.write(2, b"\nFinishing the step to save it. Press Ctrl-C again to stop at once.\n")
        if self.reward_limit:
            self.reward_limit.seconds = min(self.reward_limit.seconds, _GRACE_SECONDS)


_CUT_OFF = (
    "every rollout was cut off at the length limit, and none had an advantage. Raise "
    "max_completion_length"
)
_TIED = (
    "all rollouts of each group had the same reward. A likely cause is that none reached an "
    "answer: see the metric grading/no_answer, and the rollouts in a run's report.html. If so, "
    "raise max_completion_length, or put answered examples in the prompt. If not, check the "
    "reward, or the rows' difficulty"
)
_NO_REWARD = "every reward was NaN or None. Have a reward function return numbers"
_NOT_FINITE = (
    "the gradient was not finite, so each update was skipped. Lower learning_rate, or train in "
    "bfloat16 or float32"
)

# How many such steps in a row end a run. One that has learnt before may only be unlucky.
_AT_THE_START, _LATER = 5, 20


class StopWhenStalled(TrainerCallback):
    """Saves the step and raises, with the cause, once several steps in a row have taught nothing.

    The trainer shows it each batch of rollouts, and each gradient's norm.
    """

    _update_was_skipped = False
    _of_rollouts: str | None = None  # Why the latest rollouts teach nothing, if that is so.

    def __init__(self, ranks: Ranks, max_length: int | None) -> None:
        self.any_rank, self.max_length = ranks.any, max_length or math.inf

    def observe(self, traces: Sequence[Trace], has_signal: bool, has_gradient: bool) -> None:
        """Judge a batch. All ranks call this together.

        Args:
            traces: This rank's rollouts, with their rewards.
            has_signal: Whether one has an advantage in its group, or solutions teach how to end.
            has_gradient: Whether anything is learnt, as by some rules and by supervision in a tie.
        """
        if not self.any_rank(any(trace.rollout.reward is not None for trace in traces)):
            self._of_rollouts = _NO_REWARD
        elif self.any_rank(has_signal):
            self._of_rollouts = None
        elif not self.any_rank(any(len(trace.pieces) < self.max_length for trace in traces)):
            self._of_rollouts = _CUT_OFF
        else:
            self._of_rollouts = None if self.any_rank(has_gradient) else _TIED

    def skip_unless_finite(self, trainer: Trainer, model: Module, norm: Any) -> float:
        """Drop a gradient whose norm is not finite. Return 1 if it was dropped, and else 0."""
        # DeepSpeed has stepped by now; its own check is `check_grad_overflow`.
        skip = norm is not None and not trainer.is_deepspeed_enabled and not math.isfinite(norm)
        self._update_was_skipped = skip
        if skip:
            step = trainer.state.global_step + 1
            log.warning("Step %d has a non-finite gradient. Skipped.", step)
            model.zero_grad(set_to_none=True)  # Optimisers leave such weights alone.
        return float(skip)

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._cause: str | None = None
        self._has_learnt = state.global_step > 0
        self._in_a_row, self._is_stalled = 0, False

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        self._cause = cause = _NOT_FINITE if self._update_was_skipped else self._of_rollouts
        self._has_learnt |= not cause
        # Ties are common, and a run may well get past them.
        self._in_a_row = 0 if cause in (None, _TIED) else self._in_a_row + 1
        # Under fp16 the first gradients overflow by design, until the loss's scale has fallen.
        if self._in_a_row < state.global_step or (cause == _NOT_FINITE and args.fp16):
            limit = _LATER
        elif cause == _CUT_OFF:  # A trial of a few steps may be too short for any answer.
            limit = _AT_THE_START
        else:
            limit = min(_AT_THE_START, max(state.max_steps, 2))
        if self._in_a_row >= limit:
            self._is_stalled = control.should_training_stop = True
            control.should_save |= args.save_strategy != "no"

    def on_train_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        if self._is_stalled:
            raise RredcotError(
                f"Training stopped at step {state.global_step}. In the last {self._in_a_row} steps "
                f"{self._cause}."
            )
        if not self._has_learnt:
            log.warning("No step had anything to learn from. In the last, %s.", self._cause)


class WarnOfVllmMismatch(TrainerCallback):
    """Warns once if vLLM's log-probabilities are too far from the trainer's."""

    _has_warned = False

    def on_log(self, *_: Any, logs: dict, **__: Any) -> None:
        gap = logs.get("sampling/sampling_logp_difference/mean") or 0
        masked = logs.get("sampling/masked_share") or 0
        if (gap > 0.25 or masked > 0.5) and not self._has_warned:
            self._has_warned = True
            log.warning(
                f"vLLM and the trainer differ by {gap:.2f} nats a token, and the correction masks "
                f"{masked:.0%} of the tokens. Small gaps add up over a long rollout, unless "
                "vllm_importance_sampling_mode=token_truncate. A large gap comes from top_p, top_k "
                "or min_p, or from other weights or precision in vLLM."
            )
