"""TRL's configs with safer defaults, and how the `trainer.*` keys become a checked one."""

import logging
import math
import re
from copy import copy
from dataclasses import dataclass, fields
from typing import Any

import torch
from pydantic import TypeAdapter, ValidationError
from torch.nn import Dropout, Module
from transformers import PreTrainedModel
from transformers.integrations import get_available_reporting_integrations
from trl import AsyncGRPOConfig, GRPOConfig

from rredcot.errors import RredcotError, did_you_mean, require
from rredcot.models.model import cpu_has_bfloat16

log = logging.getLogger(__name__)

_NOISE_RATES = "dropout|layerdrop|pdrop|jitter_noise"


@dataclass
class RREDCoTConfig(GRPOConfig):
    """TRL's `GRPOConfig` with two other defaults.

    `RREDCoTTrainer` also applies them to a plain `GRPOConfig` that has TRL's. So this class is
    needed only to choose those after all.

    Attributes:
        disable_dropout: Dropout would give the policy a KL and ratios other than 1 before any
            update, since the reference model and vLLM have none.
        vllm_importance_sampling_mode: Under TRL's `sequence_mask`, the rounding of each token adds
            up to a weight far from 1 for a long rollout.
    """

    disable_dropout: bool = True
    vllm_importance_sampling_mode: str = "token_truncate"


@dataclass
class AsyncRREDCoTConfig(AsyncGRPOConfig):
    """TRL's `AsyncGRPOConfig`, with some fields of `GRPOConfig` that it lacks.

    Attributes:
        loss_type: What the loss is divided by: `dapo`, as in TRL, `grpo` or `dr_grpo`.
        scale_rewards: `group` divides advantages by the group's SD, and `none` does not.
        reward_weights: One for each reward function.
        mask_truncated_completions: Whether a rollout that is cut off is left out of the loss.
        disable_dropout: Dropout would give ratios other than 1, since vLLM has none.
    """

    loss_type: str = "dapo"
    scale_rewards: str = "group"
    reward_weights: list[float] | None = None
    mask_truncated_completions: bool = False
    disable_dropout: bool = True


def with_one_batch_a_step(given: AsyncGRPOConfig) -> AsyncRREDCoTConfig:
    """Return a copy with all our fields, in which a step's micro-batches are one batch.

    How many passes a step takes depends on its tokens, so the trainer accumulates them itself.
    """
    args = copy(given)
    for name in AsyncRREDCoTConfig.__annotations__:
        vars(args).setdefault(name, getattr(AsyncRREDCoTConfig, name))
    args.per_device_train_batch_size *= args.gradient_accumulation_steps
    args.gradient_accumulation_steps = 1
    if args.per_device_train_batch_size * args.world_size % args.num_generations:
        raise RredcotError(f"A step must hold whole groups. {_BATCH_HINT.replace('trainer.', '')}")
    return args


def use_our_defaults(args: GRPOConfig) -> None:
    """Change the fields of a plain `GRPOConfig` that were left at a default that is not ours."""
    for name in RREDCoTConfig.__annotations__:
        if not isinstance(args, RREDCoTConfig) and getattr(args, name) == getattr(GRPOConfig, name):
            setattr(args, name, getattr(RREDCoTConfig, name))


def use_float32_weights(model: PreTrainedModel | str, args: GRPOConfig | None) -> None:
    """Cast a half-precision model, or have TRL load it in float32, as it does by default."""
    loading = (args and args.model_init_kwargs) or {}
    if isinstance(model, str):
        dtype, attention = loading.get("dtype"), loading.get("attn_implementation")
    else:
        dtype, attention = model.dtype, model.config._attn_implementation
    is_half = str(dtype).removeprefix("torch.") in ("bfloat16", "float16", "auto")
    has_frozen_base = getattr(model, "is_quantized", False) or hasattr(model, "peft_config")
    has_master_weights = args and args.deepspeed_plugin
    if not is_half or has_frozen_base or has_master_weights:
        return
    if "flash" in str(attention) and args and not (args.bf16 or args.fp16):
        log.warning("Small steps will round away. For FlashAttention in float32, set bf16=True.")
        return
    log.info("Training in float32 weights. keep_dtype=True keeps dtype=%s.", dtype)
    if not isinstance(model, str):
        model.float()
    elif args:
        args.model_init_kwargs = loading | {"dtype": "float32"}


