"""`statistics=True` with options that would stop a solve short of the least-squares solution."""

from dataclasses import replace

import pytest
import torch
from systems import LAYOUTS, as_layout, by_svd, normal, random_sparse
from torch.testing import assert_close

import nfnet

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::nfnet.ConvergenceWarning")

A = torch.from_numpy(random_sparse(300, 100).toarray())
B = A @ normal(100) + 1e-4 * normal(300, seed=1)
X = by_svd(A, B)
NOISE = (B - A @ X).norm() / 200**0.5
ERRORS = NOISE * torch.linalg.pinv(A).norm(dim=1)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("preconditioner", ["auto", "none", "diagonal"])
@pytest.mark.parametrize("more", [{}, {"max_iter": 1000}, {"x0": X + 1e-3}])
def test_a_loose_tolerance_gives_the_least_squares_fit(layout, preconditioner, more):
    solution = nfnet.solve(
        as_layout(A, layout), B, tol=1e-2, preconditioner=preconditioner, statistics=True, **more
    )
    assert solution.converged
    assert_close(solution.x, X, rtol=0, atol=1e-9)
    assert_close(solution.statistics.standard_errors, ERRORS, rtol=1e-7, atol=0)


def test_a_prepared_system_and_the_layer_go_on_too():
    options = {"tol": 1e-2, "preconditioner": "none", "statistics": True}
    for solution in (nfnet.prepare(A, **options).solve(B), nfnet.NeuroFuzzySolver(**options).solve(A, B)):
        assert_close(solution.statistics.noise, NOISE, rtol=1e-7, atol=0)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("tol", [None, 1e-2])
def test_a_step_limit_keeps_x_and_the_status_and_warns_of_the_distance(layout, tol):
    options = {"tol": tol, "max_iter": 12, "preconditioner": "none", "on_failure": "ignore"}
    plain = nfnet.solve(as_layout(A, layout), B, **options)
    solution = nfnet.solve(as_layout(A, layout), B, statistics=True, **options)
    assert solution.converged == plain.converged == (tol is not None)
    assert_close(solution.x, plain.x)
    assert_close(solution.statistics.noise, NOISE, rtol=1e-7, atol=0)
    with pytest.warns(UserWarning, match="standard errors from the least-squares solution") as caught:
        assert_close(solution.statistics.standard_errors, ERRORS, rtol=1e-7, atol=0)
    assert caught[0].filename == __file__


def test_an_unfinished_x_within_its_error_bars_needs_no_warning():
    options = {"tol": 1e-2, "max_iter": 1, "preconditioner": "none"}
    solution = nfnet.solve(A, B, x0=X + 1e-8, statistics=True, **options)
    assert_close(solution.statistics.standard_errors, ERRORS, rtol=1e-7, atol=0)


@pytest.mark.parametrize(
    "options",
    [{"damp": 0.01}, {"regularizer": 0.01 * normal(100)}, {"weights": normal(300).exp()}, {"robust": True}],
)
def test_other_options_get_the_noise_of_their_own_finished_fit(options):
    b = torch.stack([B, 2 * B], 1)
    finished = nfnet.solve(A, b, statistics=True, **options).statistics
    stopped = nfnet.solve(
        A, b, max_iter=3, preconditioner="none", on_failure="ignore", statistics=True, **options
    ).statistics
    assert_close(stopped.noise, finished.noise, rtol=1e-7, atol=0)


@pytest.mark.parametrize(("tol", "subject"), [(None, "the solve"), (0.5, "the solve for the noise")])
def test_a_fit_that_cannot_be_finished_warns_once(tol, subject, monkeypatch):
    monkeypatch.setattr(
        "nfnet.fitting.statistics.solve.without_limits", lambda options: replace(options, tol=None)
    )
    with pytest.warns(nfnet.ConvergenceWarning, match=f"^{subject} did") as caught:
        nfnet.solve(A, B, tol=tol, max_iter=4, preconditioner="none", statistics=True)
    assert len(caught) == 1
