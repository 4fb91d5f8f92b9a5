"""Running one job: check its config, claim its folder, and hand over to its task.

A task is a module of `rredcot.cli.tasks` with two functions. `check(config)` refuses what it cannot
do, before any library or model loads, and `run(job)` does the work.
"""

import errno
import logging
import multiprocessing
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from importlib import import_module
from multiprocessing.connection import wait
from pathlib import Path
from threading import Thread
from typing import Any

from rredcot.cli import asynchronous
from rredcot.cli.config import Config, check
from rredcot.errors import RredcotError
from rredcot.models.model import Model
from rredcot.report.runs import is_plain_grpo
from rredcot.rollout.backends import Vllm, VllmAsync
from rredcot.runs import console, ranks
from rredcot.runs.folder import RunFolder
from rredcot.runs.identity import with_defaults
from rredcot.runs.loggers import Logger, Tracker, with_tensorboard
from rredcot.runs.provenance import check_driver
from rredcot.settings import Raw, dotted
from rredcot.training.checkpoints import checkpoints, step_of

log = logging.getLogger(__name__)

_SECONDS_AFTER_A_FAILURE = 60


@dataclass(frozen=True)
class Job:
    """In a sweep, `sweep` is its folder, and `varied` are the overrides that set this job apart."""

    config: Config
    folder: RunFolder
    sweep: str | None
    varied: Sequence[str]

    @contextmanager
    def tracked(self) -> Iterator[Tracker]:
        """Begin the run, with its logger on the main rank."""
        self.folder.begin(self.config.model.commit())
        logger = self.config.logger if ranks.is_main() else Logger()
        with logger.track(self.folder, self.sweep, self.varied) as tracker:
            if logger.tensorboard:
                with with_tensorboard(tracker, self.folder) as both:
                    yield both
            else:
                yield tracker


def launch(raw: Raw, choices: Raw, sweep: str | None, varied: Sequence[str] = ()) -> None:
    """Run a resolved config. `choices` names what it has chosen in each group."""
    config = check(raw)
    is_grpo_arm = choices.get("arm") == "grpo" and config.task == "train"
    if is_grpo_arm and not is_plain_grpo(dict(dotted(raw))):
        raise RredcotError(
            "With this rule or a supervised term, +arm=grpo would not be GRPO. Leave out sigma=, "
            "and set objective.supervised_weight=0."
        )
    holds_engine = isinstance(config.rollout, Vllm | VllmAsync)
    count = 0
    if config.task == "train" and isinstance(config.rollout, VllmAsync):
        import_module("rredcot.cli.tasks.train").check(config)  # Before any other process starts.
        if ranks.started_by_slurm() and asynchronous.gives_way(config):
            return
        count = asynchronous.ranks_to_start(config)
    if config.checkpoints_of:
        for each in _for_each_checkpoint(raw):
            launch(each, choices, sweep or config.output_dir)
    elif count > 1:
        _run_in_processes(ranks.environments(count), raw, choices, sweep, varied)
    elif sweep and holds_engine and config.task not in ("report", "export"):
        # Only the end of its process is sure to give back all that a vLLM engine holds.
        _run_in_processes([{}], raw, choices, sweep, varied)
    else:
        _run(Job(config, RunFolder(raw, choices), sweep, varied))


def _for_each_checkpoint(raw: Raw) -> Iterator[Raw]:
    """Yield the config that evaluates each checkpoint of a run, and then that of their table."""
    if raw["task"] != "eval":
        raise RredcotError("checkpoints_of is for evaluation. Add task=eval.")
    found = checkpoints(Path(str(raw["checkpoints_of"])).expanduser())
    if not found:
        raise RredcotError(f"{raw['checkpoints_of']} holds no checkpoint. Give a training run.")
    raw = with_defaults(raw) | {"checkpoints_of": None}
    # The demo's model is a subclass, with keys that a checkpoint has no use for.
    model = {field.name: raw["model"].get(field.name) for field in fields(Model)}
    model |= {"_target_": "rredcot.models.model.Model", "revision": None, "lora": {"rank": 0}}
    folders = []
    for checkpoint in found:
        name = f"step-{step_of(checkpoint)}"
        folder = f"{raw['output_dir']}/{name}"
        yield raw | {"model": model | {"path": str(checkpoint)}, "name": name, "output_dir": folder}
        folders.append(folder)
    report = raw["report"] | {"runs": folders}
    yield raw | {"task": "report", "report": report, "output_dir": f"{raw['output_dir']}/table"}


