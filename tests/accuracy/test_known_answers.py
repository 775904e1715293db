"""Small systems that break other solvers get the answers and derivatives that are known by hand."""

import pytest
import torch
from systems import tensor

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")
KNOWN = {
    "rank-deficient": ([[1, 2], [2, 4], [3, 6]], [1, 2, 3], [0.2, 0.4]),
    "wide and uneven": ([[1, 100]], [10001], [1, 100]),
    "wide and inconsistent": ([[1, 1, 0], [10, 10, 0]], [1, 0], [1 / 202, 1 / 202, 0]),
    "symmetric and singular": ([[1, -1, 0], [-1, 2, -1], [0, -1, 1]], [1, 0, 0], [5 / 9, -1 / 9, -4 / 9]),
    "singular and consistent": ([[1, -1, 0], [-1, 2, -1], [0, -1, 1]], [1, 0, -1], [1, 0, -1]),
    "indefinite": ([[1, 2], [2, 1]], [1, -1], [-1, 1]),
    "empty row": ([[1, 0], [0, 0], [0, 2]], [1, 5, 4], [1, 2]),
    "empty row of a wide matrix": ([[1, 1, 0], [0, 0, 0]], [2, 5], [1, 1, 0]),
    "empty column": ([[1, 0], [1, 0], [1, 0]], [1, 2, 3], [2, 0]),
    "zero matrix": ([[0, 0], [0, 0]], [1, 2], [0, 0]),
    "zero wide matrix": ([[0, 0, 0]], [1], [0, 0, 0]),
    "b outside the range": ([[1], [1]], [1, -1], [0]),
}


@pytest.mark.parametrize("case", KNOWN)
def test_known_answers(solve_each_way, case):
    A, b, expected = map(tensor, KNOWN[case])
    solution = solve_each_way(A, b)
    assert solution.status is nfnet.Status.CONVERGED
    torch.testing.assert_close(solution.x, expected, rtol=1e-12, atol=1e-13)
    assert float(solution.residual_norm) == pytest.approx(float((b - A @ expected).norm()), abs=1e-10)


def test_the_gradient_of_an_inconsistent_system(solve_each_way):
    A = tensor([[1], [1]]).requires_grad_()
    b = tensor([0, 2]).requires_grad_()
    x = solve_each_way(A, b).x
    x.sum().backward()
    torch.testing.assert_close((x, b.grad, A.grad), (tensor([1]), tensor([0.5, 0.5]), tensor([[-1], [0]])))


def test_the_second_derivative(solve_each_way):
    hessian = torch.autograd.functional.hessian(
        lambda b: solve_each_way(tensor([1, 4]).diag(), b).x.square().sum(), tensor([1, 1])
    )
    torch.testing.assert_close(hessian, tensor([2, 0.125]).diag())
