import pytest
import torch

from rredcot.demo.muon import Muon


@pytest.mark.parametrize("shape", [(16, 48), (48, 16)])
def test_it_takes_torchs_steps_but_for_the_rounding_of_bfloat16(shape):
    torch.manual_seed(0)
    start, gradients, moved = torch.randn(shape), torch.randn(4, *shape), []
    for kind in Muon, torch.optim.Muon:
        weight = start.clone().requires_grad_()
        optimiser = kind([weight], lr=0.1)
        for gradient in gradients:
            weight.grad = gradient.clone()
            optimiser.step()
        moved.append(weight.detach() - start)
    assert (moved[0] - moved[1]).norm() < 0.02 * moved[1].norm()
