"""A solve stops once the true residual meets `tol`, or says early that it cannot."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch
from systems import PRECONDITIONERS, by_svd, error, normal, sparse_shelf, with_rank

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
    caller = solve_each_way.__code__.co_filename  # The warning points at the code that calls nfnet.
    assert [(w.category, w.filename) for w in caught] == [(nfnet.ConvergenceWarning, caller)]
    assert not solution.converged and solution.iterations < 1000
    assert (A.double() @ solution.x.double() - A.sum(1)).norm() < 1e-4


def dirichlet(side):
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(line, line, format="csr")


@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize("kind", ["negated", "convection", "tall"])
def test_a_loose_tolerance_does_not_take_slow_progress_for_an_unreachable_b(kind, name):
    L = dirichlet(200 if name in ("auto", "factor") else 60)
    drift = scipy.sparse.diags_array([-0.02, 0.02], offsets=[-1, 1], shape=L.shape)
    A = {"negated": -L, "convection": L + drift, "tall": scipy.sparse.vstack([L, -L])}[kind]
    b = np.r_[np.ones(L.shape[0]), -np.ones(A.shape[0] - L.shape[0])]
    x = nfnet.solve(A, b, tol=1e-2, preconditioner=name).x.numpy()
    assert np.linalg.norm(b - A @ x) <= 1e-2 * np.linalg.norm(b)


@pytest.mark.parametrize("damp", [0.0, 0.3])
def test_a_loose_tolerance_still_saves_steps_on_an_unreachable_b(damp):
    A = with_rank(300, 100, 100)
    b = normal(300, seed=5)
    loose, tight = (nfnet.solve(A, b, damp, tol=tol, preconditioner="none") for tol in (1e-2, None))
    assert loose.iterations < 0.9 * tight.iterations and error(loose.x, by_svd(A, b, damp=damp)) < 1e-2


@pytest.mark.parametrize("tol", [0, 0.0, 1e-300])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("heavy", [1.0, 3e4])
def test_a_tolerance_of_zero_passes_no_wrong_x_where_b_is_out_of_reach(solve_each_way, tol, dtype, heavy):
    A = torch.tensor([[2.0, 2.0], [heavy, heavy], [1.0, 1.0]], dtype=dtype)
    b = torch.tensor([2.0, 3.0, 0.0], dtype=dtype)
    solution = solve_each_way(A, b, tol=tol, on_failure="ignore")
    if solution.status in (Status.CONVERGED, Status.TOLERANCE_UNREACHABLE):
        assert error(solution.x, by_svd(A, b)) < 1e3 * torch.finfo(dtype).eps
    else:
        assert solution.status is Status.ROWS_TOO_UNEVEN and heavy > 1