def prepare_layers(model: Module, args: GRPOConfig) -> None:
    """Switch off dropout, and the Hub's kernels unless `model_init_kwargs` asks for them."""
    wants_kernels = args.use_liger_kernel or (args.model_init_kwargs or {}).get("use_kernels")
    for module in model.modules():
        if isinstance(module, PreTrainedModel) and module.use_kernels and not wants_kernels:
            module.use_kernels = False
        if not args.disable_dropout:
            continue
        if isinstance(module, Dropout):
            module.p = 0.0
        # TRL reaches only those layers, but attention and routers have rates of their own.
        for holder in module, getattr(module, "config", None):
            for name, rate in list(getattr(holder, "__dict__", {}).items()):
                if isinstance(rate, float) and re.search(_NOISE_RATES, name):
                    setattr(holder, name, 0.0)


# The command line's keys.

# Fields of GRPOConfig by name, as `trainer.*` sets them.
Arguments = dict[str, Any]

# Fields of GRPOConfig that another key sets, with that key.
_SET_ELSEWHERE = {
    "chat_template_kwargs": "model.template_kwargs",
    "loss_type": "objective= or objective.loss_type",
    "max_prompt_length": "max_prompt_tokens, which drops longer prompts; TRL no longer cuts them",
    "model_init_kwargs": "model.dtype and model.attention",
    "output_dir": "output_dir",
    "resume_from_checkpoint": "resume=true",
    "reward_weights": "'reward=[a,b]' and reward.weights",
    "seed": "seed",
    "trust_remote_code": "model.trust_remote_code",
    "use_vllm": "rollout=",
    "vllm_mode": "rollout=",
}
_UNSUPPORTED = {
    "eval_strategy": "use eval.every",
    "hub_token": "it would be saved with the config; set HF_TOKEN",
    "load_best_model_at_end": "keep the best checkpoint with trainer.save_strategy=best",
    "push_to_hub": "upload the run's final/ folder",
    "save_only_model": "such a checkpoint could not be resumed",
}
# The engine's config has these, but they would not work or would be overruled.
_NOT_ASYNCHRONOUS = {
    "deepspeed",
    "min_p",
    "top_k",
    "top_p",
    "use_liger_kernel",
    "vllm_server_base_url",
}
_RENAMED = {
    "gradient_checkpointing": "activation_checkpointing",
    "gradient_checkpointing_kwargs": "activation_checkpointing_kwargs",
}
_POSITIVE = (
    "gradient_accumulation_steps",
    "max_completion_length",
    "num_generations",
    "num_iterations",
    "per_device_train_batch_size",
    "temperature",
)
_BATCH_HINT = (
    "Make trainer.per_device_train_batch_size × trainer.gradient_accumulation_steps × processes a "
    "multiple of trainer.num_generations."
)


def check_keys(given: Arguments) -> None:
    types: Arguments = {field.name: field.type for field in fields(GRPOConfig) if field.init}
    for key, value in given.items():
        if key in _SET_ELSEWHERE:
            raise RredcotError(f"trainer.{key} cannot be set. Use {_SET_ELSEWHERE[key]}.")
        if key not in types:
            raise RredcotError(f"trainer.{key} is not a key of TRL. {did_you_mean(key, types)}")
        if key in _UNSUPPORTED:
            raise RredcotError(f"trainer.{key} is not supported: {_UNSUPPORTED[key]}.")
        if types[key] in (int, float, bool, int | None, float | None, bool | None):
            try:
                TypeAdapter(types[key]).validate_python(value, strict=True)
            except ValidationError as error:
                reason = error.errors()[0]["msg"]
                raise RredcotError(f"trainer.{key}={value!r}: {reason}.") from None
        if key in _POSITIVE and not (value and value > 0):
            raise RredcotError(f"trainer.{key}={value} must be above 0.")
    if given.get("max_steps") == 0:
        raise RredcotError("trainer.max_steps=0 trains nothing. To evaluate, use task=eval.")


def with_defaults(given: Arguments) -> Arguments:
    """Return all of TRL's fields, without building a config for this machine."""
    return {field.name: field.default for field in fields(GRPOConfig)} | _with_aliases(given)


def _with_aliases(given: Arguments) -> Arguments:
    """transformers 5.23 renamed two fields. Give both names one value: the new name's, if set."""
    both = dict(given)
    for old, new in _RENAMED.items():
        if hasattr(GRPOConfig, new) and given.keys() & {old, new}:
            both[old] = both[new] = given.get(new, given.get(old))
    return both


