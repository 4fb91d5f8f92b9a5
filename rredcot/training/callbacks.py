"""Callbacks that watch the process rather than the method."""

import logging
import signal
import threading
from collections.abc import Callable
from typing import Any

from transformers import ProgressCallback, TrainerCallback

log = logging.getLogger(__name__)


class Progress(ProgressCallback):
    """A bar with the latest reward, in place of a printed dictionary for each step."""

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        super().on_train_begin(args, state, control, **kwargs)
        if self.training_bar is not None:
            self.training_bar.set_description("Training")

    def on_log(self, args: Any, state: Any, control: Any, logs: Any = None, **kwargs: Any) -> None:
        if self.training_bar is not None and logs.get("reward") is not None:
            self.training_bar.set_postfix(reward=f"{logs['reward']:.3f}", refresh=False)


class SaveOnTerm(TrainerCallback):
    """On SIGTERM to any rank, finish the step, save a checkpoint and stop."""

    def __init__(self, any_rank: Callable[[bool], bool]) -> None:
        self.any_rank, self.signalled, self.stopped = any_rank, False, False
        self._previous: Any = None

    def __enter__(self) -> "SaveOnTerm":
        if threading.current_thread() is threading.main_thread():
            self._previous = signal.signal(signal.SIGTERM, self._handle)
        return self

    def __exit__(self, *error: object) -> None:
        if self._previous is not None:
            signal.signal(signal.SIGTERM, self._previous)

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self.any_rank(self.signalled):
            log.warning("Got SIGTERM. Saving step %d and stopping.", state.global_step)
            self.stopped = control.should_save = control.should_training_stop = True

    def _handle(self, *details: object) -> None:
        self.signalled = True
