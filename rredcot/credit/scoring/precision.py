"""The precision in which probes are scored, whatever the model is stored or trained in.

δ is a small difference of two long sums, and in bfloat16 a fifth of it is rounding. So a model in
half precision is scored with float32 activations, and with matrix products in float16 on an
accelerator, where that is as fast as bfloat16. A CPU takes float32 for those too.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from unittest.mock import patch

import torch
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule
from torch.nn import Module
from transformers import PreTrainedModel

from rredcot.models.attention import without_flash_attention

_FLOATS = (torch.float32, torch.bfloat16, torch.float16)


def product_dtype(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "cpu" else torch.float16


@contextmanager
def scoring_precision(model: PreTrainedModel, dtype: torch.dtype) -> Iterator[set[torch.dtype]]:
    """Run the model's products in `dtype` wherever they would be in half precision.

    Yields the set of the dtypes that its passes have taken so far.
    """
    device = model.device.type
    outside = _get_autocast(device)
    used: set[torch.dtype] = set()
    copied: dict[nn.Module, list[tuple[nn.Module, str]]] = {}

    def begin_pass(embeddings: nn.Module, inputs: tuple, output: Tensor) -> Tensor:
        # A trainer wraps `forward` in its own autocast, which can be changed only from inside.
        is_half = torch.is_autocast_enabled(device) or output.dtype.itemsize < 4
        used.add(dtype if is_half else torch.float32)
        _set_autocast(device, is_half, dtype, cache=False)  # The cache may hold bfloat16 weights.
        return output.float()

    def end_pass(*_: object) -> None:
        _set_autocast(device, *outside)

    def cast_weights(module: nn.Module, inputs: tuple) -> None:
        """Put copies in front of the weights, which autocast does not do for every operation."""
        if torch.is_autocast_enabled(device):
            wanted = dtype if isinstance(module, nn.Linear) else torch.float32
            copied[module] = _weights_read_by(module)
            for owner, name in copied[module]:
                vars(owner)[name] = getattr(owner, name).to(wanted)

    def drop_copies(module: nn.Module, *_: object) -> None:
        for owner, name in copied.pop(module, ()):
            vars(owner).pop(name, None)

    with ExitStack() as stack:
        enter = stack.enter_context
        enter(without_activation_casts(model))
        enter(without_flash_attention(model) if dtype == torch.float32 else nullcontext())
        enter(model.get_input_embeddings().register_forward_hook(begin_pass))
        enter(model.register_forward_hook(end_pass, always_call=True))
        for module in model.modules():
            if not isinstance(module, nn.Embedding):
                enter(module.register_forward_pre_hook(cast_weights))
                enter(module.register_forward_hook(drop_copies, prepend=True, always_call=True))
        yield used


def _weights_read_by(module: nn.Module) -> list[tuple[nn.Module, str]]:
    """Return the owner and name of each, but for quantised and offloaded weights."""
    # A recurrent layer reads its convolution's weights without calling it.
    convolutions = [child for child in module.children() if isinstance(child, nn.Conv1d)]
    return [
        (owner, name)
        for owner in (module, *convolutions)
        for name, weight in owner.named_parameters(recurse=False)
        if type(weight) is nn.Parameter and weight.dtype in _FLOATS and not weight.is_meta
    ]


def _get_autocast(device: str) -> tuple[bool, torch.dtype, bool]:
    enabled, dtype = torch.is_autocast_enabled(device), torch.get_autocast_dtype(device)
    return enabled, dtype, torch.is_autocast_cache_enabled()


def _set_autocast(device: str, enabled: bool, dtype: torch.dtype, cache: bool) -> None:
    torch.set_autocast_enabled(device, enabled)
    torch.set_autocast_dtype(device, dtype)
    torch.set_autocast_cache_enabled(cache)


@contextmanager
def without_activation_casts(model: Module) -> Iterator[None]:
    """Keep FSDP2's mixed precision from rounding each layer's inputs and outputs."""
    with ExitStack() as stack:
        for module in model.modules():
            if isinstance(module, FSDPModule):
                state = module._get_fsdp_state()
                policy = replace(state._mp_policy, cast_forward_inputs=False, output_dtype=None)
                stack.enter_context(patch.object(state, "_mp_policy", policy))
        yield