def with_global_batch(given: Arguments, prompts: int | None, ranks: int) -> Arguments:
    """Return checked `trainer.*` keys, changed so that a step has that many prompts in all."""
    if prompts is None:
        return given
    if given.get("gradient_accumulation_steps", 1) != 1:
        log.info("trainer.gradient_accumulation_steps overrules prompts_per_step.")
        return given
    rollouts, rest = divmod(prompts * given["num_generations"], ranks)
    if rest:
        raise RredcotError(
            f"The rollouts of {prompts} prompts cannot be shared evenly by {ranks} GPUs. Change "
            "the number of GPUs, or prompts_per_step."
        )
    size = math.gcd(given["per_device_train_batch_size"], rollouts)
    steps = rollouts // size
    return given | {"per_device_train_batch_size": size, "gradient_accumulation_steps": steps}


def grpo_config(given: Arguments, sharded: bool = False, **ours: object) -> GRPOConfig:
    """Return TRL's config for this machine. The checked keys in `given` override `ours`."""
    gpu = torch.cuda.is_available()
    chosen: Arguments = {
        "use_cpu": not gpu,
        "bf16": gpu and not given.get("fp16") and torch.cuda.is_bf16_supported(),
        "dataloader_pin_memory": False,  # The loader yields text.
        "use_cache": True,  # Written into the saved model's config.
    }
    chosen |= ours | _with_aliases(given)
    if not sharded:  # One process has nothing to shard, whatever `trainer.fsdp` says.
        chosen.pop("fsdp", None)
    if given.get("optim") == "paged_adamw_32bit":
        if gpu and not sharded:
            require("bitsandbytes", extra="vllm", needed_by="trainer.optim=paged_adamw_32bit")
        else:
            log.info("Only a whole model on a GPU can be paged, so this run takes torch's AdamW.")
            chosen["optim"] = "adamw_torch_fused"
    if given.get("bf16") and not gpu and not cpu_has_bfloat16():
        log.info("This CPU has no bfloat16 instructions, so this run takes trainer.bf16=false.")
        chosen["bf16"] = False
    if given.get("save_strategy") == "best":  # transformers would go by an evaluation of its own.
        chosen["save_strategy"] = "steps"
        chosen.setdefault("save_total_limit", 1)
    if given.get("warmup_steps") and given.get("lr_scheduler_type") == "constant":
        chosen["lr_scheduler_type"] = "constant_with_warmup"  # `constant` has no warm-up.
    try:
        args = RREDCoTConfig(**chosen)
    except (TypeError, ValueError) as error:
        hint = _BATCH_HINT if "divisible" in str(error) else ""
        raise RredcotError(f"TRL refuses the trainer.* settings: {error} {hint}") from None
    for name in args.report_to or ():
        if name not in get_available_reporting_integrations():
            raise RredcotError(
                f"trainer.report_to={name} is not installed, or not known to transformers. Install "
                "it, or leave the key out: metrics.jsonl and logger=wandb get all metrics."
            )
    if "num_train_epochs" in given and args.max_steps > 0:
        log.warning("trainer.max_steps overrules num_train_epochs. Set it to -1 to count epochs.")
    args._n_gpu = min(args.n_gpu, 1)  # transformers would use DataParallel, which TRL refuses.
    return args


def asynchronous_config(args: GRPOConfig, given: Arguments, **ours: Any) -> AsyncRREDCoTConfig:
    """Return the same settings for the asynchronous engine. Refuse a key that it would ignore."""
    known = {field.name for field in fields(AsyncRREDCoTConfig) if field.init}
    taken = known - _NOT_ASYNCHRONOUS | {"shuffle_dataset", "vllm_max_model_length"}
    neutral = with_defaults({"vllm_importance_sampling_mode": "token_mask"})
    for key, value in given.items():
        if value == neutral[key]:
            continue
        if key not in taken:
            raise RredcotError(
                f"trainer.{key}={value} cannot be used with rollout=vllm_async, which would "
                f"ignore it or fail. Set it to {neutral[key]}, or use rollout=vllm."
            )
        if key in ("epsilon", "epsilon_high") and ours["score_centering"]:
            raise RredcotError(
                f"trainer.{key} clips nothing under score centring, the loss of "
                "rollout=vllm_async. Add rollout.score_centering=false."
            )
    # Where neither the user nor `grpo_config` has chosen, the engine's own default holds.
    chosen = {
        name: getattr(args, name)
        for name in known & neutral.keys()
        if name in given or getattr(args, name) != neutral[name]
    }
    config = AsyncRREDCoTConfig(**chosen | ours)
    config._n_gpu = args.n_gpu
    return config


def prompts_needed(args: GRPOConfig) -> int | None:
    """Return how many prompts `max_steps` take, or None for a run counted in epochs."""
    if args.max_steps < 0:
        return None
    micro_steps = args.max_steps * args.gradient_accumulation_steps
    generations = math.ceil(micro_steps / (args.steps_per_generation * args.num_iterations))
    return generations * args.generation_batch_size // args.num_generations
