"""What a long run needs to survive: checkpoints and a final model that are whole."""

import logging
import os
import shutil
from collections.abc import Callable
from itertools import count
from pathlib import Path

from accelerate.utils import is_peft_model
from torch.nn import Module
from torch.optim.lr_scheduler import LambdaLR
from transformers.integrations.deepspeed import unset_hf_deepspeed_config

from rredcot.errors import RredcotError
from rredcot.files import cache_folder
from rredcot.models.adapters import ADAPTER, record_base_dtype
from rredcot.models.model import Model
from rredcot.training.checkpoints import checkpoints, step_of
from rredcot.training.trainer import RREDCoTTrainer

log = logging.getLogger(__name__)

_STAGING = ".staging"


class DurableTrainer(RREDCoTTrainer):
    """All ranks must see the same `output_dir`. Call `discard_checkpoints` after each save."""

    best_step: int | None = None
    _is_staging = False

    def save_final(self, base: Model) -> None:
        """Write `final/`, a whole model. A LoRA adapter is merged in, and kept in `adapter/`."""

        def write(folder: Path) -> None:
            self.save_model(str(folder / ADAPTER if base.lora.rank else folder))
            if base.lora.rank:
                # Under ZeRO-3, loading the base anew would wait for the other ranks to shard it.
                unset_hf_deepspeed_config()
            if not self.accelerator.is_main_process:
                return
            if base.lora.rank:
                base.save_merged(folder / ADAPTER, folder)
                self.processing_class.save_pretrained(folder)
            _set_aside(Path(self.args.output_dir) / "final")

        self._keep_base()
        self.publish("final", write)

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        super().save_model(output_dir, _internal_call)
        if output_dir and is_peft_model(self.model) and self.args.should_save:
            dtype = self.model.config.dtype
            record_base_dtype(Path(output_dir), str(dtype).removeprefix("torch."))

    def _keep_base(self) -> None:
        """Have adapters name their base by a lasting path. One in the cache is copied to base/."""
        if not is_peft_model(self.model):
            return
        config = self.model.peft_config[self.model.active_adapter]
        base = Path(config.base_model_name_or_path).resolve()
        if base.is_relative_to((cache_folder() / "models").resolve()):
            cached, base = base, Path(self.args.output_dir).resolve() / "base"

            def copy(folder: Path) -> None:
                if self.accelerator.is_main_process:
                    shutil.copytree(cached, folder)

            self.publish(base.name, copy)
        if base.is_dir():  # Else it is a Hub id.
            config.base_model_name_or_path = str(base)

    def publish(self, name: str, write: Callable[[Path], None]) -> None:
        """Have all ranks `write` a folder, which appears under `name` only once it is whole."""
        root, main = Path(self.args.output_dir), self.accelerator.is_main_process
        staged = root / _STAGING / name
        if main:
            shutil.rmtree(staged.parent, ignore_errors=True)
        self.accelerator.wait_for_everyone()
        try:
            write(staged)
            self.accelerator.wait_for_everyone()
            if main:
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
        self.accelerator.wait_for_everyone()

    def discard_checkpoints(self, unwanted: int | None = None) -> None:
        """Remove that step's, and those beyond `save_total_limit`, but never the best."""
        if not self.accelerator.is_main_process:
            return
        found = checkpoints(Path(self.args.output_dir))
        wanted = [each for each in found if step_of(each) != unwanted]
        kept = wanted[-(self.args.save_total_limit or 0) :]
        for each in found:
            if each not in kept and step_of(each) != self.best_step:
                _discard(each)

    def _save_checkpoint(self, model: Module, trial: object) -> None:
        self._keep_base()
        save = super()._save_checkpoint
        self._is_staging = True
        try:
            self.publish(f"checkpoint-{self.state.global_step}", lambda _: save(model, trial))
        finally:
            self._is_staging = False

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        """Take the rate from today's schedule. The saved one is 0 at the end of a decay."""
        super()._load_optimizer_and_scheduler(checkpoint)
        schedule = getattr(self.lr_scheduler, "scheduler", self.lr_scheduler)
        if checkpoint and isinstance(schedule, LambdaLR):
            schedule.last_epoch -= 1
            schedule.step()

    def _get_output_dir(self, trial: object) -> str:
        folder = super()._get_output_dir(trial)
        return str(Path(folder) / _STAGING) if self._is_staging else folder

    def _run_epoch(self, *args: object, **kwargs: object) -> None:
        # Resumed from its last checkpoint, transformers would take one step too many.
        if self.state.global_step < self.state.max_steps:
            super()._run_epoch(*args, **kwargs)

    def create_model_card(self, *args: object, **kwargs: object) -> None:
        """Write none: TRL's card would describe the run as plain GRPO."""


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
