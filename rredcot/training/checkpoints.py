"""Finding checkpoints. One that has its name was written whole, but a copy may have damaged it."""

import json
import zipfile
from pathlib import Path

from rredcot.errors import RredcotError

# Lists what a checkpoint holds beyond transformers' own files.
CARRIED_FILES = "carried_files.json"


def checkpoints(folder: Path) -> list[Path]:
    """Return the folder's checkpoints, oldest first."""
    named = folder.glob("checkpoint-*/trainer_state.json")
    found = [path.parent for path in named if path.parent.name.split("-", 1)[1].isdigit()]
    return sorted(found, key=step_of)


def step_of(checkpoint: Path) -> int:
    return int(checkpoint.name.split("-")[1])


def carried_files(checkpoint: Path) -> list[str]:
    path = checkpoint / CARRIED_FILES
    return json.loads(path.read_bytes()) if path.exists() and _opens(path) else []


def last_checkpoint(folder: Path, processes: int) -> Path | None:
    """Return the checkpoint to go on from, if there is any. Raise if that one is damaged."""
    found = checkpoints(folder)
    damage = _damage(found[-1], processes) if found else None
    if not damage:
        return found[-1] if found else None
    whole = [each for each in found[:-1] if not _damage(each, processes)]
    instead = f"go on from {whole[-1].name}, the last whole one" if whole else "start anew"
    later = found[found.index(whole[-1]) + 1 :] if whole else found
    raise RredcotError(
        f"{found[-1]} is damaged: {damage}. Restore that file, or move "
        f"{' and '.join(each.name for each in later)} out of the folder to {instead}."
    )


def _damage(checkpoint: Path, processes: int) -> str | None:
    """Return what is missing or cut short. transformers would resume without it, inexactly."""
    states = [f"rng_state_{rank}.pth" for rank in range(processes)]
    needed = {name: [name] for name in (states if processes > 1 else ["rng_state.pth"])}
    if not any(checkpoint.glob("global_step*")):  # DeepSpeed keeps all the rest in there.
        needed["scheduler.pt"] = ["scheduler.pt"]
        needed["optimizer.pt"] = ["optimizer*"]
        needed["the weights' file"] = ["*.safetensors", "pytorch_model*"]
    needed |= {name: [name] for name in carried_files(checkpoint)}
    for index in checkpoint.glob("*.safetensors.index.json"):
        shards = json.loads(index.read_bytes())["weight_map"].values() if _opens(index) else ()
        needed |= {name: [name] for name in shards}
    for name, patterns in needed.items():
        if not any(any(checkpoint.glob(pattern)) for pattern in patterns):
            return f"{name} is missing"
    files = (path for path in sorted(checkpoint.rglob("*")) if path.is_file())
    return next((f"{path.name} is cut short" for path in files if not _opens(path)), None)


def _opens(path: Path) -> bool:
    """Return whether a file is whole. Each format says where it ends, so only its index is read."""
    from safetensors import SafetensorError, safe_open

    try:
        if path.suffix == ".safetensors":
            safe_open(path, "numpy")
        elif path.suffix == ".json":
            json.loads(path.read_bytes())
    except (OSError, SafetensorError, ValueError):
        return False
    return path.suffix not in (".pt", ".pth", ".bin") or zipfile.is_zipfile(path)
