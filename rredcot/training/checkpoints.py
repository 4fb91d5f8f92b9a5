"""A run's checkpoints on disk: writing them whole, finding them, and removing them.

A folder that has its name was written whole, but a copy may have damaged it since.
"""

import json
import os
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from safetensors import SafetensorError, safe_open

from rredcot.errors import RredcotError

if TYPE_CHECKING:
    from transformers import Trainer

# Lists what a checkpoint holds beyond transformers' own files.
CARRIED_FILES = "carried_files.json"


@contextmanager
def staging(trainer: "Trainer", name: str) -> Iterator[Path]:
    """Yield a folder for all ranks to write, which becomes `output_dir/name` once it is whole."""
    root, accelerator = Path(trainer.args.output_dir), trainer.accelerator
    staged = root / ".staging" / name
    if accelerator.is_main_process:
        shutil.rmtree(staged.parent, ignore_errors=True)
    accelerator.wait_for_everyone()
    try:
        yield staged
        accelerator.wait_for_everyone()
        if accelerator.is_main_process:
            for path in [*staged.rglob("*"), staged]:
                descriptor = os.open(path, os.O_RDONLY)
                os.fsync(descriptor)
                os.close(descriptor)
            _discard(root / name)
            staged.rename(root / name)
            staged.parent.rmdir()
    except Exception as error:  # torch, safetensors and the OS each have their own.
        free = shutil.disk_usage(root).free / 2**30
        shutil.rmtree(staged.parent, ignore_errors=True)
        raise RredcotError(
            f"{root / name} could not be written, with {free:.1f} GiB free on its disk "
            f"({error}). Earlier checkpoints are whole: make room, and use resume=true."
        ) from error
    accelerator.wait_for_everyone()


def checkpoints(folder: Path) -> list[Path]:
    """Return the folder's checkpoints, oldest first."""
    named = [path.parent for path in folder.glob("checkpoint-*/trainer_state.json")]
    found = [path for path in named if path.name.removeprefix("checkpoint-").isdigit()]
    return sorted(found, key=step_of)


def step_of(checkpoint: Path) -> int:
    return int(checkpoint.name.removeprefix("checkpoint-"))


def last_checkpoint(folder: Path, processes: int) -> Path | None:
    """Return the checkpoint to go on from, if there is any. Raise if that one is damaged."""
    found = checkpoints(folder)
    if not found:
        return None
    damage = _damage(found[-1], processes)
    if not damage:
        return found[-1]
    whole = [each.name for each in found if not _damage(each, processes)]
    instead = f"go on from {whole[-1]}, the last whole one" if whole else "start anew"
    raise RredcotError(
        f"{found[-1]} is damaged: {damage}. Restore that file, or move the damaged checkpoints "
        f"out of the folder to {instead}."
    )


def discard_checkpoints(trainer: "Trainer", best: int | None, unwanted: int | None = None) -> None:
    """Remove the `unwanted` step's, and those beyond `save_total_limit`, but never the `best`."""
    if not trainer.accelerator.is_main_process:
        return
    found, limit = checkpoints(Path(trainer.args.output_dir)), trainer.args.save_total_limit
    wanted = [each for each in found if step_of(each) != unwanted]
    kept = wanted[-limit:] if limit else wanted
    for each in found:
        if each not in kept and step_of(each) != best:
            _discard(each)


def carried_files(checkpoint: Path) -> list[str]:
    path = checkpoint / CARRIED_FILES
    return json.loads(path.read_bytes()) if path.exists() else []


def _damage(checkpoint: Path, processes: int) -> str | None:
    """Return what is cut short or missing. transformers would resume without it, inexactly."""
    for path in sorted(checkpoint.rglob("*")):
        if path.is_file() and not is_whole(path):
            return f"{path.name} is cut short"
    needed = carried_files(checkpoint)
    if processes == 1:
        needed.append("rng_state.pth")
    else:
        needed += [f"rng_state_{rank}.pth" for rank in range(processes)]
    if not any(checkpoint.glob("global_step*")):  # DeepSpeed keeps all the rest in there.
        needed.append("scheduler.pt")
        # FSDP has other names for the optimiser's state and the weights.
        if not any(checkpoint.glob("optimizer*")):
            needed.append("optimizer.pt")
        if not any([*checkpoint.glob("pytorch_model*"), *checkpoint.glob("*.safetensors")]):
            needed.append("the weights' file")
    for index in checkpoint.glob("*.safetensors.index.json"):
        needed += set(json.loads(index.read_bytes())["weight_map"].values())
    return next((f"{name} is missing" for name in needed if not (checkpoint / name).exists()), None)


def is_whole(path: Path) -> bool:
    """Each format says where it ends, so only its index is read."""
    try:
        if path.suffix == ".safetensors":
            safe_open(path, "numpy")
        elif path.suffix == ".json":
            json.loads(path.read_bytes())
    except (OSError, SafetensorError, ValueError):
        return False
    return path.suffix not in (".pt", ".pth", ".bin") or zipfile.is_zipfile(path)


def _discard(folder: Path) -> None:
    """Rename, then delete: a kill must not leave half a folder under a name that means whole."""
    if folder.exists():
        trash = folder.with_name(".discarded")
        shutil.rmtree(trash, ignore_errors=True)
        shutil.rmtree(folder.rename(trash))
