"""Noticing a GPU that torch cannot use, before a run falls back to the CPU or dies deep inside."""

import os
import re
from pathlib import Path

from rredcot.errors import RredcotError

_VERSION_FILE = Path("/proc/driver/nvidia/version")
# The oldest driver for each major version of CUDA.
_OLDEST_DRIVER = {12: 525, 13: 580}


def check_driver() -> None:
    """A container may bring newer libraries than its host's driver, so torch has the last word."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") == "" or not _VERSION_FILE.exists():
        return
    driver = re.search(r"\b(\d{3})\.\d+", _VERSION_FILE.read_text())
    import torch

    needed = _OLDEST_DRIVER.get(int((torch.version.cuda or "0").split(".")[0]), 0)
    if driver and int(driver[1]) < needed and not torch.cuda.is_available():
        raise RredcotError(
            f"torch {torch.__version__} is built for CUDA {torch.version.cuda}, which needs "
            f"NVIDIA's driver {needed} or later, and this machine has {driver[0]}. Upgrade the "
            "driver, or install torch and vLLM for an older CUDA. To run on the CPU, set "
            "CUDA_VISIBLE_DEVICES to nothing."
        )
