"""The members of a batch may each need a method of their own, and an empty system needs none."""

import pytest
import torch
from systems import PRECONDITIONERS, by_svd, error, normal, with_rank

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")


@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize("shape", [(6, 6), (8, 5), (5, 8)])
def test_members_of_a_batch_may_differ_in_rank_and_scale(shape, name):
    A = torch.stack(
        [with_rank(*shape, rank, seed=rank) * 1e30 ** (rank - 2) for rank in range(min(shape) + 1)]
    )
    b = normal(*A.shape[:2])
    x = nfnet.solve(A, b, preconditioner=name).x
    assert not x[0].any() and max(error(x[k], by_svd(A[k], b[k])) for k in range(1, len(A))) < 1e-11


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (0, 0)])
def test_a_matrix_without_rows_or_columns_gives_zeros(solve_each_way, shape):
    solution = solve_each_way(normal(*shape), normal(shape[0]))
    assert solution.converged
    assert solution.x.tolist() == [0] * shape[1]
