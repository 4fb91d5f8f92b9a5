"""Reducing logits to one number a position, a chunk at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from unittest.mock import patch

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint
from transformers import PreTrainedModel


def max_logits(on_cpu: bool) -> int:
    """Return how many logits are held at once: 64 MB on a CPU, and 512 MB on an accelerator.

    Each chunk reads all of the head's weights, which an accelerator waits for below 300 rows.
    """
    return 2**24 if on_cpu else 2**27


def chunk_rows(model: PreTrainedModel) -> int:
    logits = max_logits(on_cpu=model.device.type == "cpu")
    return max(1, logits // model.config.get_text_config().vocab_size)


def reduce_logits(logits: Tensor, targets: Tensor, entropy: bool = False) -> Tensor:
    """Return each row's log-probability of its target, and its entropy or 0: (rows, 2)."""
    logps = logits.log_softmax(-1, dtype=torch.float32)
    chosen = logps.gather(-1, targets.unsqueeze(-1)).squeeze(-1)
    if not entropy:
        return torch.stack([chosen, torch.zeros_like(chosen)], dim=-1)
    # The floor keeps a CPU off its slow path for denormal numbers.
    return torch.stack([chosen, -logps.clamp_(min=-60).exp().mul_(logps).sum(-1)], dim=-1)


@contextmanager
def reducing_head(
    model: PreTrainedModel, targets: Tensor, entropy: bool = False
) -> Iterator[list[Tensor]]:
    """Make the LM head put `reduce_logits` of each chunk into the yielded list.

    The work happens inside the head's one call, where a sharded model has gathered its weights.
    """
    head, rows = model.get_output_embeddings(), chunk_rows(model)
    project = head.forward
    results: list[Tensor] = []

    def chunk(hidden: Tensor, start: int) -> Tensor:
        part = slice(start, start + rows)
        return reduce_logits(project(hidden[0, part]), targets[part], entropy)

    def forward(hidden: Tensor) -> Tensor:
        for start in range(0, max(hidden.shape[1], 1), rows):
            if hidden.requires_grad:  # The backward pass then holds one chunk at a time too.
                results.append(checkpoint(chunk, hidden, start, use_reentrant=False))
            else:
                results.append(chunk(hidden, start))
        return hidden[..., :1]  # The model wants a tensor back, which nobody reads.

    with patch.object(head, "forward", forward):
        yield results
