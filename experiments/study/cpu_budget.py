"""A training run that ends after so much CPU time in its steps, whatever their number.

A step's time is `time/cpu` of metrics.jsonl. It has generation, discarded rollouts, credit and the
update. It lacks start-up, checkpoints, evaluation and the grader's own process.
"""

import os
import sys
from itertools import accumulate
from pathlib import Path
from unittest.mock import patch

from rredcot import run
from rredcot.files import iter_jsonl


def cpu_seconds(folder):
    """Return the CPU time that a run had taken after 0, 1, 2, … steps."""
    return [0, *accumulate(line["time/cpu"] for line in iter_jsonl(folder / "metrics.jsonl"))]


def steps_at(marks, spent):
    """Return the step that ends nearest to each mark, for the marks that have been reached.

    A step is taken if the next, being as long, would end further from the mark. Taking the first
    step beyond it would give more time to arms with long steps.
    """
    halfway_on = {k: spent[k] + (spent[k] - spent[k - 1]) / 2 for k in range(1, len(spent))}
    reaching = ([step for step, time in halfway_on.items() if time >= mark] for mark in marks)
    return [steps[0] for steps in reaching if steps]


def train(overrides, folder, marks):
    """Run `rredcot.run` in this process. It evaluates at each mark, and ends at the last."""
    from rredcot.cli import held_out
    from rredcot.training.callbacks import StopWhenStalled

    class AtMarks(held_out.HeldOutEvaluation):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            # A run that collapses is a result too.
            self.trainer.remove_callback(StopWhenStalled)
            # Merged models would fill the disk. The last checkpoint has the same weights.
            self.trainer.save_final = lambda: None

        def on_train_begin(self, args, state, control, **kwargs):
            self._end_if_spent(state, control)  # A stop may have cut off the last evaluation.
            super().on_train_begin(args, state, control, **kwargs)

        def on_save(self, args, state, control, **kwargs):
            self._end_if_spent(state, control)
            super().on_save(args, state, control, **kwargs)

        def _end_if_spent(self, state, control):
            if steps_at(marks[-1:], cpu_seconds(folder)):
                state.max_steps, control.should_training_stop = state.global_step, True

        def _is_due(self):
            is_at_mark = self.trainer.state.global_step in steps_at(marks, cpu_seconds(folder))
            return is_at_mark and not self.trainer.control.should_training_stop

    each_step = ["trainer.logging_steps=1", "trainer.save_steps=1", "trainer.save_total_limit=1"]
    each_step += ["eval.every=1"]  # Without it, only a validation set is evaluated on the way.
    sys.argv = ["rredcot.run", *overrides, *each_step, "resume=true", f'output_dir="{folder}"']
    with patch.object(held_out, "HeldOutEvaluation", AtMarks):
        run.main()


def train_quietly(overrides, folder, marks):
    """The same, with all that the process prints in a file beside the run's folder."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    with Path(f"{folder}.log").open("a") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    train(overrides, folder, marks)
