"""What a training run writes and says as it goes: metrics, a line a step, and sample traces."""

import logging
import shutil
import time
from collections import deque
from datetime import timedelta
from statistics import fmean
from typing import Any

from transformers import TrainerCallback

from rredcot.cli.job import Job
from rredcot.files import append_jsonl, iter_jsonl, write_jsonl
from rredcot.report.page import render_page
from rredcot.runs import console, ranks
from rredcot.runs.folder import RunFolder
from rredcot.runs.loggers import Tracker
from rredcot.training.command_line import CommandLineTrainer

log = logging.getLogger(__name__)

_PHASES = ("time/generation", "time/reward", "time/credit")
_RECENT_STEPS = 20  # Whose mean time gives the time left.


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
    def __init__(self, job: Job, trainer: CommandLineTrainer) -> None:
        self.job, self.trainer, self.tracker = job, trainer, Tracker()
        self._began, self._seconds = (0.0, 0.0), list[tuple[float, float]]()
        self._recent: deque[float] = deque(maxlen=_RECENT_STEPS)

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
            if self.tracker.takes_pages:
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
        if args.log_completions:
            self.tracker.table("completions", self._completions(), state.global_step)
        self._recent.append(seconds)
        console.progress(self._in_words(line, state.max_steps, batch // args.num_iterations))

    def _in_words(self, line: dict[str, Any], steps: int, rollouts: int) -> str:
        """A step that reuses rollouts has no reward or length of its own."""
        parts, length = [], line.get("completions/mean_length")
        if line.get("reward") is not None:
            parts.append(f"reward {line['reward']:.3f}")
        if length is not None:
            speed = length * rollouts / line["time/step"]
            parts += [f"length {length:.0f}", f"{speed:,.0f} tokens/s"]
        left = timedelta(seconds=round((steps - line["step"]) * fmean(self._recent)))
        return f"Step {line['step']}/{steps}: {', '.join([*parts, f'{left} left'])}"

    def _completions(self) -> list[dict[str, Any]]:
        chat = self.trainer.chat
        return [
            {
                "problem": credit.trace.rollout.problem,
                "completion": chat.decode(credit.trace.rollout.completion_ids),
                "reward": credit.trace.rollout.reward,
                "advantage": credit.advantage,
            }
            for credit in self.trainer.credits
        ]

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
