"""Private names of TRL's `GRPOTrainer`, and of transformers' `Trainer` below it."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Mapping
from copy import copy
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from transformers import Trainer
from trl import GRPOTrainer

# Padded tensors with a row for each rollout, under TRL's names.
Batch = dict[str, Any]

HOOKS = {
    "experience": "_generate_and_score_completions",  # It calls the next three.
    "generate": "_generate",
    "logps": "_get_per_token_logps_and_entropies",
    "reward": "_calculate_rewards",
    "sampler": "_get_train_sampler",
    "epoch": "_run_epoch",
    "grad_norm": "_get_grad_norm",
    "checkpoint": "_save_checkpoint",
    "restore": "_load_optimizer_and_scheduler",
    "output_dir": "_get_output_dir",
    "model_card": "create_model_card",
}
# Places in the `generate` hook's result. The mask marks the model's own tokens, or is None.
PROMPT_IDS, OWN_MASK, NEW_COLUMNS = 0, 2, 6


class Outputs(NamedTuple):
    """What TRL's loss needs of the model. The first two are (rows, completion tokens)."""

    logps: Tensor
    entropies: Tensor
    aux_loss: Tensor | None = None


def wrap(trainer: Any, **hooks: Callable[..., Any]) -> None:
    """Put a function around each of the named `HOOKS`. Its first argument is what it replaces."""
    for hook, function in hooks.items():
        setattr(trainer, HOOKS[hook], partial(function, getattr(trainer, HOOKS[hook])))


def tokenizer(trainer: Any) -> Any:
    return trainer._tokenizer


def reads_images(trainer: Any) -> bool:
    return trainer._is_vlm


def is_sharded(trainer: Any) -> bool:
    return trainer._dist.is_fsdp or trainer._dist.is_zero3


def has_entropy_bonus(trainer: Any) -> bool:
    return trainer._entropy_bonus_enabled


def has_own_loss(trainer: Any, ours: type) -> bool:
    """Whether a subclass of `ours` has changed how a padded batch becomes a loss."""
    names = "compute_loss", "_compute_loss", HOOKS["logps"]
    return any(getattr(type(trainer), name) is not getattr(ours, name) for name in names)


def allow_unused_towers(trainer: Any) -> None:
    """DDP would wait for the gradients of a vision tower, which text never reaches."""
    config = trainer.model.config
    if config.get_text_config() is not config and trainer.args.ddp_find_unused_parameters is None:
        trainer.args.ddp_find_unused_parameters = True
        trainer.accelerator.ddp_handler.find_unused_parameters = True


def use_one_gpu(args: Any) -> None:
    args._n_gpu = 1


def note(trainer: Any, metrics: Mapping[str, float]) -> None:
    """Add values to the next log, which takes each name's mean."""
    store = trainer._metrics["train" if trainer.model.training else "eval"]
    for name, value in metrics.items():
        store[name].append(value)


def next_batch(trainer: Any, rows: Any) -> Batch:
    """Return TRL's next micro-batch. If it has none left, it makes new ones from `rows`."""
    batch = trainer._prepare_inputs(rows)
    trainer._step += 1
    return batch


def buffer(trainer: Any) -> list[Batch]:
    """Return the micro-batches of the latest generation."""
    return trainer._buffered_inputs


def refill(trainer: Any, batches: list[Batch]) -> None:
    """Go on with these micro-batches, from where the restored step left off."""
    trainer._buffered_inputs = batches
    trainer._step = trainer.state.global_step * trainer.args.gradient_accumulation_steps


def checkpoint_folder(trainer: Any, trial: Any) -> Path:
    folder = Path(trainer._get_output_dir(trial), f"checkpoint-{trainer.state.global_step}")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def local_shard(weight: Any) -> Tensor:
    """Return this rank's part of a weight, in place, under ZeRO-3, FSDP or neither."""
    weight = getattr(weight, "ds_tensor", weight).detach()
    return weight.to_local() if hasattr(weight, "to_local") else weight


def keep_checkpointing_options(trainer: Any) -> None:
    """TRL switches checkpointing back on with the raw dict, which transformers takes apart."""
    if not {"every_n_layers", "offload"} & set(trainer.args.gradient_checkpointing_kwargs or ()):
        return
    model = trainer.model
    enable = model.gradient_checkpointing_enable

    def again(gradient_checkpointing_kwargs: dict[str, Any] | None = None, **options: Any) -> None:
        rest = dict(gradient_checkpointing_kwargs or {})
        options |= {name: rest.pop(name) for name in ("every_n_layers", "offload") if name in rest}
        if not torch.accelerator.is_available():  # There is nothing to offload from.
            options.pop("offload", None)
        enable(rest or None, **options)

    model.gradient_checkpointing_enable = again


def forward(trainer: Any, model: Any, batch: Batch, *, aux_loss: bool = False) -> Outputs:
    """Pass a padded batch through the model as TRL does."""
    accepted = inspect.signature(getattr(GRPOTrainer, HOOKS["logps"])).parameters
    outputs = getattr(trainer, HOOKS["logps"])(
        model,
        torch.cat([batch["prompt_ids"], batch["completion_ids"]], dim=1),
        torch.cat([batch["prompt_mask"], batch["completion_mask"]], dim=1),
        batch["completion_ids"].shape[1],
        compute_entropy=True,
        compute_aux_loss=aux_loss,
        **{name: value for name, value in batch.items() if name in accepted},
    )
    return Outputs(*outputs)


def loss(
    trainer: Any, model: Any, batch: Batch, outputs: Outputs, *, level: str, alone: bool, logs: bool
) -> Tensor:
    """Return TRL's loss as a function of the model's `outputs`, at that importance `level`.

    `alone`, it does not wait for the other ranks. Without `logs` it leaves no trace: no metric,
    and no step of the adaptive entropy bonus.
    """
    own_ids = torch.cat([batch["prompt_ids"], batch["completion_ids"]], dim=1)

    def given(other: Any, ids: Tensor, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        if other is model and ids.equal(own_ids):
            return outputs
        return getattr(trainer, HOOKS["logps"])(other, ids, *args, **kwargs)  # A subclass asks.

    changes: dict[str, Any] = {HOOKS["logps"]: given, "importance_sampling_level": level}
    if alone:
        changes["accelerator"] = SimpleNamespace(
            device=trainer.accelerator.device,
            num_processes=trainer.accelerator.num_processes,
            sync_gradients=logs,
            gather=lambda tensor: tensor,
            reduce=lambda tensor, reduction: tensor,
        )
    if not logs:
        changes["_metrics"] = defaultdict(lambda: defaultdict(list))
    twin = _twin(trainer, changes)
    result = twin._compute_loss(model, batch)
    if logs:
        vars(trainer).update({k: v for k, v in vars(twin).items() if k not in changes})
    return result


def backward(trainer: Any, model: Any, compute: Callable[[], Tensor]) -> Tensor:
    """Compute a loss and pass it backward as transformers does, under any engine and precision."""
    changes = {"_prepare_inputs": lambda inputs: inputs, "compute_loss": lambda *_, **__: compute()}
    return Trainer.training_step(_twin(trainer, changes), model, {}, None)


def _twin(trainer: Any, changes: Mapping[str, Any]) -> Any:
    twin = copy(trainer)
    vars(twin).update(changes)
    return twin
