"""Borrowing a model from its trainer."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def evaluating(model: Any) -> Iterator[None]:
    """Switch off dropout and gradient checkpointing, which only act in training mode."""
    from rredcot.models.attention import avoid_cudnn_attention  # A config need not import torch.

    avoid_cudnn_attention()
    was_training = model.training
    model.eval()
    try:
        yield
    finally:
        model.train(was_training)
        # FSDP2 keeps the head gathered for a backward pass. None follows, and TRL's weight sync
        # expects shards.
        if hasattr(model, "reshard"):
            for module in model.modules():
                if hasattr(module, "reshard"):
                    module.reshard()
