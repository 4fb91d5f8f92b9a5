"""Muon (Jordan et al., 2024) in float32, with the defaults of `torch.optim.Muon`.

torch's own orthogonalises in bfloat16, which many CPUs emulate. There it takes nearly half of the
warm-up's time.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

_MOMENTUM, _WEIGHT_DECAY = 0.95, 0.1
# Five rounds of this odd polynomial bring all singular values near 1.
_LINEAR, _CUBIC, _QUINTIC = 3.4445, -4.7750, 2.0315
_ROUNDS = 5


class Muon(torch.optim.Optimizer):
    def __init__(self, matrices: Iterable[Tensor], lr: float) -> None:
        super().__init__(matrices, {"lr": lr})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weight in group["params"]:
                average = self.state[weight].setdefault("average", torch.zeros_like(weight))
                average.lerp_(weight.grad, 1 - _MOMENTUM)
                nesterov = weight.grad.lerp(average, _MOMENTUM)
                rows, columns = weight.shape
                rate = group["lr"] * max(1, rows / columns) ** 0.5
                weight.mul_(1 - group["lr"] * _WEIGHT_DECAY)
                weight.sub_(_orthogonalised(nesterov), alpha=rate)


def _orthogonalised(matrix: Tensor) -> Tensor:
    """By Newton-Schulz iteration, on the side that has the smaller Gram matrix."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    matrix = matrix / matrix.norm().clamp(min=1e-7)
    for _ in range(_ROUNDS):
        gram = matrix @ matrix.T
        matrix = _LINEAR * matrix + (_CUBIC * gram + _QUINTIC * gram @ gram) @ matrix
    return matrix
