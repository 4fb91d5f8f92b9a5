"""What an exact resume needs, and transformers' checkpoints lack."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from rredcot.internals import grpo
from rredcot.training.batches import moved

log = logging.getLogger(__name__)


class Carryover:
    """Saves a reference model that follows the policy, and rollouts that are yet to be reused."""

    def __init__(self, trainer: Any) -> None:
        self.trainer, self.args = trainer, trainer.args
        grpo.wrap(trainer, checkpoint=self._save, restore=self._restore)

    def _save(self, stock: Callable[..., None], model: Any, trial: Any) -> None:
        stock(model, trial)
        folder = grpo.checkpoint_folder(self.trainer, trial)
        if self.args.sync_ref_model and (self.trainer.sharded or self.args.process_index == 0):
            torch.save(self._reference(), folder / self._reference_file)
        if self._mid_cycle:
            torch.save(grpo.buffer(self.trainer), folder / self._rollouts_file)

    def _restore(self, stock: Callable[..., None], checkpoint: str | None) -> None:
        stock(checkpoint)
        if checkpoint is None:
            return
        _page_again(getattr(self.trainer.optimizer, "optimizer", None))
        if self.args.sync_ref_model:
            saved = self._read(checkpoint, self._reference_file, "the reference starts anew")
            for weight, value in zip(self._reference(), saved, strict=True) if saved else ():
                weight.copy_(value)
        if self._mid_cycle and not self.args.ignore_data_skip:
            loss = "the rollouts in use are sampled anew"
            if saved := self._read(checkpoint, self._rollouts_file, loss):
                grpo.refill(self.trainer, [moved(batch, self.args.device) for batch in saved])

    def _read(self, checkpoint: str, name: str, consequence: str) -> Any:
        if (path := Path(checkpoint, name)).exists():
            return torch.load(path, map_location="cpu")
        log.warning(
            "%s has no %s, so %s, and the resume is not exact.", checkpoint, name, consequence
        )
        return None

    def _reference(self) -> list[Tensor]:
        return [grpo.local_shard(weight) for weight in self.trainer.ref_model.parameters()]

    @property
    def _mid_cycle(self) -> bool:
        done = self.trainer.state.global_step * self.args.gradient_accumulation_steps
        return bool(done % (self.args.steps_per_generation * self.args.num_iterations))

    @property
    def _reference_file(self) -> str:
        return f"reference_{self.args.process_index if self.trainer.sharded else 0}.pt"

    @property
    def _rollouts_file(self) -> str:
        return f"rollouts_{self.args.process_index}_in_{self.args.steps_per_generation}.pt"


def _page_again(optimiser: Any) -> None:
    """bitsandbytes loads a paged state into the GPU's own memory, where it would stay."""
    for weight, state in optimiser.state.items() if getattr(optimiser, "is_paged", False) else ():
        for name in {"state1", "state2"} & state.keys():
            state[name] = optimiser.get_state_buffer(weight, state[name].dtype).copy_(state[name])
