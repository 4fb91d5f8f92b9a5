"""`checkpoints_of=RUN`: a job of `task=eval` for each checkpoint, and then their table."""

from collections.abc import Iterator
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

from rredcot.cli.config import Config
from rredcot.errors import RredcotError
from rredcot.models.model import Model
from rredcot.training.checkpoints import checkpoints, step_of


def each_checkpoint(config: Config, raw: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the resolved config of each job."""
    if config.task != "eval":
        raise RredcotError("checkpoints_of is for evaluation. Add task=eval.")
    run, root = Path(str(config.checkpoints_of)).expanduser(), Path(config.output_dir)
    if not (found := checkpoints(run)):
        raise RredcotError(f"{run} holds no checkpoint. Give the folder of a training run.")
    settings = asdict(config.model)
    model = {field.name: settings[field.name] for field in fields(Model)}
    model |= {"_target_": f"{Model.__module__}.Model", "revision": None, "lora": {"rank": 0}}
    alike, folders = raw | {"checkpoints_of": None}, []
    for checkpoint in found:
        name = f"step-{step_of(checkpoint)}"
        folders.append(str(root / name))
        own = {"model": model | {"path": str(checkpoint)}, "name": name, "output_dir": folders[-1]}
        yield alike | own
    report = raw["report"] | {"runs": folders}
    yield alike | {"task": "report", "report": report, "output_dir": str(root / "table")}
