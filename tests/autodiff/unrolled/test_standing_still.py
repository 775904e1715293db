"""Fixed steps that finish early: the work that they skip, and the derivatives that they keep."""

import pytest
import torch
from systems import by_svd, error, normal

from nfnet import NeuroFuzzySolver
from nfnet.autodiff.unrolled import steps


def test_finished_steps_are_neither_taken_nor_differentiated(monkeypatch):
    taken = []
    differentiated = []
    step = steps.step

    def counted(*arguments):
        result = step(*arguments)
        taken.append(result)
        result.alpha.register_hook(differentiated.append)
        return result

    monkeypatch.setattr(steps, "step", counted)
    A = normal(20, 4)
    b = normal(20, seed=1).requires_grad_()
    x = NeuroFuzzySolver(steps=50).double()(A, b)
    x.sum().backward()
    assert error(x, by_svd(A, b.detach())) < 1e-13
    assert error(b.grad, torch.linalg.pinv(A).sum(0)) < 1e-13
    assert len(taken) < 10 and not differentiated


@pytest.mark.parametrize("method", ["auto", "cgls"])
@pytest.mark.parametrize("b_needs_gradient", [False, True])
@pytest.mark.parametrize("size", [0.0, 1.0])
def test_the_rules_have_a_gradient_of_zero_and_not_none(method, b_needs_gradient, size):
    layer = NeuroFuzzySolver(0.1, steps=12, method=method).double()
    b = (size * normal(20, seed=1)).requires_grad_(b_needs_gradient)
    layer(normal(20, 4), b).sum().backward()
    assert all(parameter.grad.abs().max() < 1e-10 for parameter in layer.network.parameters())


def test_an_x0_that_damping_makes_irrelevant_has_a_gradient_of_zero():
    x0 = normal(4, seed=2).requires_grad_()
    layer = NeuroFuzzySolver(0.1, steps=12, method="cgls", network="neutral").double()
    layer(normal(20, 4), normal(20, seed=1), x0=x0).sum().backward()
    assert not x0.grad.any()


def test_a_solution_that_is_not_the_shortest_keeps_the_derivative_of_its_steps():
    A = normal(9, 2) @ normal(2, 5, seed=1)
    layer = NeuroFuzzySolver(steps=6, preconditioner="diagonal", network="neutral").double()
    jacobian = torch.autograd.functional.jacobian(lambda b: layer(A, b), normal(9, seed=2))
    lengths = A.norm(dim=0)
    assert error(jacobian, torch.linalg.pinv(A / lengths) / lengths[:, None]) < 1e-8
