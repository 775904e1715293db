"""A sparse Cholesky factor gives the solution of least norm in a few steps if the rank is clear."""

import pytest
import scipy.sparse
from systems import by_svd, error, methods, normal, random_sparse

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
