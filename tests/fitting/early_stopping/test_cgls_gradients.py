"""The gradients of `method="cgls"` are those of the iterate that it returns."""

import pytest
import scipy.sparse.linalg
import torch
from systems import LAYOUTS, as_layout, normal

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("steps", [2, 50])
def test_gradients_are_those_of_the_iterate_that_is_returned(layout, steps):
    def solve(A, b, damp, weights, x0):
        return nfnet.solve(as_layout(A, layout), b, damp, weights, x0, max_iter=steps, method="cgls").x

    given = normal(7, 4), normal(7, 2, seed=1), normal(1)[0].abs(), normal(7).exp(), normal(4, 2, seed=2)
    assert torch.autograd.gradcheck(solve, [each.requires_grad_() for each in given], fast_mode=True)


def test_a_system_that_one_step_solves_has_the_solutions_gradient():
    inputs = torch.linalg.qr(normal(7, 4)).Q.requires_grad_(), normal(7).requires_grad_()
    assert torch.autograd.gradcheck(lambda A, b: nfnet.solve(A, b, max_iter=20, method="cgls").x, inputs)


@pytest.mark.parametrize("fixed", [False, True])
def test_gradients_pass_through_an_operator_on_arrays(fixed):
    A = normal(7, 4)
    operator = scipy.sparse.linalg.aslinearoperator(A.numpy())
    layer = nfnet.NeuroFuzzySolver(steps=2) if fixed else nfnet.NeuroFuzzySolver(max_iter=2, method="cgls")
    assert torch.autograd.gradcheck(lambda b: layer(operator, b), [normal(7).requires_grad_()])


@pytest.mark.parametrize("options", [{"steps": 8}, {"tol": 1e-10}, {}])
@pytest.mark.parametrize("size", [1.0, 0.0])
def test_steps_that_end_at_once_have_the_derivative_of_the_solution_nearest_to_x0(options, size):
    layer = nfnet.NeuroFuzzySolver(method="cgls", network="neutral", **options)
    inputs = [
        each.requires_grad_() for each in (torch.eye(3, 5).double(), size * normal(3), size * normal(5))
    ]
    A, b, x0 = inputs
    nearest = x0 + torch.linalg.pinv(A) @ (b - A @ x0)
    found = torch.autograd.grad(layer(A, b, x0=x0) @ normal(5, seed=3), inputs)
    expected = torch.autograd.grad(nearest @ normal(5, seed=3), inputs)
    torch.testing.assert_close(found, expected)
