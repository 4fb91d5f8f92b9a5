"""Evaluating during training, on the trainer's engine, and keeping the best checkpoint by it."""

import re
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from transformers import TrainerCallback

from rredcot.cli.inputs import Questions
from rredcot.cli.job import Job
from rredcot.cli.tasks import eval as eval_task
from rredcot.evaluation.evaluate import GREEDY_SAMPLES, Evaluation, evaluate
from rredcot.evaluation.scores import (
    BENCHMARK_ACCURACY,
    Scores,
    as_json,
    as_metrics,
    read_samples,
    ungraded_remark,
)
from rredcot.files import append_jsonl, read_jsonl
from rredcot.models.chat import Chat
from rredcot.runs import console, ranks
from rredcot.runs.loggers import Tracker
from rredcot.training.callbacks import SaveOnSignal
from rredcot.training.checkpoints import checkpoints, step_of
from rredcot.training.command_line import CommandLineTrainer
from rredcot.training.saving import discard_checkpoints

_CURVE = "curve"


class Evaluator(TrainerCallback):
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
        self.keeps_best = job.config.trainer.get("save_strategy") == "best"
        self._before: dict[str, Scores] | None = None
        self._best: int | None = None  # The step of the best checkpoint.
        self._is_due = self._is_saved_only_for_now = False

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        step = state.global_step
        if step == 0 and self.evaluation and self.evaluation.before:
            with self.signals.stopping_at_once():
                self._before = self._evaluate(0)
        elif self._is_evaluated(step):  # A stop may have cut it off.
            with self.signals.stopping_at_once():
                self._evaluate(step, in_full=False)
        self._best = self._best_step()

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        # The last evaluation waits until the final model is safe.
        self._is_due = self._is_evaluated(state.global_step) and not control.should_training_stop
        self._is_saved_only_for_now = self._is_due and not control.should_save
        control.should_save |= self._is_due

    def on_save(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        step = state.global_step
        if self._is_due:
            with self.signals.stopping_at_once():
                self._evaluate(step, in_full=False)
            self._best = self._best_step()
        unwanted = step if self._is_saved_only_for_now else None
        discard_checkpoints(self.trainer, self._best, unwanted)
        self._is_due = self._is_saved_only_for_now = False

    def conclude(self) -> dict[str, Any]:
        """Evaluate the final weights, and return the summary's part."""
        if not self.evaluation:
            return {}
        step = self.trainer.state.global_step
        before = self._at_first()
        after = self._evaluate(step)
        self._best = self._best_step()
        discard_checkpoints(self.trainer, self._best)
        if not ranks.is_main():
            return {}
        summary = eval_task.conclude(self.job, after, self.chat, self.tracker, _samples(step))
        summary["accuracy_after"] = eval_task.mean_accuracy(after)
        if self._best:
            summary["best_checkpoint"] = f"checkpoint-{self._best}"
        if before is None:
            return summary
        if eval_task.judge(self.job, self.chat, _samples(0), "verdicts_before.jsonl"):
            summary["verdicts_before"] = "verdicts_before.jsonl"
        return summary | {
            "accuracy_before": eval_task.mean_accuracy(before),
            "samples_before": _samples(0),
            "benchmarks_before": as_json(before),
        }

    def _is_evaluated(self, step: int) -> bool:
        steps = self.trainer.state.max_steps
        return self.evaluation is not None and step in self.evaluation.steps_between(steps)

    def _best_step(self) -> int | None:
        """Of the steps that have a checkpoint, return the last with the highest accuracy."""
        if not (self.keeps_best and self.evaluation and ranks.is_main()):
            return None
        saved = set(map(step_of, checkpoints(self.job.folder.path)))
        accuracies = {}
        for line in read_jsonl(self.job.folder / "evaluations.jsonl"):
            found = {m[1]: line[m[0]] for key in line if (m := re.match(BENCHMARK_ACCURACY, key))}
            if line["step"] in saved and found:
                accuracies[line["step"]] = found.get(_CURVE, fmean(found.values()))
        return max(sorted(accuracies, reverse=True), key=accuracies.__getitem__, default=None)

    def _at_first(self) -> dict[str, Scores] | None:
        """After a resume the weights have changed, so only what the files hold can be scored."""
        path = self.job.folder / _samples(0)
        lines = read_jsonl(self.job.folder / "evaluations.jsonl")
        if self._before is not None or all(line["step"] for line in lines):
            return self._before
        asked = {sample.key[:2] for sample in read_samples(path)}
        held = {n: [r for r in rows if (n, r.id) in asked] for n, rows in self.questions.items()}
        assert self.evaluation is not None
        has_greedy = self.evaluation.greedy and path.with_name(GREEDY_SAMPLES).exists()
        return self._scores(replace(self.evaluation, greedy=has_greedy), held, path)

    def _evaluate(self, step: int, *, in_full: bool = True) -> dict[str, Scores]:
        """With `eval.curve`, only the start and the end are evaluated in full."""
        assert self.evaluation is not None
        evaluation, path = self.evaluation, self.job.folder / _samples(step)
        scores, drawn = {}, {}
        if in_full or not evaluation.curve:
            wanted = replace(evaluation, greedy=evaluation.greedy and in_full)
            scores = self._scores(wanted, self.questions, path)
        if evaluation.curve:
            once = replace(evaluation, samples=1, k=None, greedy=False, verifiers=())
            rows = max(self.questions.values(), key=len)[: evaluation.curve]
            drawn = self._scores(once, {_CURVE: rows}, path.with_name(f"{_CURVE}.jsonl"))
        file = self.job.folder / "evaluations.jsonl"
        if ranks.is_main() and all(line["step"] != step for line in read_jsonl(file)):
            line = {"step": step, **as_metrics(scores | drawn)}
            append_jsonl(file, [line])
            self.tracker.log(line)
            found = [
                f"{name} {each.accuracy}{ungraded_remark(each.ungraded)}"
                for name, each in (scores | drawn).items()
            ]
            console.progress(f"Accuracy at step {step}: {', '.join(found)}")
        return scores

    def _scores(
        self, evaluation: Evaluation, questions: Questions, path: Path
    ) -> dict[str, Scores]:
        engine, config, device = self.trainer.engine, self.job.config, self.trainer.args.device
        # Even seeded requests advance the generator from which vLLM draws training's rollouts.
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            if not ranks.is_main():
                engine.follow()
                return {}
            with engine.leading():
                return evaluate(
                    *(evaluation, questions, engine, self.chat),
                    seed=config.seed,
                    samples_path=path,
                    rate=eval_task.rater(config, self.chat),
                    verifier=config.verifier,
                    environment=config.environment,
                )


def _samples(step: int) -> str:
    return f"eval/step-{step}/samples.jsonl"
