"""A solve stops once the true residual meets `tol`, or says early that it cannot."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import torch
from systems import PRECONDITIONERS, normal, sparse_shelf

import nfnet
from nfnet import Status

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")
SHELF = sparse_shelf()


@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize("case", ["square", "wide", "positive definite"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_converged_means_that_the_true_residual_is_within_tol(case, name, dtype):
    A = SHELF[case].astype(dtype)
    b = normal(A.shape[0]).numpy().astype(dtype)
    for tol in (1e-2, 1e-4, 1e-9, 1e-20):
        solution = nfnet.solve(A, b, tol=tol, preconditioner=name, on_failure="ignore")
        reached = np.linalg.norm(b - A @ solution.x.double().numpy()) / np.linalg.norm(b)
        reachable = tol > np.finfo(dtype).eps
        assert solution.status is (Status.CONVERGED if reachable else Status.TOLERANCE_UNREACHABLE)
        assert reached <= (tol if reachable else 1e3 * np.finfo(dtype).eps)


def test_an_unreachable_tolerance_stops_early_with_one_warning(solve_each_way):
    A = torch.from_numpy(scipy.linalg.hilbert(10)).float()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = solve_each_way(A, A.sum(1), tol=1e-12, max_iter=100_000)
    assert [(w.category, w.filename) for w in caught] == [(nfnet.ConvergenceWarning, __file__)]
    assert not solution.converged and solution.iterations < 1000
    assert (A.double() @ solution.x.double() - A.sum(1)).norm() < 1e-4
