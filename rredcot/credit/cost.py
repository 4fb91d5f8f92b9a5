"""Counting the tokens that credit passes through the model."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from transformers import PreTrainedModel


@contextmanager
def counting_tokens(model: "PreTrainedModel") -> Iterator[list[int]]:
    """Yield a list that gets the number of tokens in each forward call."""
    counts: list[int] = []
    embeddings = model.get_input_embeddings()
    with embeddings.register_forward_pre_hook(lambda _, inputs: counts.append(inputs[0].numel())):
        yield counts
