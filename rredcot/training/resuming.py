"""What an exact resume needs beyond transformers' own checkpoints."""

import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from accelerate.utils import gather_object
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR, LRScheduler
from torch.utils.data import Sampler
from trl import GRPOTrainer
from trl.trainer.utils import RepeatSampler

from rredcot.credit.state import CreditState
from rredcot.errors import RredcotError
from rredcot.files import write_json
from rredcot.training import internals
from rredcot.training.batches import moved
from rredcot.training.checkpoints import CARRIED_FILES, carried_files

log = logging.getLogger(__name__)

_CREDIT_STATE = "credit_state.pt"
_MOMENTS = ("state1", "state2")  # Of a paged optimiser.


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


def refresh_learning_rate(scheduler: LRScheduler) -> None:
    """Take the rate from today's schedule. The saved one is 0 at the end of a decay."""
    schedule = getattr(scheduler, "scheduler", scheduler)
    if isinstance(schedule, LambdaLR):
        schedule.last_epoch -= 1
        schedule.step()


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
