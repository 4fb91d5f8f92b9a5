import pytest
import torch

from rredcot.demo.warm_up import muon_step


@pytest.mark.parametrize("shape", [(16, 48), (48, 16)])
def test_it_takes_torchs_steps_but_for_the_rounding_of_bfloat16(shape):
    torch.manual_seed(0)
    start, momentum = torch.randn(shape), torch.zeros(shape)
    ours, theirs = start.clone(), start.clone().requires_grad_()
    optimiser = torch.optim.Muon([theirs], lr=0.1)
    for gradient in torch.randn(4, *shape):
        muon_step(ours, gradient, momentum, rate=0.1)
        theirs.grad = gradient.clone()
        optimiser.step()
    assert (ours - theirs).norm() < 0.02 * (theirs - start).norm()
