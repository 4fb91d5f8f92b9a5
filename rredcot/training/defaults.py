"""Where TRL's and transformers' defaults would train on something else than the user meant."""

import logging
import re
from dataclasses import dataclass, fields

from torch.nn import Dropout, Module
from transformers import PreTrainedModel
from trl import GRPOConfig

log = logging.getLogger(__name__)

_NOISE_RATE = re.compile(r"dropout|layerdrop|pdrop|jitter_noise")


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


def use_our_defaults(args: GRPOConfig) -> None:
    """Change the fields of a plain `GRPOConfig` that were left at a default that is not ours."""
    if isinstance(args, RREDCoTConfig):
        return
    trls = {field.name: field.default for field in fields(GRPOConfig)}
    for name in RREDCoTConfig.__annotations__:
        if getattr(args, name) == trls[name]:
            ours = getattr(RREDCoTConfig, name)
            log.info("Taking %s=%s. To choose TRL's default, use an RREDCoTConfig.", name, ours)
            setattr(args, name, ours)


def prepare_layers(model: Module, args: GRPOConfig) -> None:
    """Switch off dropout, and the Hub's kernels unless `model_init_kwargs` asks for them."""
    wants_kernels = args.use_liger_kernel or (args.model_init_kwargs or {}).get("use_kernels")
    for module in model.modules():
        if args.disable_dropout:
            _switch_off_dropout(module)
        if isinstance(module, PreTrainedModel) and module.use_kernels and not wants_kernels:
            log.info("Taking the model's own layers in place of kernels from the Hub.")
            module.use_kernels = False


def _switch_off_dropout(module: Module) -> None:
    """TRL reaches only `Dropout` layers. Attention keeps its rate in itself or in the config."""
    if isinstance(module, Dropout):
        module.p = 0.0
    holders = [module, module.config] if hasattr(module, "config") else [module]
    for holder in holders:
        for name, rate in list(getattr(holder, "__dict__", {}).items()):
            if isinstance(rate, float) and _NOISE_RATE.search(name):
                setattr(holder, name, 0.0)
