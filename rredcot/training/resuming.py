"""What an exact resume needs beyond transformers' own checkpoint.

That is what the method and the sampler have learnt, a reference model that follows the policy,
rollouts that are yet to be reused, and the order of the rows.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from accelerate.utils import gather_object, send_to_device
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR, LRScheduler
from torch.utils.data import Sampler
from transformers import Trainer
from trl import GRPOTrainer

from rredcot.credit.state import CreditState
from rredcot.errors import RredcotError
from rredcot.files import read_json, write_json
from rredcot.training.checkpoints import CARRIED_FILES, carried_files
from rredcot.training.sampler import SamplerState

log = logging.getLogger(__name__)

_CREDIT_STATE = "credit_state.pt"
_SAMPLER_STATE = "sampler.json"


def save(trainer: GRPOTrainer, checkpoint: Path) -> None:
    """Add these files to a checkpoint, and a list of them. All ranks call this together."""
    args, names = trainer.args, []
    checkpoint.mkdir(parents=True, exist_ok=True)
    reference, rollouts = _file_names(trainer)
    if reference and (trainer.sharded or args.process_index == 0):
        torch.save(_reference_weights(trainer), checkpoint / reference)
        names.append(reference)
    if rollouts:
        torch.save(trainer._buffered_inputs, checkpoint / rollouts)
        names.append(rollouts)
    if args.should_save and not trainer.sampler.is_uniform:
        write_json(checkpoint / _SAMPLER_STATE, asdict(trainer.drawing.state))
        names.append(_SAMPLER_STATE)
    save_learnt(trainer, checkpoint, gather_object(names))


def save_learnt(trainer: Trainer, checkpoint: Path, others: list[str]) -> None:
    """Add what the method has learnt, and list it with the `others` that have been added."""
    if not trainer.args.should_save:
        return
    if not trainer.assigner.state.is_empty:
        (checkpoint / _CREDIT_STATE).write_bytes(trainer.assigner.state.to_bytes())
        others = [*others, _CREDIT_STATE]
    if others:
        write_json(checkpoint / CARRIED_FILES, others)


def save_finished_steps(trainer: Trainer) -> None:
    """Keep what was learnt before a failure. All ranks call this together."""
    step = trainer.state.global_step
    is_saved = Path(trainer.args.output_dir, f"checkpoint-{step}").exists()
    saves = trainer.is_in_train and trainer.args.save_strategy != "no"
    if trainer.ranks.any(bool(step and saves and not is_saved)):
        trainer._save_checkpoint(trainer.model_wrapped, None)
        # A launcher kills all ranks once one has exited, and the main one may still be writing.
        trainer.accelerator.wait_for_everyone()


def load(trainer: GRPOTrainer, checkpoint: Path, load_optimiser: Callable[[str], None]) -> None:
    """Restore the optimiser and what `save` added. `load_optimiser` is transformers' own hook."""
    args = trainer.args
    load_learnt(trainer, checkpoint, load_optimiser)
    if not trainer.sampler.is_uniform:
        state = read_json(_existing(checkpoint / _SAMPLER_STATE))
        trainer.drawing.state = SamplerState(**state)
    reference, rollouts = _file_names(trainer)
    if reference and (saved := _read(checkpoint / reference)):
        for weight, value in zip(_reference_weights(trainer), saved, strict=True):
            weight.copy_(value)
    if rollouts and not args.ignore_data_skip and (saved := _read(checkpoint / rollouts)):
        trainer._buffered_inputs = send_to_device(saved, args.device)
        trainer._step = trainer.state.global_step * args.gradient_accumulation_steps


