"""A solve that says it has converged is right, whatever the units of its equations."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
import uneven
from systems import LAYOUTS, PRECONDITIONERS, as_layout, by_svd, differences, error, normal

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")


@pytest.mark.parametrize("first", range(0, 240, 20))
def test_converged_implies_right_and_auto_converges_where_lapack_would(first):
    statuses = [uneven.check(seed)[2] for seed in range(first, first + 20)]
    assert statuses.count("CONVERGED") > 12


@pytest.mark.parametrize("seed", [464, 1502])
def test_a_consistent_dense_system_whose_light_rows_fix_x_keeps_all_its_digits(seed):
    assert uneven.check(seed) == ("auto", True, "CONVERGED")


@pytest.mark.parametrize(("dtype", "prior"), [(np.float32, 1e-4), (np.float32, 1e-6), (float, 1e-5)])
@pytest.mark.parametrize("side", [30, 120])
def test_a_weak_prior_alone_fixes_the_level_of_noisy_differences(side, dtype, prior):
    G = differences(side)
    A = scipy.sparse.vstack([G, prior * scipy.sparse.eye_array(1, side * side)]).astype(dtype)
    noisy = (G @ normal(side * side).numpy() + 0.01 * normal(G.shape[0], seed=1).numpy()).astype(dtype)
    solution = nfnet.solve(A, np.r_[noisy, 5 * prior].astype(dtype))
    rest = scipy.sparse.linalg.spsolve((G.T @ G).tocsc()[1:, 1:], (G.T @ noisy)[1:])
    assert abs(solution.x.numpy() - 5 - np.r_[0, rest]).max() < (1e-3 if dtype is np.float32 else 1e-5)
    assert not any("dense" in stage.method for stage in solution.route)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", PRECONDITIONERS)
def test_what_an_empty_row_asks_for_does_not_outweigh_the_others(name, layout):
    A = normal(9, 4)
    b = normal(9, seed=1)
    A[0] = 0
    b[0] = 1e20
    solution = nfnet.solve(as_layout(A, layout), b, preconditioner=name)
    assert error(solution.x, by_svd(A[1:], b[1:])) < 1e-12 and solution.residual_norm == 1e20


@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_light_rows_that_do_not_matter_cause_no_failure(name, dtype):
    A = normal(300, 40, dtype=dtype)
    b = normal(300, seed=1, dtype=dtype)
    weights = torch.where(torch.arange(300) < 200, 1.0, 10 ** -torch.linspace(0, 30, 300))
    for layout in LAYOUTS:
        x = nfnet.solve(as_layout(A, layout), b, weights=weights, preconditioner=name).x
        assert error(x, by_svd(A, b, weights=weights)) < 100 * torch.finfo(dtype).eps
