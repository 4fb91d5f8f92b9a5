"""Finding checkpoints. One that has its name is whole."""

from pathlib import Path


def checkpoints(folder: Path) -> list[Path]:
    """Return the folder's checkpoints, oldest first."""
    named = folder.glob("checkpoint-*/trainer_state.json")
    found = [path.parent for path in named if path.parent.name.split("-", 1)[1].isdigit()]
    return sorted(found, key=step_of)


def step_of(checkpoint: Path) -> int:
    return int(checkpoint.name.split("-")[1])