def _run(job: Job) -> None:
    config = job.config
    task = import_module(f"rredcot.cli.tasks.{config.task}")
    task.check(config)
    if ranks.count() > 1 and config.task != "train":
        raise RredcotError(f"task={config.task} runs in one process. Start it without torchrun.")
    log.info("Starting task=%s.", config.task)  # The libraries take seconds to load.
    if config.task in ("train", "eval", "credit", "analysis"):
        from rredcot.training.arguments import check_keys

        check_driver()
        check_keys(config.trainer)
    try:
        with job.folder.claimed(config.trainer.get("ddp_timeout", 1800)):
            task.run(job)
    except RuntimeError as error:
        if type(error).__name__ != "OutOfMemoryError":  # Not every task has imported torch.
            raise
        raise RredcotError(
            f"The GPU ran out of memory ({str(error).split('. See doc')[0]:.300}). Checkpoints are "
            "whole. task=plan with a smaller plan.gpu_gb names overrides that save memory."
        ) from error
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise RredcotError(
            f"The disk is full ({error}). What was saved in {job.folder.path} is whole: "
            "make room, and use resume=true."
        ) from error


def _run_in_processes(environments: Sequence[dict[str, str]], raw: Raw, *arguments: Any) -> None:
    """Run the job in a new process for each of these additions to the environment."""
    if ranks.count() > 1 and not ranks.started_by_slurm():
        raise RredcotError(
            "A vLLM sweep cannot run inside torchrun or accelerate launch. Launch each job by "
            "itself, or sweep with hydra/launcher=slurm."
        )
    # Set for good, since a child cannot start under the method that joblib's workers have set.
    multiprocessing.set_start_method("spawn", force=True)
    children = [
        multiprocessing.Process(target=_child, args=(environment, raw, *arguments))
        for environment in environments
    ]
    for child in children:
        child.start()

    def pass_on(*_: object) -> None:
        for child in children:
            child.terminate()

    # Stopping is left to the children. The terminal sends Ctrl-C to them as well.
    on_term = signal.signal(signal.SIGTERM, pass_on)
    on_interrupt = signal.signal(signal.SIGINT, signal.SIG_IGN)
    running: dict[Any, multiprocessing.Process] = {child.sentinel: child for child in children}
    code = 0
    # The other ranks might wait for ever for one that has failed.
    while running and (ended := wait(list(running), _SECONDS_AFTER_A_FAILURE if code else None)):
        child = running.pop(ended[0])
        child.join()
        code = code or child.exitcode or 0
    for child in running.values():
        child.kill()
    signal.signal(signal.SIGTERM, on_term)
    signal.signal(signal.SIGINT, on_interrupt)
    if code < 0:  # A signal has killed it, such as one that came before the first step.
        code = 128 - code
    if code in (128 + signal.SIGTERM, 128 + signal.SIGINT):
        sys.exit(code)
    if code:
        raise RredcotError(f"The job in {raw['output_dir']} failed; its error is above.")


def _child(environment: dict[str, str], raw: Raw, choices: Raw, *in_sweep: Any) -> None:
    os.environ.update(environment)
    Thread(target=_die_with_parent, daemon=True).start()
    console.configure()
    try:
        _run(Job(check(raw), RunFolder(raw, choices), *in_sweep))
    except RredcotError as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)


def _die_with_parent() -> None:
    """After a `kill -9` of the command, its ranks would keep the GPUs and the folder's lock."""
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
    signal.raise_signal(signal.SIGKILL)
