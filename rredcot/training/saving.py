"""Writing checkpoints and the final model whole, and resuming from a checkpoint exactly."""

import logging
import os
import shutil
from collections.abc import Callable, Iterator
from itertools import count
from pathlib import Path
from typing import Any

import torch
from accelerate.utils import gather_object, is_peft_model
from torch import Tensor
from torch.optim.lr_scheduler import LRScheduler
from torch.utils.data import Sampler
from transformers.integrations.deepspeed import unset_hf_deepspeed_config
from trl import GRPOTrainer
from trl.trainer.utils import RepeatSampler

from rredcot.credit.state import CreditState
from rredcot.errors import RredcotError
from rredcot.files import cache_folder, write_json
from rredcot.models.adapters import ADAPTER
from rredcot.models.model import Model
from rredcot.training import internals
from rredcot.training.batches import moved
from rredcot.training.checkpoints import CARRIED_FILES, carried_files, checkpoints, step_of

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


_CREDIT_STATE = "credit_state.pt"


def save_resume_state(trainer: GRPOTrainer, folder: Path) -> None:
    """Add what an exact resume needs, and transformers' checkpoints lack.

    That is a reference model that follows the policy, rollouts that are yet to be reused, and what
    the method has learnt.
    """
    args, names = trainer.args, []
    if args.sync_ref_model and (trainer.sharded or args.process_index == 0):
        names.append(_reference_file(trainer))
        torch.save(_reference_weights(trainer), folder / names[-1])
    if _is_reusing_rollouts(trainer):
        names.append(_rollouts_file(trainer))
        torch.save(internals.buffered_batches(trainer), folder / names[-1])
    if args.should_save and not trainer.credit_state.is_empty:
        names.append(_CREDIT_STATE)
        (folder / _CREDIT_STATE).write_bytes(trainer.credit_state.to_bytes())
    of_all_ranks = gather_object(names)
    if args.should_save and of_all_ranks:
        write_json(folder / CARRIED_FILES, of_all_ranks)


def load_resume_state(trainer: GRPOTrainer, checkpoint: str) -> None:
    args, folder = trainer.args, Path(checkpoint)
    learnt = [] if trainer.credit_state.is_empty else [_CREDIT_STATE]
    for name in [*carried_files(folder), *learnt]:
        if not (folder / name).exists():
            raise RredcotError(
                f"{folder} is damaged: {name} is missing. Restore that file, or go on from an "
                "earlier checkpoint, and with the method that wrote it."
            )
    if learnt:
        trainer.credit_state = CreditState.from_bytes((folder / _CREDIT_STATE).read_bytes())
    # The run may have been given these two settings only now, or other micro-batches.
    path = folder / _reference_file(trainer)
    if args.sync_ref_model and _exists(path, otherwise="the reference starts anew"):
        saved = torch.load(path, map_location="cpu")
        for weight, value in zip(_reference_weights(trainer), saved, strict=True):
            weight.copy_(value)
    path = folder / _rollouts_file(trainer)
    reuses = _is_reusing_rollouts(trainer) and not args.ignore_data_skip
    if reuses and _exists(path, otherwise="the rollouts in use are sampled anew"):
        saved = torch.load(path, map_location="cpu")
        internals.restore_batches(trainer, [moved(batch, args.device) for batch in saved])


def _exists(path: Path, otherwise: str) -> bool:
    if not path.exists():
        message = "%s has no %s, so %s, and the resume is not exact."
        log.warning(message, path.parent, path.name, otherwise)
    return path.exists()


def _reference_weights(trainer: GRPOTrainer) -> list[Tensor]:
    return [internals.local_shard(weight) for weight in trainer.ref_model.parameters()]


def _is_reusing_rollouts(trainer: GRPOTrainer) -> bool:
    args = trainer.args
    micro_batches = trainer.state.global_step * args.gradient_accumulation_steps
    return micro_batches % (args.steps_per_generation * args.num_iterations) != 0


def _reference_file(trainer: GRPOTrainer) -> str:
    return f"reference_{trainer.args.process_index if trainer.sharded else 0}.pt"


def _rollouts_file(trainer: GRPOTrainer) -> str:
    return f"rollouts_{trainer.args.process_index}_in_{trainer.args.steps_per_generation}.pt"


_MOMENTS = ("state1", "state2")


def is_paged(optimiser: object) -> bool:
    return bool(getattr(optimiser, "is_paged", False))


def load_paged_optimiser(optimiser: Any, scheduler: LRScheduler, checkpoint: Path) -> None:
    """Map the saved state on the CPU, and copy its moments straight into paged buffers.

    It does not fit on the GPU, where transformers would load it and bitsandbytes then copy it.
    """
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
            buffer = optimiser.get_state_buffer(weight, value.dtype)
            optimiser.state[weight][name] = buffer.copy_(value)
    scheduler.load_state_dict(torch.load(checkpoint / "scheduler.pt"))


def resumable_sampler(trainer: GRPOTrainer, sampler: Sampler) -> Sampler:
    if not getattr(sampler, "shuffle", False):
        return sampler
    return _EpochSampler(sampler, lambda: int(trainer.state.epoch or 0))


class _EpochSampler(Sampler[int]):
    """TRL's sampler counts epochs from the start of the process, so a resume replays the first."""

    def __init__(self, sampler: RepeatSampler, epoch: Callable[[], int]) -> None:
        self.sampler, self.epoch = sampler, epoch

    def __len__(self) -> int:
        return len(self.sampler)

    def __iter__(self) -> Iterator[int]:
        self.sampler.generator.manual_seed(self.sampler.seed)
        for _ in range(self.epoch()):
            torch.randperm(self.sampler.num_samples, generator=self.sampler.generator)
        yield from self.sampler
