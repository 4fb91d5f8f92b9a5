"""Evaluating during training, on the trainer's engine, and keeping the best checkpoint by it."""

import re
from dataclasses import replace
from operator import itemgetter
from statistics import fmean
from typing import Any

import torch
from transformers import TrainerCallback

from rredcot.cli.inputs import Questions
from rredcot.cli.job import Job
from rredcot.cli.tasks import eval as eval_task
from rredcot.evaluation.evaluate import GREEDY_SAMPLES, Evaluation
from rredcot.evaluation.scores import (
    BENCHMARK_ACCURACY,
    Scores,
    as_json,
    as_metrics,
    read_samples,
    ungraded_remark,
)
from rredcot.files import Journal
from rredcot.models.chat import Chat
from rredcot.runs import console, ranks
from rredcot.runs.loggers import Tracker
from rredcot.training.callbacks import SaveOnSignal
from rredcot.training.checkpoints import checkpoints, discard_checkpoints, step_of
from rredcot.training.command_line import CommandLineTrainer

_SAMPLES = "eval/step-{}/samples.jsonl"


class HeldOutEvaluation(TrainerCallback):
    """Evaluates before training, every `eval.every` steps and after.

    A step is saved before it is evaluated, so that a signal can end an evaluation at once.
    """

    def __init__(
        self,
        job: Job,
        trainer: CommandLineTrainer,
        questions: Questions,
        chat: Chat,
        signals: SaveOnSignal,
    ) -> None:
        self.job, self.trainer, self.signals, self.tracker = job, trainer, signals, Tracker()
        self.questions, self.chat, self.evaluation = questions, chat, job.config.eval
        # The step being evaluated, if that is the only reason for its checkpoint.
        self._temporary_step: int | None = None

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        is_start = state.global_step == 0 and self.evaluation and self.evaluation.before
        # After a resume, a stop may have cut off this step's evaluation.
        if is_start or self._is_due():
            with self.signals.stopping_at_once():
                self._evaluate(in_full=state.global_step == 0)

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self._is_due():
            self._temporary_step = None if control.should_save else state.global_step
            control.should_save = True

    def on_save(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        unwanted = None
        if self._is_due():
            with self.signals.stopping_at_once():
                self._evaluate(in_full=False)
            unwanted = self._temporary_step
        discard_checkpoints(self.trainer, self._best_step(), unwanted)

    def conclude(self) -> dict[str, Any]:
        """Evaluate the final weights, and return the summary's part."""
        if not self.evaluation:
            return {}
        after = self._evaluate(in_full=True)
        best = self._best_step()
        discard_checkpoints(self.trainer, best)
        if not ranks.is_main():
            return {}
        samples = _SAMPLES.format(self.trainer.state.global_step)
        summary = eval_task.conclude(self.job, after, self.chat, self.tracker, samples)
        summary["accuracy_after"] = summary["accuracy"]
        if best:
            summary["best_checkpoint"] = f"checkpoint-{best}"
        if 0 in self._history():
            before = self._saved_start(self.evaluation)
            summary["accuracy_before"] = eval_task.mean_accuracy(before)
            summary["samples_before"] = _SAMPLES.format(0)
            summary["benchmarks_before"] = as_json(before)
        return summary | eval_task.judge_start(self.job, self.chat, summary)

    def _is_due(self) -> bool:
        """Whether to evaluate now. If training is stopping, saving the model comes first."""
        state = self.trainer.state
        if not self.evaluation or self.trainer.control.should_training_stop:
            return False
        return state.global_step in self.evaluation.steps_between(state.max_steps)

    def _history(self) -> Journal:
        """Return each evaluated step's metrics. They are read anew, as a resume drops some."""
        return Journal(self.job.folder / "evaluations.jsonl", itemgetter("step"))

    def _best_step(self) -> int | None:
        """Of the steps that have a checkpoint, return the last with the highest accuracy."""
        if self.job.config.trainer.get("save_strategy") != "best" or not ranks.is_main():
            return None
        history = self._history()

        def accuracy(step: int) -> float:
            line = history[step]
            found = {m[1]: line[name] for name in line if (m := re.match(BENCHMARK_ACCURACY, name))}
            # Where there is a curve, it is the only score that all steps have.
            return found.get("curve", fmean(found.values()))

        saved = [
            step for step in map(step_of, checkpoints(self.job.folder.path)) if step in history
        ]
        return max(reversed(saved), key=accuracy, default=None)

    def _evaluate(self, *, in_full: bool) -> dict[str, Scores]:
        """Evaluate the current weights on all ranks, and return the scores on the main one."""
        engine, device = self.trainer.engine, self.trainer.args.device
        # Even seeded requests advance the generator from which vLLM draws training's rollouts.
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            if not ranks.is_main():
                engine.follow()
                return {}
            with engine.leading():
                return self._evaluate_on_main(in_full)

    def _evaluate_on_main(self, in_full: bool) -> dict[str, Scores]:
        """Between the start and the end there is no greedy pass, and a curve replaces the rest."""
        evaluation, step = self.evaluation, self.trainer.state.global_step
        assert evaluation is not None
        evaluator = eval_task.evaluator_of(self.job.config, self.trainer.engine, self.chat)
        seed, path = self.job.config.seed, self.job.folder / _SAMPLES.format(step)
        scores, curve = {}, {}
        if in_full or not evaluation.curve:
            wanted = replace(evaluation, greedy=evaluation.greedy and in_full)
            scores = evaluator.evaluate(wanted, self.questions, seed, path)
        if evaluation.curve:
            few = {"curve": max(self.questions.values(), key=len)[: evaluation.curve]}
            once = evaluation.single_sample()
            curve = evaluator.evaluate(once, few, seed, path.with_name("curve.jsonl"))

        history = self._history()
        if step not in history:
            history.add({"step": step, **as_metrics(scores | curve)})
            self.tracker.log(history[step])
            shown = [
                f"{name} {result.accuracy}{ungraded_remark(result.ungraded)}"
                for name, result in (scores | curve).items()
            ]
            console.progress(f"Accuracy at step {step}: {', '.join(shown)}")
        return scores

    def _saved_start(self, evaluation: Evaluation) -> dict[str, Scores]:
        """Score step 0 from its files. The weights have changed, so nothing may be generated."""
        path = self.job.folder / _SAMPLES.format(0)
        saved = read_samples(path)
        asked = {
            name: [row for row in rows if (name, row.id, 0) in saved]
            for name, rows in self.questions.items()
        }
        greedy = evaluation.greedy and path.with_name(GREEDY_SAMPLES).exists()
        evaluator = eval_task.evaluator_of(self.job.config, self.trainer.engine, self.chat)
        return evaluator.evaluate(
            replace(evaluation, greedy=greedy), asked, self.job.config.seed, path
        )
