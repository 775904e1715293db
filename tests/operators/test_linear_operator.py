"""The operators of GPyTorch's linear_operator, against dense references."""

import pytest
import torch
from systems import normal

import nfnet

if not hasattr(torch.jit, "script"):
    pytest.skip("linear_operator needs jit.script, which this torch has dropped", allow_module_level=True)

from linear_operator import operators


def root_plus_diagonal(root, diagonal):
    return operators.RootLinearOperator(root) + operators.DiagLinearOperator(diagonal.exp())


def kronecker(first, second):
    return operators.KroneckerProductLinearOperator(*map(operators.DenseLinearOperator, (first, second)))


def scaled_toeplitz(column, factor):
    return operators.ToeplitzLinearOperator(column) * factor.exp()


def entrywise_product(first, second):
    """Its product caches the dense form of the first root, which is derived from the tensors."""
    root = operators.MatmulLinearOperator(*map(operators.DenseLinearOperator, (first, second)))
    return operators.MulLinearOperator(
        operators.RootLinearOperator(root), operators.RootLinearOperator(first)
    )


LAZY = {
    "dense": (operators.DenseLinearOperator, lambda A: A, [normal(6, 6)]),
    "complex": (operators.DenseLinearOperator, lambda A: A, [normal(6, 4, dtype=torch.complex128)]),
    "root plus diagonal": (
        root_plus_diagonal,
        lambda root, diagonal: root @ root.T + diagonal.exp().diag(),
        [normal(6, 2), normal(6, seed=1)],
    ),
    "kronecker": (kronecker, torch.kron, [normal(2, 2), normal(3, 3, seed=1)]),
    "scaled Toeplitz": (
        scaled_toeplitz,
        lambda column, factor: column[(torch.arange(6)[:, None] - torch.arange(6)).abs()] * factor.exp(),
        [normal(6), normal()],
    ),
}


def with_two_derivatives(solved, tensors):
    tensors = [each.clone().requires_grad_() for each in tensors]
    x = solved(*tensors)
    first = torch.autograd.grad(x.abs().square().sum(), tensors, create_graph=True)
    second = torch.autograd.grad(sum(each.abs().square().sum() for each in first), tensors)
    return x, first, second


@pytest.mark.parametrize("name", LAZY)
def test_a_linear_operator_has_the_first_and_second_derivatives_of_its_dense_form(name):
    lazy, dense, tensors = LAZY[name]
    b = normal(6, dtype=tensors[0].dtype, seed=5)
    found = with_two_derivatives(lambda *given: nfnet.solve(lazy(*given), b).x, tensors)
    expected = with_two_derivatives(lambda *given: torch.linalg.pinv(dense(*given)) @ b, tensors)
    torch.testing.assert_close(found, expected)


def test_an_operator_that_was_first_solved_without_gradients_still_gets_them():
    first = normal(6, 6).requires_grad_()
    second = normal(6, 6, seed=1).requires_grad_()
    b = normal(6, seed=5)
    A = entrywise_product(first, second)
    with torch.no_grad():
        nfnet.solve(A, b)
    found = torch.autograd.grad(nfnet.solve(A, b).x.sum(), (first, second))
    dense = (first @ second @ second.T @ first.T) * (first @ first.T)
    torch.testing.assert_close(
        found, torch.autograd.grad(torch.linalg.solve(dense, b).sum(), (first, second))
    )
