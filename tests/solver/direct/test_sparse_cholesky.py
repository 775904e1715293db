"""A sparse Cholesky factor gives the solution of least norm in a few steps if the rank is clear."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from systems import by_svd, differences, error, methods, normal, random_sparse

import nfnet


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("noise", [0.0, 1e-6, 1.0])
@pytest.mark.parametrize("offset", [0.0, 30.0], ids=["sparse", "correlated"])
def test_a_clear_rank_takes_a_few_steps_and_keeps_the_least_norm(wide, noise, offset):
    A = (random_sparse(300, 130).toarray() + offset / 130) @ random_sparse(180, 130, 1, seed=1).T
    A = scipy.sparse.csr_array(A + offset / 130 * A[:, :1])
    A = A.T if wide else A
    b = A @ normal(A.shape[1]).numpy() + noise * normal(A.shape[0], seed=1).numpy()
    solution = nfnet.solve(A, b, preconditioner="factor")
    assert (solution.preconditioner, bool(solution.converged)) == ("factor", True)
    assert solution.iterations <= 8 and methods(solution) == ["sparse Cholesky on the range"]
    assert error(solution.x, by_svd(A, b, 130)) < (1e-12 if offset else 2e-13)


def test_faint_damping_does_not_make_a_singular_factor_look_exact():
    T = random_sparse(300, 100)
    A = scipy.sparse.hstack([T, 3 * T[:, :20]])
    b = normal(300)
    assert error(nfnet.solve(A, b, 9e-5).x, by_svd(A, b, damp=9e-5)) < 1e-11


def test_a_dense_row_may_be_all_that_fixes_the_constant():
    A = scipy.sparse.vstack([differences(40), np.ones((1, 1600))])
    x = normal(1600)
    solution = nfnet.solve(A, A @ x.numpy(), preconditioner="factor")
    assert error(solution.x, x) < 1e-12 and methods(solution) == ["sparse Cholesky of AᴴA"]


def test_the_range_factor_does_not_invert_the_rounding_of_single_precision_data():
    left, _, right = torch.linalg.svd(normal(200, 100), full_matrices=False)
    values = torch.ones(100, dtype=torch.float64)
    values[-1] = 3e-7
    A = ((left * values) @ right).float()
    b = normal(200, dtype=torch.float32, seed=1)
    solution = nfnet.solve(A.to_sparse(), b, preconditioner="factor", on_failure="ignore")
    assert methods(solution)[0] == "sparse Cholesky on the range"
    assert error(solution.x, by_svd(A, b, rank=99)) < 1e-6


def test_the_range_factor_reaches_rounding_level_in_three_steps(data):
    A = scipy.io.mmread(data / "matrices/abb313.mtx.gz")
    b = np.sin((np.arange(A.shape[0]) + 1.0) ** 2)
    solution = nfnet.solve(A, b)
    assert solution.iterations <= 3 and error(solution.x, by_svd(A, b)) < 4e-14
