"""A sparse matrix gets a sparse gradient, which is the dense one on its pattern."""

import numpy as np
import pytest
import torch
from derivatives import by_pinv, gradients
from systems import PRECONDITIONERS, as_layout, normal, sparse_shelf

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")
SHELF = sparse_shelf()


@pytest.mark.parametrize("case", [case for case in SHELF if case != "dense row"])
def test_sparse_gradients_are_those_of_pinv_on_the_pattern(case):
    A = torch.from_numpy(SHELF[case].toarray())
    b = normal(len(A), dtype=A.dtype)
    of_A, of_b = gradients(by_pinv, A, b)
    for name, layout in zip(
        PRECONDITIONERS, ["sparse", "csr", "csc", "sparse", "csr", "sparse"], strict=True
    ):
        found = gradients(
            lambda A, b, name=name: nfnet.solve(A, b, preconditioner=name).x, as_layout(A, layout), b
        )
        assert found[0].layout == as_layout(A, layout).layout
        assert (found[0].to_dense() - of_A * (A != 0)).norm() < 1e-8 * of_A.norm()
        assert (found[1] - of_b).norm() < 1e-8 * of_b.norm()


@pytest.mark.parametrize("layout", ["coo", "csr"])
def test_a_large_sparse_backward_makes_nothing_dense(layout):
    n = 300_000  # A dense gradient would need 720 GB.
    rng = np.random.default_rng(0)
    columns = torch.from_numpy((np.arange(n)[:, None] + [0, 1, 7]).ravel() % n)
    values = torch.from_numpy((rng.uniform(size=(n, 3)) + [4, 0, 0]).ravel()).requires_grad_()

    def loss(values):
        if layout == "csr":
            A = torch.sparse_csr_tensor(torch.arange(n + 1) * 3, columns, values, (n, n))
        else:
            A = torch.sparse_coo_tensor(torch.stack([torch.arange(3 * n) // 3, columns]), values, (n, n))
        return nfnet.solve(A, normal(n)).x.square().sum()

    direction = 1e-6 * normal(3 * n)
    (gradient,) = torch.autograd.grad(loss(values), values)
    with torch.no_grad():
        torch.testing.assert_close(
            gradient @ direction, (loss(values + direction) - loss(values - direction)) / 2, rtol=1e-5, atol=0
        )


@pytest.mark.parametrize("layout", ["sparse", "csr"])
def test_a_sparse_leaf_gets_a_sparse_gradient(layout):
    dense = normal(5, 3).tril()
    A = as_layout(dense, layout).requires_grad_()
    nfnet.solve(A, normal(5)).x.backward(normal(3, seed=9))
    torch.testing.assert_close(A.grad.to_dense(), gradients(by_pinv, dense, normal(5))[0].tril())
