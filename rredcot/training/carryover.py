"""What an exact resume needs, and transformers' checkpoints lack.

That is a reference model that follows the policy, rollouts that are yet to be reused, and what the
estimator and the rule have learnt.
"""

import logging
from pathlib import Path

import torch
from accelerate.utils import gather_object
from torch import Tensor
from trl import GRPOTrainer

from rredcot.credit.state import CreditState
from rredcot.errors import RredcotError
from rredcot.files import write_json
from rredcot.internals import grpo
from rredcot.training.batches import moved
from rredcot.training.checkpoints import CARRIED_FILES, carried_files

log = logging.getLogger(__name__)

_CREDIT_STATE = "credit_state.pt"


def save(trainer: GRPOTrainer, folder: Path) -> None:
    args, names = trainer.args, []
    if args.sync_ref_model and (trainer.sharded or args.process_index == 0):
        names.append(_reference_file(trainer))
        torch.save(_reference_weights(trainer), folder / names[-1])
    if _is_reusing_rollouts(trainer):
        names.append(_rollouts_file(trainer))
        torch.save(grpo.buffered_batches(trainer), folder / names[-1])
    if args.should_save and not trainer.credit_state.is_empty:
        names.append(_CREDIT_STATE)
        (folder / _CREDIT_STATE).write_bytes(trainer.credit_state.to_bytes())
    of_all_ranks = gather_object(names)
    if args.should_save and of_all_ranks:
        write_json(folder / CARRIED_FILES, of_all_ranks)


def restore(trainer: GRPOTrainer, checkpoint: str) -> None:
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
        grpo.restore_batches(trainer, [moved(batch, args.device) for batch in saved])


def _exists(path: Path, otherwise: str) -> bool:
    if not path.exists():
        message = "%s has no %s, so %s, and the resume is not exact."
        log.warning(message, path.parent, path.name, otherwise)
    return path.exists()


def _reference_weights(trainer: GRPOTrainer) -> list[Tensor]:
    return [grpo.local_shard(weight) for weight in trainer.ref_model.parameters()]


def _is_reusing_rollouts(trainer: GRPOTrainer) -> bool:
    args = trainer.args
    micro_batches = trainer.state.global_step * args.gradient_accumulation_steps
    return micro_batches % (args.steps_per_generation * args.num_iterations) != 0


def _reference_file(trainer: GRPOTrainer) -> str:
    return f"reference_{trainer.args.process_index if trainer.sharded else 0}.pt"


def _rollouts_file(trainer: GRPOTrainer) -> str:
    return f"rollouts_{trainer.args.process_index}_in_{trainer.args.steps_per_generation}.pt"
