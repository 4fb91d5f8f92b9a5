"""Running one job: check the config, claim the folder, and hand over to the task."""

import errno
import logging
import multiprocessing
import signal
import sys
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from rredcot.cli.config import Config, check
from rredcot.cli.job import Job
from rredcot.cli.tasks.checkpoints import each_checkpoint
from rredcot.cli.tasks.eval import judge_again
from rredcot.errors import RredcotError
from rredcot.report.runs import is_plain_grpo
from rredcot.rollout.backends import Vllm
from rredcot.runs import console, ranks
from rredcot.runs.driver import check_driver
from rredcot.runs.folder import RunFolder
from rredcot.settings import dotted

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class JobRequest:
    """A resolved config, the choice in each of its groups, and its sweep's folder.

    `varied` are the overrides that set it apart from the sweep's other jobs.
    """

    raw: dict[str, Any]
    choices: dict[str, Any]
    sweep: str | None = None
    varied: tuple[str, ...] = ()


def launch(request: JobRequest) -> None:
    console.configure()
    config = check(request.raw)
    is_grpo_arm = request.choices.get("arm") == "grpo" and config.task == "train"
    if is_grpo_arm and not is_plain_grpo(dict(dotted(request.raw))):
        raise RredcotError(
            "With this rule or a supervised term, +arm=grpo would not be GRPO. Leave out one."
        )
    if config.checkpoints_of:
        for raw in each_checkpoint(config, request.raw):
            launch(JobRequest(raw, request.choices, request.sweep or config.output_dir))
    elif request.sweep and isinstance(config.rollout, Vllm) and config.task != "report":
        _in_own_process(request)
    else:
        _run(config, request)


def _run(config: Config, request: JobRequest) -> None:
    task = import_module(f"rredcot.cli.tasks.{config.task}")
    task.check(config)
    if ranks.count() > 1 and config.task != "train":
        raise RredcotError(f"task={config.task} runs in one process. Start it without torchrun.")
    if config.task in ("train", "eval", "credit", "analysis"):
        check_driver()
    log.info("Starting task=%s.", config.task)  # The libraries take seconds to load.
    if config.task in ("eval", "credit", "analysis"):  # They read `trainer.*` too.
        from rredcot.training.arguments import check_keys

        check_keys(config.trainer)
    # The default folder is named after the time, and ranks start seconds apart.
    mine = (config.output_dir, request.sweep)
    output_dir, sweep = ranks.agree(mine, timeout=config.trainer.get("ddp_timeout", 1800))
    folder = RunFolder(request.raw | {"output_dir": output_dir}, request.choices)
    try:
        with folder:
            if folder.is_finished():
                if config.judge and ranks.is_main():
                    judge_again(Job(config, folder, sweep))
                console.say(f"This run is finished already. Results: {folder.path}")
            else:
                task.run(Job(config, folder, sweep, request.varied))
    except RuntimeError as error:
        if type(error).__name__ != "OutOfMemoryError":
            raise
        raise RredcotError(
            f"The GPU ran out of memory ({str(error).split('. See doc')[0]:.300}). Checkpoints are "
            "whole. task=plan with a smaller plan.gpu_gb names overrides that save memory."
        ) from error
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise RredcotError(
            f"The disk is full ({error}). What was saved in {folder.path} is whole: "
            "make room, and use resume=true."
        ) from error


def _in_own_process(request: JobRequest) -> None:
    """Only the end of its process is sure to give back all that a vLLM engine holds."""
    if ranks.count() > 1 and not ranks.started_by_slurm():
        raise RredcotError(
            "A vLLM sweep cannot run inside torchrun or accelerate launch. Launch each job by "
            "itself, or sweep with hydra/launcher=slurm."
        )
    # Set for good, since a child cannot start under the name that joblib's workers have set.
    multiprocessing.set_start_method("spawn", force=True)
    process = multiprocessing.Process(target=_child, args=(request,))
    process.start()
    with ranks.forwarding_signals(process):
        process.join()
    if process.exitcode in (128 + signal.SIGTERM, 128 + signal.SIGINT):
        sys.exit(process.exitcode)
    if process.exitcode:
        raise RredcotError(f"The job in {request.raw['output_dir']} failed; its error is above.")


def _child(request: JobRequest) -> None:
    console.configure()
    try:
        _run(check(request.raw), request)
    except RredcotError as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
