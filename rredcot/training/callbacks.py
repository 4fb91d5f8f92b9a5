"""Callbacks that show progress, and stop a run on a signal or when it can learn nothing."""

import logging
import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from types import FrameType

from transformers import (
    ProgressCallback,
    TrainerCallback,
    TrainerControl,
    TrainerState,
    TrainingArguments,
)

from rredcot.errors import RredcotError
from rredcot.grading.calling import RewardError, RewardLimit

log = logging.getLogger(__name__)

_GRACE_SECONDS = 10  # For rewards after a signal. Slurm kills a job 30 seconds after SIGTERM.


class Progress(ProgressCallback):
    """A bar with the latest reward, in place of a printed dictionary for each step."""

    def on_train_begin(
        self,
        args: TrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        **kwargs: object,
    ) -> None:
        super().on_train_begin(args, state, control, **kwargs)
        if self.training_bar is not None:
            self.training_bar.set_description("Training")

    def on_log(
        self,
        args: TrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        logs: Mapping[str, float],
        **kwargs: object,
    ) -> None:
        if self.training_bar is not None and logs.get("reward") is not None:
            self.training_bar.set_postfix(reward=f"{logs['reward']:.3f}", refresh=False)


class OnTrainBegin(TrainerCallback):
    """By then the model and any checkpoint have loaded."""

    def __init__(self, call: Callable[[], None]) -> None:
        self.call = call

    def on_train_begin(
        self,
        args: TrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        **kwargs: object,
    ) -> None:
        self.call()


class _StoppedAtOnce(BaseException):
    """Not an `Exception`, which a reward or a tool might catch."""


class SaveOnSignal(TrainerCallback):
    """On SIGTERM or Ctrl-C to any rank, finish the step, save a checkpoint and stop.

    Ctrl-C stops at once if it is the second, or comes before the first step. So that a reward that
    hangs cannot hold the stop up, a signal shortens `reward_limit`, if one is given.
    """

    def __init__(
        self, any_rank: Callable[[bool], bool], reward_limit: RewardLimit | None = None
    ) -> None:
        self.any_rank, self.reward_limit, self.stopped = any_rank, reward_limit, False
        self._signal: int | None = None
        self._stepping = self._is_saved = False
        self._previous: dict[int, Callable[[int, FrameType | None], object] | int | None] = {}

    @property
    def exit_code(self) -> int:
        return 128 + (self._signal or signal.SIGTERM)

    def __enter__(self) -> "SaveOnSignal":
        if threading.current_thread() is threading.main_thread():
            for number in signal.SIGTERM, signal.SIGINT:
                self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, kind: type | None, *error: object) -> bool:
        for number, handler in self._previous.items():
            signal.signal(number, handler)
        gave_up_on_reward = kind is RewardError and self._signal is not None
        if gave_up_on_reward:
            log.warning("Stopping without the rewards of this step.")
        is_stop = kind is _StoppedAtOnce or gave_up_on_reward
        self.stopped |= is_stop
        return is_stop

    @contextmanager
    def stopping_at_once(self) -> Iterator[None]:
        """For work during which nothing is left to save. All ranks enter it together."""
        self._is_saved = True
        try:
            if self.any_rank(self._signal is not None):
                raise _StoppedAtOnce
            yield
        finally:
            self._is_saved = False

    def on_step_begin(
        self,
        args: TrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        **kwargs: object,
    ) -> None:
        self._stepping = True

    def on_step_end(
        self,
        args: TrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        **kwargs: object,
    ) -> None:
        if self.any_rank(self._signal is not None):
            log.warning("Saving step %d and stopping.", state.global_step)
            self.stopped = control.should_save = control.should_training_stop = True

    def _handle(self, number: int, frame: object) -> None:
        if self._is_saved:
            self._signal = number
            raise _StoppedAtOnce
        if number == signal.SIGINT:
            if self._signal or not self._stepping:
                raise KeyboardInterrupt
            # Unlike logging, this is safe while the interrupted code is writing.
            os.write(2, b"\nFinishing the step to save it. Press Ctrl-C again to stop at once.\n")
        self._signal = number
        if self.reward_limit:
            self.reward_limit.seconds = min(self.reward_limit.seconds, _GRACE_SECONDS)


CUT_OFF = (
    "every rollout was cut off at the length limit, and none had an advantage. Raise "
    "max_completion_length"
)
TIED = "all rollouts of each group had the same reward. Check the reward, or the rows' difficulty"
NO_REWARD = "every reward was NaN or None. Have a reward function return numbers"
NOT_FINITE = (
    "the gradient was not finite, so each update was skipped. Lower learning_rate, or train in "
    "bfloat16 or float32"
)

# How many such steps in a row end a run. One that has learnt before may only be unlucky.
_AT_THE_START, _LATER = 5, 20


class StopWhenStalled(TrainerCallback):
    """Saves the step and raises. The trainer sets the two causes, alike on all ranks.

    Attributes:
        of_rollouts: Why the latest rollouts teach nothing, if that is so.
        of_update: Why the latest update was skipped, if it was.
    """

    def __init__(self) -> None:
        self.of_rollouts: str | None = None
        self.of_update: str | None = None
        self._cause: str | None = None
        self._fruitless = self._in_a_row = 0
        self._error: RredcotError | None = None

    def on_step_end(
        self,
        args: TrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        **kwargs: object,
    ) -> None:
        self._cause = cause = self.of_update or self.of_rollouts
        self._fruitless += bool(cause)
        # Ties are common, and a run may well get past them.
        self._in_a_row = self._in_a_row + 1 if cause and cause != TIED else 0
        if self._in_a_row < self._limit(cause, args, state):
            return
        self._error = RredcotError(
            f"Training stopped at step {state.global_step}. In the last {self._in_a_row} steps "
            f"{cause}."
        )
        control.should_training_stop = True
        control.should_save |= args.save_strategy != "no"

    def on_train_end(
        self,
        args: TrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        **kwargs: object,
    ) -> None:
        has_learnt = self._fruitless < state.global_step
        error, self._error = self._error, None
        self._fruitless = self._in_a_row = 0
        if error:
            raise error
        if self._cause and not has_learnt:
            log.warning("No step had anything to learn from. In the last, %s.", self._cause)

    def _limit(self, cause: str | None, args: TrainingArguments, state: TrainerState) -> int:
        # Under fp16 the first gradients overflow by design, until the loss's scale has fallen.
        if self._in_a_row < state.global_step or (cause == NOT_FINITE and args.fp16):
            return _LATER
        # A trial of a few steps is often too short for any answer, and is meant to be.
        if cause == CUT_OFF:
            return _AT_THE_START
        return min(_AT_THE_START, max(state.max_steps, 2))
