"""What a long run needs to survive: whole checkpoints and finite updates."""

import logging
import math
import os
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

from transformers.integrations.deepspeed import unset_hf_deepspeed_config

from rredcot.errors import RredcotError
from rredcot.internals import grpo
from rredcot.models.model import Model
from rredcot.training.checkpoints import checkpoints

log = logging.getLogger(__name__)

_STAGING = ".staging"


class Durable:
    """Takes over a trainer's saving. All ranks must see the same `output_dir`."""

    def __init__(self, trainer: Any) -> None:
        self.trainer, self.args, self.accelerator = trainer, trainer.args, trainer.accelerator
        self._staging = False
        grpo.wrap(trainer, checkpoint=self._checkpoint, output_dir=self._output_dir)
        grpo.wrap(trainer, grad_norm=self._finite_norm, epoch=self._epoch)
        # TRL's card would describe the run as plain GRPO.
        grpo.wrap(trainer, model_card=lambda *_, **__: None)

    def save_final(self, base: Model) -> None:
        """Write `final/`, a whole model. A LoRA adapter is merged in, and kept in `adapter/`."""

        def write(folder: Path) -> None:
            self.trainer.save_model(str(folder / "adapter" if base.lora.rank else folder))
            if not base.lora.rank:
                return
            # Under ZeRO-3, loading the base anew would wait for the other ranks to shard it.
            unset_hf_deepspeed_config()
            if self.accelerator.is_main_process:
                base.save_merged(folder / "adapter", folder)
                self.trainer.processing_class.save_pretrained(folder)

        self.publish("final", write)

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

    def _checkpoint(self, stock: Callable[..., None], *args: Any, **kwargs: Any) -> None:
        self._staging = True
        try:
            name = f"checkpoint-{self.trainer.state.global_step}"
            self.publish(name, lambda _: stock(*args, **kwargs))
        finally:
            self._staging = False
        if self.accelerator.is_main_process and self.args.save_total_limit:
            for old in checkpoints(Path(self.args.output_dir))[: -self.args.save_total_limit]:
                _discard(old)

    def _output_dir(self, stock: Callable[..., str], trial: Any) -> str:
        return str(Path(stock(trial)) / _STAGING) if self._staging else stock(trial)

    def _finite_norm(self, stock: Callable[..., Any], model: Any, grad_norm: Any = None) -> Any:
        trainer, norm = self.trainer, stock(model, grad_norm)
        # DeepSpeed has stepped by now; its own check is `check_grad_overflow`.
        skip = norm is not None and not trainer.is_deepspeed_enabled and not math.isfinite(norm)
        grpo.note(trainer, {"skipped_updates": float(skip)})
        if skip:
            step = trainer.state.global_step + 1
            log.warning("Step %d has a non-finite gradient. Skipped.", step)
            model.zero_grad(set_to_none=True)  # Optimisers leave such weights alone.
        return norm

    def _epoch(self, stock: Callable[..., None], *args: Any, **kwargs: Any) -> None:
        # Resumed from its last checkpoint, transformers would take one step too many.
        if self.trainer.state.global_step < self.trainer.state.max_steps:
            stock(*args, **kwargs)


def _flush(folder: Path) -> None:
    for path in [*folder.rglob("*"), folder]:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _discard(folder: Path) -> None:
    """Rename, then delete: a kill must not leave half a folder under a name that means whole."""
    if folder.exists():
        trash = folder.with_name(".discarded")
        shutil.rmtree(trash, ignore_errors=True)
        shutil.rmtree(folder.rename(trash))
