"""Building a model with transformers, whatever engine the process runs under."""

from contextlib import AbstractContextManager


def unsharded() -> AbstractContextManager[None]:
    """Under ZeRO-3 a new model is sharded at once, unless that seems to have been done."""
    from transformers.modeling_utils import set_zero3_state

    return set_zero3_state()
