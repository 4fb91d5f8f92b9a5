"""The private function behind TRL's fused LM head."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor
from trl.trainer import utils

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
