"""Writing checkpoints and the final model whole."""

import logging
import os
import shutil
from collections.abc import Callable
from itertools import count
from pathlib import Path

from accelerate.utils import is_peft_model
from transformers.integrations.deepspeed import unset_hf_deepspeed_config
from trl import GRPOTrainer

from rredcot.errors import RredcotError
from rredcot.files import cache_folder
from rredcot.models.adapters import ADAPTER
from rredcot.models.model import Model
from rredcot.training.checkpoints import checkpoints, step_of

log = logging.getLogger(__name__)

STAGING = ".staging"


def publish(trainer: GRPOTrainer, name: str, write: Callable[[Path], None]) -> None:
    """Have all ranks `write` a folder, which appears under `name` only once it is whole."""
    root, accelerator = Path(trainer.args.output_dir), trainer.accelerator
    staged = root / STAGING / name
    if accelerator.is_main_process:
        shutil.rmtree(staged.parent, ignore_errors=True)
    accelerator.wait_for_everyone()
    try:
        write(staged)
        accelerator.wait_for_everyone()
        if accelerator.is_main_process:
            _flush(staged)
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


def save_final(trainer: GRPOTrainer, base: Model) -> None:
    """Write `final/`, a whole model. A LoRA adapter is merged in, and kept in `adapter/`."""

    def write(folder: Path) -> None:
        trainer.save_model(str(folder / ADAPTER if base.lora.rank else folder))
        if base.lora.rank:
            # Under ZeRO-3, loading the base anew would wait for the other ranks to shard it.
            unset_hf_deepspeed_config()
        if not trainer.accelerator.is_main_process:
            return
        if base.lora.rank:
            base.save_merged(folder / ADAPTER, folder)
            trainer.processing_class.save_pretrained(folder)
        _set_aside(Path(trainer.args.output_dir) / "final")

    keep_base(trainer)
    publish(trainer, "final", write)


def keep_base(trainer: GRPOTrainer) -> None:
    """Have adapters name their base by a lasting path. One in the cache is copied to base/."""
    if not is_peft_model(trainer.model):
        return
    config = trainer.model.peft_config[trainer.model.active_adapter]
    base = Path(config.base_model_name_or_path).resolve()
    if base.is_relative_to((cache_folder() / "models").resolve()):
        cached, base = base, Path(trainer.args.output_dir).resolve() / "base"

        def copy(folder: Path) -> None:
            if trainer.accelerator.is_main_process:
                shutil.copytree(cached, folder)

        publish(trainer, base.name, copy)
    if base.is_dir():  # Else it is a Hub id.
        config.base_model_name_or_path = str(base)


def discard_checkpoints(
    trainer: GRPOTrainer, best: int | None, unwanted: int | None = None
) -> None:
    """Remove the `unwanted` step's, and those beyond `save_total_limit`, but never the `best`."""
    if not trainer.accelerator.is_main_process:
        return
    found, limit = checkpoints(Path(trainer.args.output_dir)), trainer.args.save_total_limit
    wanted = [each for each in found if step_of(each) != unwanted]
    kept = wanted[-limit:] if limit else wanted
    for each in found:
        if each not in kept and step_of(each) != best:
            _discard(each)


def _flush(folder: Path) -> None:
    for path in [*folder.rglob("*"), folder]:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _set_aside(final: Path) -> None:
    """An extended run keeps its finished model, with whatever the user has put beside it."""
    if final.exists():
        names = (final.with_name(f"earlier-final-{number}") for number in count(1))
        kept = final.rename(next(name for name in names if not name.exists()))
        log.info("The earlier final/ is kept as %s.", kept)


def _discard(folder: Path) -> None:
    """Rename, then delete: a kill must not leave half a folder under a name that means whole."""
    if folder.exists():
        trash = folder.with_name(".discarded")
        shutil.rmtree(trash, ignore_errors=True)
        shutil.rmtree(folder.rename(trash))
