"""Polak-Ribière steps do no harm, whether they are cut short or have only rounding left to work on."""

import numpy as np
import pytest
import torch
from systems import LAYOUTS, as_layout, by_svd, error, normal, random_sparse, with_rank

import nfnet
from nfnet import Status

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")


@pytest.mark.parametrize("name", ["none", "diagonal", "sweep"])
@pytest.mark.parametrize("hermitian", [False, True])
def test_steps_on_rounding_noise_do_not_wander_along_the_null_space(name, hermitian):
    for seed in range(25):  # of rank 1, so that the first step leaves nothing but rounding
        A = with_rank(24, 24, 1, seed=seed) * 10 ** normal(24, seed=seed).tanh()
        A = A.T @ A if hermitian else A
        b = A @ normal(24, seed=seed + 1) + 1e-6 * normal(24, seed=seed + 2)
        assert error(nfnet.solve(A, b, preconditioner=name).x, by_svd(A, b, 1)) < 1e-11


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", ["none", "diagonal", "sweep"])
@pytest.mark.parametrize("damp", [0.0, 1e-6])
@pytest.mark.parametrize("shape", ["wide", "symmetric"])
def test_a_solve_that_is_cut_short_is_never_further_from_b_than_its_start(shape, damp, name, layout):
    A = with_rank(100, 150, 100, condition=1e8 if shape == "wide" else 1e4)
    A = A if shape == "wide" else A @ A.T
    b = A @ normal(A.shape[1]) + 0.1 * normal(100, seed=4)
    options = {"preconditioner": name, "max_iter": 20}
    solution = nfnet.solve(as_layout(A, layout), b, damp, on_failure="ignore", **options)
    assert solution.status is Status.MAX_ITER and solution.iterations == 20
    assert (b - A @ solution.x).norm() == pytest.approx(float(solution.residual_norm), rel=1e-6)
    assert solution.residual_norm < 0.95 * b.norm()


def test_a_b_that_is_orthogonal_to_the_columns_can_be_differentiated():
    A = torch.ones(2, 1, dtype=torch.float64, requires_grad=True)
    b = torch.tensor([1.0, -1.0], dtype=torch.float64, requires_grad=True)
    nfnet.solve(A, b, preconditioner="none").x.sum().backward()
    torch.testing.assert_close((b.grad.tolist(), A.grad.tolist()), ([0.5, 0.5], [[0.5], [-0.5]]))


def test_steps_take_a_noisy_single_precision_fit_as_far_as_a_factor_would():
    A = random_sparse(400, 150).astype(np.float32)
    b = normal(400, dtype=torch.float32)
    assert error(nfnet.solve(A, b, preconditioner="sweep").x, by_svd(A, b)) < 1e-7
