"""Evaluating during training, on the trainer's engine, and keeping the best checkpoint by it."""

import logging
from dataclasses import replace
from functools import partial
from operator import itemgetter
from statistics import fmean
from typing import Any

import torch
from transformers import TrainerCallback

from rredcot.cli.inputs import Questions, tests_among
from rredcot.cli.job import Job
from rredcot.cli.tasks import eval as eval_task
from rredcot.evaluation.evaluate import GREEDY_SAMPLES, Evaluation
from rredcot.evaluation.scores import (
    Scores,
    as_json,
    as_metrics,
    read_samples,
    ungraded_remark,
)
from rredcot.files import Journal
from rredcot.models.chat import Chat
from rredcot.runs import console, ranks
from rredcot.runs.best import VALIDATION_ACCURACY, VALIDATION_REWARD, best_step, merit
from rredcot.runs.loggers import Tracker
from rredcot.training.callbacks import SaveOnSignal
from rredcot.training.checkpoints import discard_checkpoints
from rredcot.training.command_line import OnCommandLine

log = logging.getLogger(__name__)

_SAMPLES = "eval/step-{}/samples.jsonl"


class HeldOutEvaluation(TrainerCallback):
    """Evaluates before training, every `eval.every` steps and after.

    Without `eval.every`, a validation set is evaluated every `trainer.save_steps`.
    A step is saved before it is evaluated, so that a signal can end an evaluation at once.
    """

    def __init__(
        self,
        job: Job,
        trainer: OnCommandLine,
        questions: Questions,
        chat: Chat,
        signals: SaveOnSignal,
    ) -> None:
        self.job, self.trainer, self.signals, self.tracker = job, trainer, signals, Tracker()
        self.questions, self.chat, self.evaluation = questions, chat, job.config.eval
        self._keeps_best = bool(job.config.validation) or (
            job.config.trainer.get("save_strategy") == "best"
        )
        self._is_temporary = False  # Whether this step is saved only to be evaluated.
        self._temporary_steps: set[int] = set()  # Such a step is kept while it is the best.

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        is_start = state.global_step == 0 and self.evaluation and self.evaluation.before
        # After a resume, a stop may have cut off this step's evaluation.
        if is_start or self._is_due():
            with self.signals.stopping_at_once():
                self._evaluate(in_full=state.global_step == 0)

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self._is_due():
            self._is_temporary = not control.should_save
            control.should_save = True

    def on_save(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self._is_due():
            with self.signals.stopping_at_once():
                self._evaluate(in_full=False)
            if self._is_temporary:
                self._temporary_steps.add(state.global_step)
        self._discard_checkpoints()

    def conclude(self) -> dict[str, Any]:
        """Evaluate the final weights, and return the summary's part."""
        if not self.evaluation:
            return {}
        after = self._evaluate(in_full=True)
        self._discard_checkpoints()
        if not ranks.is_main():
            return {}
        samples = _SAMPLES.format(self.trainer.state.global_step)
        summary = eval_task.conclude(self.job, after, self.chat, self.tracker, samples)
        summary["accuracy_after"] = summary["accuracy"] = self._accuracy(after)
        if self._keeps_best:
            summary |= self._outcome()
        if 0 in self._history():
            before = self._saved_start(self.evaluation)
            summary["accuracy_before"] = self._accuracy(before)
            summary["samples_before"] = _SAMPLES.format(0)
            summary["benchmarks_before"] = as_json(before)
        return summary | eval_task.judge_start(self.job, self.chat, summary)

    def _outcome(self) -> dict[str, Any]:
        """Name the best step, which may be the start, and say whether the last is below that."""
        history, last = self._history(), self.trainer.state.global_step
        best = best_step(self.job.folder.path, 0, last)
        checkpoint = f"checkpoint-{best}"
        if not (self.job.folder / checkpoint).exists():  # The last step need not have been saved.
            checkpoint = "final"
        outcome = {"best_step": best, "best_checkpoint": checkpoint if best else None}
        if 0 in history:
            outcome["got_worse"] = merit(history[last]) < merit(history[0])
            scores = (merit(history[step])[0] for step in (0, last, best))
            log.info(
                "The score that chooses the best step: %.3f first, %.3f last, %.3f best.", *scores
            )
        return outcome

    def _accuracy(self, scores: dict[str, Scores]) -> float:
        """Return the mean over the test benchmarks, or else the validation's."""
        tests = tests_among(self.job.config, scores)
        if tests:
            return eval_task.mean_accuracy(tests)
        return self._validation_metrics(scores)[VALIDATION_ACCURACY]

    def _validation_metrics(self, scores: dict[str, Scores]) -> dict[str, float]:
        """Return the accuracy and any reward, with each part weighted as it is in training."""
        sets = {name: each for name, each in self.job.config.validation.items() if name in scores}
        if not sets:
            return {}
        weights = [each.weight for each in sets.values()]
        mean = partial(fmean, weights=weights if any(weights) else None)
        metrics = {VALIDATION_ACCURACY: mean([scores[name].accuracy.mean for name in sets])}
        if any("reward" in scores[name].metrics for name in sets):
            rewards = [scores[name].metrics.get("reward", scores[name].accuracy) for name in sets]
            metrics[VALIDATION_REWARD] = mean([each.mean for each in rewards])
        return metrics

    def _is_due(self) -> bool:
        """Whether to evaluate now. If training is stopping, saving the model comes first."""
        state = self.trainer.state
        if not self.evaluation or self.trainer.control.should_training_stop:
            return False
        if self.job.config.validation and not self.evaluation.every and state.save_steps:
            return state.global_step in range(state.save_steps, state.max_steps, state.save_steps)
        return state.global_step in self.evaluation.steps_between(state.max_steps)

    def _history(self) -> Journal:
        """Return each evaluated step's metrics. They are read anew, as a resume drops some."""
        return Journal(self.job.folder / "evaluations.jsonl", itemgetter("step"))

    def _discard_checkpoints(self) -> None:
        """The best checkpoint stays, even if the starting model was better."""
        best = best_step(self.job.folder.path) if self._keeps_best and ranks.is_main() else None
        unwanted = max(self._temporary_steps - {best}, default=None)
        self._temporary_steps -= {unwanted}
        discard_checkpoints(self.trainer, best, unwanted)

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
        """Between the start and the end there is no greedy pass, and a curve replaces the tests."""
        evaluation, step = self.evaluation, self.trainer.state.global_step
        assert evaluation is not None
        config, history = self.job.config, self._history()
        if step in history and not in_full:
            return {}
        evaluator = eval_task.evaluator_of(config, self.trainer.engine, self.chat)
        seed, path = config.seed, self.job.folder / _SAMPLES.format(step)
        tests = tests_among(config, self.questions)
        tests_are_due = in_full or evaluation.every
        wanted = replace(evaluation, greedy=evaluation.greedy and in_full)
        scores, curve = {}, {}
        if in_full or (tests_are_due and not evaluation.curve):
            scores = evaluator.evaluate(wanted, self.questions, seed, path)
        elif config.validation:
            asked = {name: rows for name, rows in self.questions.items() if name not in tests}
            scores = evaluator.evaluate(wanted, asked, seed, path.with_name("validation.jsonl"))
        if evaluation.curve and tests and tests_are_due:
            largest = max(tests, key=lambda name: len(tests[name]))
            few = {"curve": tests[largest][: evaluation.curve]}
            source = {"curve": evaluation.benchmarks[largest]}  # It says what judges them.
            once = replace(evaluation.single_sample(), benchmarks=source)
            curve = evaluator.evaluate(once, few, seed, path.with_name("curve.jsonl"))

        if step not in history:
            metrics = as_metrics(scores | curve) | self._validation_metrics(scores)
            history.add({"step": step, **metrics})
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
