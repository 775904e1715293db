"""A negative definite matrix is solved by the methods for its negation."""

import pytest
import torch
from systems import as_layout, by_svd, error, normal, sparse_shelf

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")
SHELF = sparse_shelf()


@pytest.mark.parametrize("case", ["positive definite", "semidefinite", "complex Hermitian"])
@pytest.mark.parametrize(("layout", "name"), [("sparse", "auto"), ("sparse", "sweep"), ("operator", "none")])
def test_a_negative_definite_matrix_is_negated_and_not_squared(case, layout, name):
    A = -torch.from_numpy(SHELF[case].toarray())
    b = normal(len(A), dtype=A.dtype).requires_grad_()
    solution = nfnet.solve(as_layout(A, layout), b, x0=normal(len(A), seed=1), preconditioner=name)
    solution.x.backward(cotangent := normal(len(A), dtype=A.dtype, seed=2))
    assert solution.route[0].method.startswith("negated") and "AᴴA" not in solution.route[0].method
    assert error(solution.x, by_svd(A, b.detach())) < 1e-9 and error(b.grad, by_svd(A, cotangent)) < 1e-9


@pytest.mark.parametrize("case", ["positive definite", "semidefinite"])
def test_the_gradient_in_a_negated_matrix_is_that_of_the_pseudo_inverse(case):
    A = (-torch.from_numpy(SHELF[case].toarray())).requires_grad_()
    b = normal(len(A))
    ours, theirs = (
        torch.autograd.grad(x.square().sum(), A)[0]
        for x in (nfnet.solve(A.to_sparse(), b).x, torch.linalg.pinv(A, rtol=1e-10) @ b)
    )
    assert error(ours, theirs * (A != 0).detach()) < 1e-8
