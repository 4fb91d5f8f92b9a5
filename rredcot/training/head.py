"""A frozen LM head for a CPU, where TRL's makes its logits twice and goes back in float32."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from trl.trainer import utils

# Logits in one product, and in one softmax, which should stay in the cache.
_PRODUCT, _SOFTMAX = 2**26, 2**19


class FrozenHead(torch.autograd.Function):
    """∂ log p(target) / ∂ hidden = (onehot − p)·W / τ, taken while the logits are at hand.

    `hidden` is (tokens, width), `weight` (vocabulary, width), and `targets` and both results are
    (tokens,). The entropies have no gradient.
    """

    @staticmethod
    def forward(
        ctx: Any, hidden: Tensor, weight: Tensor, targets: Tensor, temperature: float
    ) -> tuple[Tensor, Tensor]:
        autocast = torch.is_autocast_enabled("cpu")
        weight = weight.to(torch.get_autocast_dtype("cpu") if autocast else hidden.dtype)
        found = hidden.new_empty((len(hidden), 2), dtype=torch.float32)
        slopes = torch.empty_like(hidden)
        rows, few = (max(1, size // len(weight)) for size in (_PRODUCT, _SOFTMAX))
        for part, wanted, values, slope in _split(rows, hidden, targets, found, slopes):
            logits = part.to(weight.dtype) @ weight.T
            for some, their_targets, their_values in _split(few, logits, wanted, values):
                _reduce(some, their_targets, their_values, temperature)
            if ctx.needs_input_grad[0]:
                slope.copy_(logits @ weight).div_(-temperature)
        ctx.save_for_backward(slopes)
        logps, entropies = found.T.clone().unbind()
        ctx.mark_non_differentiable(entropies)
        return logps, entropies

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (slopes,) = ctx.saved_tensors
        return (gradients[0].unsqueeze(-1) * slopes).to(slopes.dtype), None, None, None


def _split(rows: int, *tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    return zip(*(tensor.split(rows) for tensor in tensors), strict=True)


def _reduce(logits: Tensor, targets: Tensor, values: Tensor, temperature: float) -> None:
    """Put each row's log p(target) and entropy into `values`, and p − onehot over its logits."""
    logps, at = (logits.float() / temperature).log_softmax(-1), targets.unsqueeze(-1)
    values[:, :1] = logps.gather(-1, at)
    p = logps.clamp_(min=-60).exp()  # The floor keeps a CPU off its slow path for denormals.
    values[:, 1] = -torch.linalg.vecdot(p, logps)
    # Summing the others keeps 1 − p(target) exact where p(target) rounds to 1.
    others = p.scatter_(-1, at, 0).sum(-1, keepdim=True)
    logits.copy_(p.scatter_(-1, at, -others))


# (hidden, weight, targets, temperature) → (log-probabilities, entropies)
Head = Callable[[Tensor, Tensor, Tensor, float], tuple[Tensor, Tensor]]


def frozen_head_on_cpu(head: Head) -> AbstractContextManager[object]:
    """Have TRL call `head` where its own is on a CPU, is not trained, and is a plain product."""
    trls_head = utils._ChunkedLogProbFunction

    def apply(
        hidden: Tensor, weight: Tensor, bias: Tensor | None, targets: Tensor, *rest: Any
    ) -> tuple:
        temperature, _, softcap, scale, _, support_ids, score_ids = rest
        plain = all(each is None for each in (bias, softcap, support_ids, score_ids))
        if not (plain and hidden.is_cpu) or (weight.requires_grad and torch.is_grad_enabled()):
            return trls_head.apply(hidden, weight, bias, targets, *rest)
        return *head(hidden, weight, targets, temperature / scale), None, None, None, None

    return patch.object(utils, "_ChunkedLogProbFunction", SimpleNamespace(apply=apply))
