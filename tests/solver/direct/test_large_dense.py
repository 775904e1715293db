"""Large dense systems are factored and refined to the accuracy of a QR factorization."""

import pytest
import torch
from systems import error, normal, with_rank

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")


@pytest.mark.parametrize(("condition", "damp"), [(10, 0.0), (10, 0.3), (3e3, 0.0), (1e5, 0.0)])
def test_a_large_dense_system_and_its_gradient_match_the_qr(condition, damp):
    A = normal(66_000, 128) @ with_rank(128, 128, 128, condition=condition) / 256
    b = (A @ normal(128) + 1e-6 * normal(66_000, seed=1)).requires_grad_()
    stacked = torch.cat([A, damp * torch.eye(128, dtype=A.dtype)])
    x = nfnet.solve(A, b, damp).x
    Q, R = torch.linalg.qr(stacked)
    expected = torch.linalg.solve(R, Q[: len(A)].T @ b)
    assert error(x, expected.detach()) < 1e-13 * condition
    assert error(*(torch.autograd.grad(v.sum(), b)[0] for v in (x, expected))) < 1e-13 * condition


def test_a_large_ill_conditioned_system_is_refined_while_its_residual_falls():
    A = with_rank(12_000, 100, 100, condition=1e9)
    x = normal(100)
    assert error(nfnet.solve(A, A @ x).x, x) < 2e-8


def test_many_columns_on_a_large_matrix_take_one_step():
    A = normal(66_000, 128)
    b = normal(66_000, 64, seed=1)
    solution = nfnet.solve(A, b, damp=1.0)
    expected = torch.linalg.solve(A.T @ A + torch.eye(128), A.T @ b)
    assert error(solution.x, expected) < 1e-13 and solution.route[0].steps == 1
