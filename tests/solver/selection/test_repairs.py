"""The repairs for uneven rows are made where they help, and only there."""

import numpy as np
import pytest
import scipy.sparse
import torch
from systems import by_svd, error, methods, normal

import nfnet
from nfnet import Status

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")


def test_a_nearly_empty_row_may_ask_for_an_ordinary_value():
    A = normal(20, 4)
    A[0] *= 1e-170
    b = normal(20, seed=1)
    assert error(nfnet.solve(A, b, preconditioner="diagonal").x, by_svd(A[1:], b[1:])) < 1e-12


def test_a_few_steps_on_a_tall_system_are_not_spent_on_equilibrated_rows():
    A = normal(40, 8)
    A[0] *= 1e6
    b = normal(40, seed=1)
    solution = nfnet.solve(A, b, preconditioner="none", max_iter=8, on_failure="ignore")
    assert methods(solution) == ["Polak-Ribière on AᴴA"]


def test_a_false_assumption_is_reported_and_not_repaired():
    A = torch.diag(torch.tensor([1e3, 1.0, 1.0], dtype=torch.float64))
    A[1, 2] = 2
    A[2, 1] = 2
    options = {"preconditioner": "none", "assume": "positive_definite", "on_failure": "ignore"}
    assert nfnet.solve(A, [0.0, 1.0, -1.0], **options).status is Status.NOT_POSITIVE_DEFINITE


@pytest.mark.parametrize("constraint", [[1.0, 0.0, 0.0], [1.0, -1.0, -1.0]])
def test_a_heavy_row_with_a_zero_b_may_leave_a_residual_that_rivals_b(constraint):
    x = normal(8)
    x[2] = 1e-9
    x[0] = -constraint[1] * x[1] - constraint[2] * x[2]
    A = normal(8, 8, seed=1) + 4 * torch.eye(8)
    A[0] = 1e20 * torch.tensor(constraint + [0.0] * 5, dtype=torch.float64)
    b = A @ x
    b[0] = 0
    assert error(nfnet.solve(A, b, preconditioner="none").x, x) < 1e-12


@pytest.mark.parametrize("batch", [(), (2,)])
def test_the_rounding_of_a_heavy_row_does_not_reach_the_gradient(batch):
    """Without a residual, the gradient in A is -b̄ xᴴ."""
    A = torch.cat([normal(9, 4), 1e5 * torch.eye(4, dtype=torch.float64)[:1] / 3])
    A = A.expand(*batch, 10, 4).clone().requires_grad_()
    x = normal(4, seed=1)
    b = (A @ x).detach().requires_grad_()
    nfnet.solve(A, b).x.sum().backward()
    assert error(A.grad, -b.grad[..., None] * x) < 1e-14


def test_a_singular_wide_matrix_is_equilibrated_before_its_factor_is_tried():
    random = np.random.default_rng(0)
    band = scipy.sparse.diags([1.0, 4.0, 1.0], [0, 1, 2], shape=(200, 250)).tocsr()
    even = scipy.sparse.vstack([band, band[:6] + 2 * band[10:16]])
    sizes = 10 ** random.uniform(-3, 3, 206)
    b = even @ random.standard_normal(250)
    solution = nfnet.solve(scipy.sparse.diags(sizes) @ even, sizes * b)
    assert methods(solution) == ["equilibrated rows: sparse Cholesky on the range"]
    assert error(solution.x, by_svd(torch.from_numpy(even.toarray()), torch.from_numpy(b))) < 1e-12
