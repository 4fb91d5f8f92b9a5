"""Private names of torch's FSDP2."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from unittest.mock import patch

from torch.distributed.fsdp import FSDPModule
from torch.nn import Module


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
