"""A user's function can be the preconditioner."""

import pytest
import torch
from systems import by_svd, error, normal, sparse_shelf

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")
SHELF = sparse_shelf()


@pytest.mark.parametrize("case", ["tall", "wide", "gradient", "positive definite"])
def test_a_users_preconditioner_is_obeyed(case):
    A = SHELF[case]
    b = normal(SHELF[case].shape[0])
    dense = torch.from_numpy(A.toarray())
    if case == "positive definite":
        N = dense
    elif case == "wide":
        N = dense @ dense.T
    else:
        N = dense.T @ dense
    inverse = torch.linalg.inv(N + 1e-3 * N.diag().diag())
    solution = nfnet.solve(A, b, preconditioner=lambda g: inverse @ g)
    assert solution.preconditioner == "custom" and solution.iterations < 30
    assert error(solution.x, by_svd(A, b)) < 1e-11