def load_learnt(trainer: Trainer, checkpoint: Path, load_optimiser: Callable[[str], None]) -> None:
    """Restore the optimiser, its schedule, and what the method has learnt."""
    for name in carried_files(checkpoint):
        _existing(checkpoint / name)
    optimiser = getattr(trainer.optimizer, "optimizer", trainer.optimizer)  # Accelerate wraps it.
    if getattr(optimiser, "is_paged", False) and not trainer.sharded:
        load_paged_optimiser(optimiser, trainer.lr_scheduler, checkpoint)
    else:
        load_optimiser(str(checkpoint))
    if not trainer.assigner.state.is_empty:
        saved = _existing(checkpoint / _CREDIT_STATE).read_bytes()
        trainer.assigner.state = CreditState.from_bytes(saved)

    # Take the rate from today's schedule, which may be longer: a finished decay has saved a 0.
    schedule = getattr(trainer.lr_scheduler, "scheduler", trainer.lr_scheduler)
    if isinstance(schedule, LambdaLR):
        schedule.last_epoch -= 1
        schedule.step()


def _existing(path: Path) -> Path:
    if not path.exists():
        raise RredcotError(
            f"{path.parent} is damaged: {path.name} is missing. Restore that file, or go on from "
            "an earlier checkpoint, and with the method and sampler that wrote it."
        )
    return path


def _file_names(trainer: GRPOTrainer) -> tuple[str | None, str | None]:
    """Return this rank's files for the reference model and for rollouts, where it needs them."""
    args = trainer.args
    reference = f"reference_{args.process_index if trainer.sharded else 0}.pt"
    rollouts = f"rollouts_{args.process_index}_in_{args.steps_per_generation}.pt"
    micro_batches = trainer.state.global_step * args.gradient_accumulation_steps
    is_reusing = micro_batches % (args.steps_per_generation * args.num_iterations)
    return reference if args.sync_ref_model else None, rollouts if is_reusing else None


def _read(path: Path) -> list:
    """The file is not there if the run has been given its setting, or other micro-batches, now."""
    if path.exists():
        return torch.load(path, map_location="cpu")
    log.warning("There is no %s, so that part starts anew, and the resume is not exact.", path)
    return []


def _reference_weights(trainer: GRPOTrainer) -> list[Tensor]:
    """Return this rank's part of each weight, in place, under ZeRO-3, FSDP or neither."""
    weights = (getattr(each, "ds_tensor", each).detach() for each in trainer.ref_model.parameters())
    return [each.to_local() if hasattr(each, "to_local") else each for each in weights]


def load_paged_optimiser(optimiser: Any, scheduler: LRScheduler, checkpoint: Path) -> None:
    """Map the saved state on the CPU, and copy its moments straight into paged buffers.

    It does not fit on the GPU, where transformers would load it and bitsandbytes then copy it.
    """
    saved = torch.load(checkpoint / "optimizer.pt", map_location="cpu", mmap=True)
    weights = [weight for group in optimiser.param_groups for weight in group["params"]]
    moments = []
    for index, state in saved["state"].items():  # A weight's key is its index in that list.
        # For FSDP's sake, bitsandbytes saves some of a weight's state one level down.
        for level in [state, *(each for each in state.values() if isinstance(each, dict))]:
            for name in level.keys() & {"state1", "state2"}:
                moments.append((weights[index], name, level.pop(name)))
    optimiser.load_state_dict(saved)
    for weight, name, value in moments:
        optimiser.state[weight][name] = optimiser.get_state_buffer(weight, value.dtype).copy_(value)
    scheduler.load_state_dict(torch.load(checkpoint / "scheduler.pt"))


@dataclass
class EpochSampler(Sampler[int]):
    """TRL's `sampler` counts epochs from the process's start, so a resume replays the first."""

    trainer: GRPOTrainer
    sampler: Any

    def __len__(self) -> int:
        return len(self.sampler)

    def __iter__(self) -> Iterator[int]:
        if self.sampler.shuffle:
            generator = self.sampler.generator.manual_seed(self.sampler.seed)
            for _ in range(int(self.trainer.state.epoch or 0)):
                torch.randperm(self.sampler.num_samples, generator=generator)
        yield from self.sampler
