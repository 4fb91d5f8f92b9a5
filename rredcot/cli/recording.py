"""What a training run writes and says as it goes: metrics, its progress, and sample traces."""

import logging
import math
import shutil
import time
from collections import deque
from collections.abc import Callable, Sequence
from datetime import timedelta
from statistics import fmean
from typing import Any

from tqdm import tqdm
from transformers import PrinterCallback, ProgressCallback, TrainerCallback

from rredcot.cli.job import Job
from rredcot.files import append_jsonl, iter_jsonl, write_jsonl
from rredcot.report.page import render_page
from rredcot.runs import console, ranks
from rredcot.runs.loggers import Tracker
from rredcot.training.command_line import OnCommandLine

log = logging.getLogger(__name__)

_PHASES = ("time/generation", "time/reward", "time/credit")


class Recorder(TrainerCallback):
    """Takes the place of transformers' own output. `begin` opens the run and gives its tracker."""

    def __init__(self, job: Job, trainer: OnCommandLine, begin: Callable[[], Tracker]) -> None:
        self.job, self.trainer, self.begin = job, trainer, begin
        self._unlogged: list[tuple[float, float]] = []  # Each step's seconds, and CPU seconds.
        self._recent: deque[float] = deque(maxlen=20)  # Their mean gives the time left.
        trainer.remove_callback(PrinterCallback)
        trainer.remove_callback(ProgressCallback)

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        step = state.global_step
        if self.job.folder.resumed and ranks.is_main():
            self._rewind(step)
        self.tracker = self.begin()  # TensorBoard starts from the records that are left.
        has_bar = console.is_terminal() and not self.job.config.trainer.get("disable_tqdm")
        is_hidden = not (has_bar and ranks.is_main())
        self._bar = tqdm(desc="Training", total=state.max_steps, initial=step, disable=is_hidden)

    def on_step_begin(self, *_: Any, **__: Any) -> None:
        self._began = time.perf_counter(), time.process_time()

    def on_step_end(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        wall, cpu = self._began
        self._unlogged.append((time.perf_counter() - wall, time.process_time() - cpu))
        self._bar.update()
        step, wanted = state.global_step, self.job.config.traces
        is_due = wanted.every and (step in (1, state.max_steps) or step % wanted.every == 0)
        if is_due and wanted.count and ranks.is_main():
            self._save_traces(step, wanted.count)

    def on_log(self, args: Any, state: Any, control: Any, logs: dict, **_: Any) -> None:
        if "loss" not in logs or not ranks.is_main():
            return
        step = state.global_step
        seconds, cpu = map(fmean, zip(*self._unlogged, strict=True))
        self._unlogged.clear()
        batch = args.train_batch_size * args.gradient_accumulation_steps * args.world_size
        fresh = batch / getattr(args, "num_iterations", 1)  # The asynchronous trainer reuses none.
        line = {
            "step": step,
            "rollouts": int(step * fresh),
            **logs,
            "time/update": max(seconds - sum(logs.get(phase) or 0 for phase in _PHASES), 0),
            "time/step": seconds,
            "time/cpu": cpu,
        }
        append_jsonl(self.job.folder / "metrics.jsonl", [line])
        self.tracker.log(line)
        if args.log_completions:
            self._log_completions(step)

        self._recent.append(seconds)
        left = timedelta(seconds=round((state.max_steps - step) * fmean(self._recent)))
        said, reward, length = "", logs.get("reward"), logs.get("completions/mean_length")
        if reward is not None and length:  # A step that reuses rollouts has neither.
            generated = fresh * logs.get("sampler/oversampling", 1)
            speed = length * generated / seconds
            said = f"reward {reward:.3f}, length {length:.0f}, {speed:,.0f} tokens/s, "
            self._bar.set_postfix_str(f"reward={reward:.3f}")
        console.progress(f"Step {step}/{state.max_steps}: {said}{left} left")

    def on_train_end(self, *_: Any, **__: Any) -> None:
        self._bar.close()

    def _rewind(self, step: int) -> None:
        """Drop what was recorded after the checkpoint of `step`, since those steps run again."""
        log.info("Resuming from step %d.", step)
        for name in "metrics.jsonl", "credit.jsonl", "evaluations.jsonl":
            path = self.job.folder / name
            if path.exists():
                write_jsonl(path, (line for line in iter_jsonl(path) if line["step"] <= step))
        for path in self.job.folder.path.glob("eval/step-*"):
            if int(path.name.removeprefix("step-")) > step:
                shutil.rmtree(path)

    def _save_traces(self, step: int, count: int) -> None:
        """Save some of the latest rollouts, those with redistributed credit first."""
        latest = zip(self.trainer.credits, self.trainer.row_ids, strict=True)
        records = []
        for credit, row_id in sorted(latest, key=lambda pair: bool(pair[0].fallback))[:count]:
            trace, verifier = credit.trace, self.job.config.verifier
            correct = trace.rollout.correct  # Set where a reward, not the verifier, decides.
            if correct is None and trace.rollout.answer:
                correct = trace.is_correct(verifier=verifier)
            record = credit.record(
                id=row_id,
                step=step,
                correct=correct,
                truncated=self._is_cut_off(trace.rollout.completion_ids),
                reward=trace.rollout.reward,
                estimator=self.job.folder.choices["estimator"],
            )
            records.append(record)
        append_jsonl(self.job.folder / "credit.jsonl", records)
        if self.tracker.takes_pages:
            self.tracker.page("traces", render_page(records, title=f"Step {step}"), step)

    def _is_cut_off(self, completion_ids: Sequence[int]) -> bool:
        limit = self.trainer.args.max_completion_length or math.inf
        return len(completion_ids) >= limit and completion_ids[-1] not in self.trainer.chat.eos_ids

    def _log_completions(self, step: int) -> None:
        rows = [
            {
                "problem": credit.trace.rollout.problem,
                "completion": "".join(credit.trace.pieces),
                "reward": credit.trace.rollout.reward,
                "advantage": credit.advantage,
            }
            for credit in self.trainer.credits
        ]
        self.tracker.table("completions", rows, step)
