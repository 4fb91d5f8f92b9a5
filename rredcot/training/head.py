"""A frozen LM head for a CPU, where TRL's makes its logits twice and goes back in float32."""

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
        many, few = (max(1, size // len(weight)) for size in (_PRODUCT, _SOFTMAX))
        results, slopes = [], []
        for part, wanted in zip(hidden.split(many), targets.split(many), strict=True):
            logits = part.to(weight.dtype) @ weight.T
            for rows in zip(logits.split(few), wanted.split(few), strict=True):
                results.append(_softmax(*rows, temperature))
            if ctx.needs_input_grad[0]:
                slopes.append((logits @ weight).to(hidden.dtype) / -temperature)
        ctx.save_for_backward(*slopes)
        logps, entropies = map(torch.cat, zip(*results, strict=True))
        ctx.mark_non_differentiable(entropies)
        return logps, entropies

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple:
        slopes = torch.cat(ctx.saved_tensors)
        return (gradients[0][:, None] * slopes).to(slopes.dtype), None, None, None


def _softmax(logits: Tensor, targets: Tensor, temperature: float) -> tuple[Tensor, Tensor]:
    """Return each row's log p(target) and entropy, and write p − onehot over its logits."""
    logps, at = (logits.float() / temperature).log_softmax(-1), targets[:, None]
    target_logps = logps.gather(-1, at)[:, 0]
    p = logps.clamp_(min=-60).exp()  # The floor keeps a CPU off its slow path for denormals.
    entropies = -torch.linalg.vecdot(p, logps).float()
    # Summing the others keeps 1 − p(target) exact where p(target) rounds to 1.
    others = p.scatter_(-1, at, 0).sum(-1, keepdim=True)
    logits.copy_(p.scatter_(-1, at, -others))
    return target_logps, entropies


def frozen_head_on_cpu() -> AbstractContextManager[object]:
    """Have TRL use `FrozenHead` where its own is on a CPU, is frozen, and is a plain product."""
    trls_head = utils._ChunkedLogProbFunction

    def apply(
        hidden: Tensor, weight: Tensor, bias: Tensor | None, targets: Tensor, *rest: Any
    ) -> tuple:
        temperature, _, softcap, scale, _, support_ids, score_ids = rest
        plain = all(each is None for each in (bias, softcap, support_ids, score_ids))
        if not (plain and hidden.is_cpu) or (weight.requires_grad and torch.is_grad_enabled()):
            return trls_head.apply(hidden, weight, bias, targets, *rest)
        logps, entropies = FrozenHead.apply(hidden, weight, targets, temperature / scale)
        return logps, entropies, None, None, None, None

    return patch.object(utils, "_ChunkedLogProbFunction", SimpleNamespace(apply=apply))
