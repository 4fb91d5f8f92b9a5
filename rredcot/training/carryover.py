"""What an exact resume needs, and transformers' checkpoints lack.

That is a reference model that follows the policy, rollouts that are yet to be reused, and what the
estimator and the rule have learnt.
"""

import logging
from pathlib import Path

import torch
from torch import Tensor
from trl import GRPOTrainer

from rredcot.credit.state import CreditState
from rredcot.internals import grpo
from rredcot.training.batches import moved

log = logging.getLogger(__name__)

_CREDIT_STATE = "credit_state.pt"


def save(trainer: GRPOTrainer, folder: Path) -> None:
    args = trainer.args
    if args.sync_ref_model and (trainer.sharded or args.process_index == 0):
        torch.save(_reference_weights(trainer), folder / _reference_file(trainer))
    if _is_reusing_rollouts(trainer):
        torch.save(grpo.buffered_batches(trainer), folder / _rollouts_file(trainer))
    if args.should_save and not trainer.credit_state.is_empty:
        (folder / _CREDIT_STATE).write_bytes(trainer.credit_state.to_bytes())


def restore(trainer: GRPOTrainer, checkpoint: str) -> None:
    args, folder = trainer.args, Path(checkpoint)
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
    path = folder / _CREDIT_STATE
    if not trainer.credit_state.is_empty and _exists(path, otherwise="credit learns anew"):
        trainer.credit_state = CreditState.from_bytes(path.read_bytes())


def has_credit_state(checkpoint: str) -> bool:
    return Path(checkpoint, _CREDIT_STATE).exists()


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
