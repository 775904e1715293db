"""The status of each right-hand side says why its solve stopped."""

import pytest
import torch
from systems import normal, sparse_shelf, tensor

import nfnet
from nfnet import Status

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")
SHELF = sparse_shelf()


def test_each_column_has_its_own_status():
    A = torch.arange(1.0, 9.0, dtype=torch.float64).diag()
    b = torch.ones(8, 2, dtype=torch.float64).tril(0)
    b[1:, 0] = 0
    with pytest.warns(nfnet.ConvergenceWarning, match="1 of 2 .*raise max_iter"):
        solution = nfnet.solve(A, b, preconditioner="none", max_iter=3)
    assert solution.status.tolist() == [Status.CONVERGED, Status.MAX_ITER]
    assert solution.iterations.tolist() == [1, 3]
    with pytest.raises(nfnet.ConvergenceError) as caught:
        nfnet.solve(A, b, preconditioner="none", max_iter=3, on_failure="raise")
    torch.testing.assert_close(caught.value.solution.x, solution.x)


def test_a_false_assumption_is_reported():
    solution = nfnet.solve(
        SHELF["indefinite"],
        normal(169),
        assume="positive_definite",
        preconditioner="diagonal",
        on_failure="ignore",
    )
    assert solution.status is Status.NOT_POSITIVE_DEFINITE and "drop assume" in solution.status.message


def test_a_solution_beyond_the_dtype_is_reported():
    assert nfnet.solve(tensor([[1e-200]]), tensor([1e200]), on_failure="ignore").status is Status.OVERFLOW
