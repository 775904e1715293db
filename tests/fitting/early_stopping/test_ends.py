"""CGLS where it ends at once, and where the residual vanishes."""

import torch
from systems import by_svd, error, normal

import nfnet


def test_a_tol_that_zero_meets_gives_a_gradient_of_zero():
    b = normal(7, seed=1).requires_grad_()
    x = nfnet.solve(normal(7, 4), b, tol=1.0, method="cgls").x
    x.sum().backward()
    assert not x.any() and not b.grad.any()


def test_the_steps_end_once_the_residual_is_rounding():
    A = normal(5, 20)
    b = normal(5, seed=1)
    solution = nfnet.solve(A, b, method="cgls")
    assert error(solution.x, by_svd(A, b)) < 1e-13 and solution.iterations <= 8


def test_a_singular_system_with_a_zero_b_has_the_derivative_of_the_shortest_solution():
    A = normal(9, 2) @ normal(2, 5, seed=1)
    jacobian = torch.autograd.functional.jacobian(
        lambda b: nfnet.solve(A, b, method="cgls").x, torch.zeros(9).double()
    )
    assert error(jacobian, torch.linalg.pinv(A)) < 1e-10
