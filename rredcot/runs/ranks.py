"""The processes of one run."""

import os
import signal
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar

from rredcot.errors import RredcotError

T = TypeVar("T")


def started_by_slurm() -> bool:
    """Whether this is one of several tasks that submitit started, in place of torchrun."""
    env = os.environ
    return "SUBMITIT_EXECUTOR" in env and int(env.get("SLURM_NTASKS", "1")) > 1


def count() -> int:
    return int(os.environ.get("SLURM_NTASKS" if started_by_slurm() else "WORLD_SIZE", "1"))


def is_sharded(trainer: Mapping[str, Any]) -> bool:
    """Whether Accelerate's launcher, or these `trainer.*` keys, ask for FSDP or DeepSpeed."""
    launched = (os.environ.get(f"ACCELERATE_USE_{name}", "") for name in ("FSDP", "DEEPSPEED"))
    asks_for_fsdp = bool(trainer.get("fsdp")) and count() > 1
    return asks_for_fsdp or bool(trainer.get("deepspeed")) or "true" in map(str.lower, launched)


def is_main() -> bool:
    return os.environ.get("SLURM_PROCID" if started_by_slurm() else "RANK", "0") == "0"


def agree(value: T, timeout: float = 1800) -> T:
    """Return the main rank's `value` on every rank, joining them first if need be."""
    if count() == 1:
        return value
    import torch
    from accelerate import PartialState
    from accelerate.utils import broadcast_object_list

    if started_by_slurm() and "RANK" not in os.environ:
        from submitit.helpers import TorchDistributedEnvironment

        TorchDistributedEnvironment().export(set_cuda_visible_devices=False)
    PartialState(cpu=not torch.cuda.is_available(), timeout=timedelta(seconds=timeout))
    return broadcast_object_list([value])[0]


@contextmanager
def failing_together() -> Iterator[None]:
    """Hydra keeps a job's error as its result. The rank would exit with 0, and the others wait."""
    try:
        yield
    except Exception as error:
        if not started_by_slurm():
            raise
        text = f"Error: {error}" if isinstance(error, RredcotError) else traceback.format_exc()
        print(text, file=sys.stderr, flush=True)
        os._exit(1)


@contextmanager
def forwarding_signals(child: BaseProcess) -> Iterator[None]:
    """Leave stopping to the child. The terminal sends Ctrl-C to it as well."""
    term = signal.signal(signal.SIGTERM, lambda *_: child.terminate())
    interrupt = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, term)
        signal.signal(signal.SIGINT, interrupt)
