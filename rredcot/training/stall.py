"""Stopping a run whose steps cannot change the weights."""

from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from rredcot.errors import RredcotError

CUT_OFF = (
    "every rollout was cut off at the length limit, and none had an advantage. Raise "
    "max_completion_length"
)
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
        self._in_a_row = 0
        self._error: RredcotError | None = None

    def on_step_end(
        self,
        args: TrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        **kwargs: object,
    ) -> None:
        cause = self.of_rollouts or self.of_update
        self._in_a_row = self._in_a_row + 1 if cause else 0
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
        error, self._error, self._in_a_row = self._error, None, 0
        if error:
            raise error

    def _limit(self, cause: str | None, args: TrainingArguments, state: TrainerState) -> int:
        # Under fp16 the first gradients overflow by design, until the loss's scale has fallen.
        if self._in_a_row < state.global_step or (cause == NOT_FINITE and args.fp16):
            return _LATER
        # A trial of a few steps is often too short for any answer, and is meant to be.
        if cause == CUT_OFF:
            return _AT_THE_START
        return min(_AT_THE_START, max(state.max_steps, 2))
