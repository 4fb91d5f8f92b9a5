"""Resuming bitsandbytes' paged optimisers, whose state does not fit on the GPU.

Under DDP transformers would load all of it there, and bitsandbytes would then copy it.
"""

from pathlib import Path
from typing import Any

import torch
from torch.optim.lr_scheduler import LRScheduler

_MOMENTS = ("state1", "state2")


def is_paged(optimiser: object) -> bool:
    return bool(getattr(optimiser, "is_paged", False))


def restore(optimiser: Any, scheduler: LRScheduler, checkpoint: Path) -> None:
    """Map the saved state on the CPU, and copy its moments straight into paged buffers."""
    saved = torch.load(checkpoint / "optimizer.pt", map_location="cpu", mmap=True)
    moments: dict[int, dict[str, torch.Tensor]] = {}
    for index, state in saved["state"].items():
        # For FSDP's sake, bitsandbytes saves some of a weight's state one level down.
        levels = [state, *(value for value in state.values() if isinstance(value, dict))]
        moments[index] = {n: each.pop(n) for each in levels for n in _MOMENTS if n in each}
    indices = [index for group in saved["param_groups"] for index in group["params"]]
    optimiser.load_state_dict(saved)
    weights = [weight for group in optimiser.param_groups for weight in group["params"]]
    for index, weight in zip(indices, weights, strict=True):
        for name, value in moments.get(index, {}).items():
            optimiser.state[weight][name] = optimiser.get_state_buffer(weight, value.dtype).copy_(
                value
            )
    scheduler.load_state_dict(torch.load(checkpoint / "scheduler.pt"))
