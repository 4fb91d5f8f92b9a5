"""The processes of one run."""

import os
from datetime import timedelta
from typing import TypeVar

from rredcot.rollout.server import LOOPBACK, free_port
from rredcot.settings import Raw

T = TypeVar("T")

# This variable says how many of Slurm's tasks are ranks, where the others give way to a server.
AMONG_TASKS = "RREDCOT_RANKS"


def started_by_slurm() -> bool:
    """Whether this is one of several tasks that submitit started, in place of torchrun."""
    return "SUBMITIT_EXECUTOR" in os.environ and os.getenv("SLURM_NTASKS", "1") != "1"


def count() -> int:
    if started_by_slurm():
        return int(os.getenv(AMONG_TASKS) or os.environ["SLURM_NTASKS"])
    return int(os.getenv("WORLD_SIZE", "1"))


def is_sharded(trainer: Raw) -> bool:
    """Whether Accelerate's launcher, or these `trainer.*` keys, ask for FSDP or DeepSpeed."""
    launched = (os.getenv(f"ACCELERATE_USE_{name}", "") for name in ("FSDP", "DEEPSPEED"))
    asks_for_fsdp = bool(trainer.get("fsdp")) and count() > 1
    return asks_for_fsdp or bool(trainer.get("deepspeed")) or "true" in map(str.lower, launched)


def is_main() -> bool:
    return os.getenv("SLURM_PROCID" if started_by_slurm() else "RANK", "0") == "0"


def environments(count: int) -> list[dict[str, str]]:
    """Return what torchrun would tell each of so many ranks on this machine."""
    shared = {"MASTER_ADDR": LOOPBACK, "MASTER_PORT": str(free_port())}
    shared |= {"WORLD_SIZE": str(count), "LOCAL_WORLD_SIZE": str(count)}
    return [shared | {"RANK": str(rank), "LOCAL_RANK": str(rank)} for rank in range(count)]


def agree(value: T, timeout: float) -> T:
    """Return the main rank's `value` on every rank, joining them first if need be."""
    if count() == 1:
        return value
    import torch
    from accelerate import PartialState
    from accelerate.utils import broadcast_object_list

    if started_by_slurm() and "RANK" not in os.environ:
        from submitit.helpers import TorchDistributedEnvironment

        task = TorchDistributedEnvironment()
        task.world_size, task.local_world_size = count(), min(task.local_world_size, count())
        task.export(set_cuda_visible_devices=False)
    PartialState(cpu=not torch.cuda.is_available(), timeout=timedelta(seconds=timeout))
    return broadcast_object_list([value])[0]
