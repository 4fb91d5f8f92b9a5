"""What a training run writes as it goes: metrics, sample traces and evaluations."""

import logging
import shutil
import time
from dataclasses import replace
from statistics import fmean
from typing import Any

import torch
from transformers import TrainerCallback

from rredcot.evaluation.evaluate import GREEDY_SAMPLES, evaluate
from rredcot.evaluation.samples import read_samples
from rredcot.evaluation.scores import Scores, as_json, as_metrics
from rredcot.files import append_jsonl, iter_jsonl, read_jsonl, write_jsonl
from rredcot.models.chat import Chat
from rredcot.report.page import render_page
from rredcot.runs import ranks
from rredcot.runs.folder import RunFolder
from rredcot.runs.loggers import Tracker
from rredcot.tasks import eval as eval_task
from rredcot.tasks.inputs import Questions
from rredcot.tasks.job import Job
from rredcot.training.command_line import CommandLineTrainer

log = logging.getLogger(__name__)

_PHASES = ("time/generation", "time/reward", "time/credit")


def rewind(folder: RunFolder, step: int) -> None:
    """Drop what was recorded after the checkpoint of `step`, since those steps run again."""
    log.info("Resuming from step %d.", step)
    if not ranks.is_main():
        return
    for name in "metrics.jsonl", "credit.jsonl", "evaluations.jsonl":
        if (path := folder / name).exists():
            write_jsonl(path, (line for line in iter_jsonl(path) if line["step"] <= step))
    for path in folder.path.glob("eval/step-*"):
        if int(path.name.removeprefix("step-")) > step:
            shutil.rmtree(path)


class Recorder(TrainerCallback):
    def __init__(self, job: Job, trainer: CommandLineTrainer, tracker: Tracker) -> None:
        self.job, self.trainer, self.tracker = job, trainer, tracker
        self._began, self._seconds = (0.0, 0.0), list[tuple[float, float]]()

    def on_step_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._began = time.perf_counter(), time.process_time()

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        wall, cpu = self._began
        self._seconds.append((time.perf_counter() - wall, time.process_time() - cpu))
        step, wanted = state.global_step, self.job.config.traces
        due = wanted.every and (step in (1, state.max_steps) or step % wanted.every == 0)
        if due and wanted.count and ranks.is_main():
            records = self._records(step, wanted.count)
            append_jsonl(self.job.folder / "credit.jsonl", records)
            if type(self.tracker) is not Tracker:
                self.tracker.page("traces", render_page(records, title=f"Step {step}"), step)

    def on_log(self, args: Any, state: Any, control: Any, logs: Any = None, **kwargs: Any) -> None:
        if "loss" not in logs or not ranks.is_main():
            return
        seconds, cpu = map(fmean, zip(*self._seconds, strict=True))
        self._seconds = []
        update = max(seconds - sum(logs.get(phase) or 0 for phase in _PHASES), 0)
        times = {"time/update": update, "time/step": seconds, "time/cpu": cpu}
        batch = args.train_batch_size * args.gradient_accumulation_steps * args.world_size
        rollouts = state.global_step * batch // args.num_iterations
        line = {"step": state.global_step, "rollouts": rollouts, **logs, **times}
        append_jsonl(self.job.folder / "metrics.jsonl", [line])
        self.tracker.log(line)

    def _records(self, step: int, count: int) -> list[dict[str, Any]]:
        """Return some of the latest rollouts, those with redistributed credit first."""
        latest = zip(self.trainer.credits, self.trainer.row_ids, strict=True)
        records = []
        for credit, row_id in sorted(latest, key=lambda pair: bool(pair[0].fallback))[:count]:
            trace, verifier = credit.trace, self.job.config.verifier
            record = credit.record(
                id=row_id,
                step=step,
                correct=trace.is_correct(verifier=verifier) if trace.rollout.answer else None,
                reward=trace.rollout.reward,
                estimator=self.job.folder.choices["estimator"],
            )
            records.append(record)
        return records


class Evaluator(TrainerCallback):
    """Evaluates before training, every `eval.every` steps and after, on the trainer's engine."""

    def __init__(
        self,
        job: Job,
        trainer: CommandLineTrainer,
        questions: Questions,
        chat: Chat,
        tracker: Tracker,
    ) -> None:
        self.job, self.trainer, self.tracker = job, trainer, tracker
        self.questions, self.chat, self.evaluation = questions, chat, job.config.eval
        self._before: dict[str, Scores] | None = None

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if state.global_step == 0:
            if self.evaluation and self.evaluation.before:
                self._before = self._evaluate(0)
        elif state.global_step < state.max_steps:
            self.on_step_end(args, state, control)  # A SIGTERM may have skipped it.

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        every, step = self.evaluation.every if self.evaluation else 0, state.global_step
        # The last evaluation waits until the last checkpoint is safe.
        if every and step % every == 0 and not control.should_training_stop:
            self._evaluate(step, greedy=False)

    def conclude(self) -> dict[str, Any]:
        """Evaluate the final weights, and return the summary's part."""
        if not self.evaluation:
            return {}
        step = self.trainer.state.global_step
        before = self._at_first() if self.evaluation.before else None
        after = self._evaluate(step)
        if not ranks.is_main():
            return {}
        summary = eval_task.conclude(self.job, after, self.chat, self.tracker, _samples(step))
        summary["accuracy_after"] = eval_task.mean_accuracy(after)
        if before is None:
            return summary
        if eval_task.judge(self.job, self.chat, _samples(0), "verdicts_before.jsonl"):
            summary["verdicts_before"] = "verdicts_before.jsonl"
        return summary | {
            "accuracy_before": eval_task.mean_accuracy(before),
            "samples_before": _samples(0),
            "benchmarks_before": as_json(before),
        }

    def _at_first(self) -> dict[str, Scores]:
        """After a resume the weights have changed, so only what the files hold can be scored."""
        if self._before is not None:
            return self._before
        path = self.job.folder / _samples(0)
        asked = {sample.key[:2] for sample in read_samples(path)}
        held = {n: [r for r in rows if (n, r.id) in asked] for n, rows in self.questions.items()}
        return self._evaluate(0, held, greedy=path.with_name(GREEDY_SAMPLES).exists())

    def _evaluate(
        self, step: int, questions: Questions | None = None, greedy: bool = True
    ) -> dict[str, Scores]:
        assert self.evaluation is not None
        evaluation = replace(self.evaluation, greedy=self.evaluation.greedy and greedy)
        engine, folder, device = self.trainer.engine, self.job.folder, self.trainer.args.device
        # Even seeded requests advance the generator from which vLLM draws training's rollouts.
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            if not ranks.is_main():
                engine.follow()
                return {}
            with engine.leading():
                scores = evaluate(
                    *(evaluation, questions or self.questions, engine, self.chat),
                    seed=self.job.config.seed,
                    samples_path=folder / _samples(step),
                    rate=eval_task.rater(self.job.config, self.chat),
                    verifier=self.job.config.verifier,
                    environment=self.job.config.environment,
                )
        if all(line["step"] != step for line in read_jsonl(folder / "evaluations.jsonl")):
            line = {"step": step, **as_metrics(scores)}
            append_jsonl(folder / "evaluations.jsonl", [line])
            self.tracker.log(line)
        return scores


def _samples(step: int) -> str:
    return f"eval/step-{step}/samples.jsonl"
