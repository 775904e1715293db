"""SuiteSparse matrices get the SVD's solutions, and NIST's regressions get their certified values."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import scipy.sparse.linalg
from systems import (
    by_svd,
    error,
    nist_regression,
)

import nfnet


def matrices(data):
    for path in sorted((data / "matrices").glob("*.mtx.gz")):
        A = scipy.sparse.csr_array(scipy.io.mmread(path))
        yield path.name.removesuffix(".mtx.gz"), A, np.sin((np.arange(A.shape[0]) + 1.0) ** 2)


def test_every_public_matrix_is_solved_or_says_that_it_is_not(data):
    references = np.load(data / "references.npz")
    checked = 0
    for name, A, b in matrices(data):
        solution = nfnet.solve(A, b, on_failure="ignore")
        x = solution.x.numpy()
        if f"{name}.x" in references:
            expected = references[f"{name}.x"]
            checked += 1
            bound = max(1e-7, 2e-13 * references[f"{name}.cond"])
            assert solution.converged, name
            assert np.linalg.norm(x - expected) <= bound * np.linalg.norm(expected), name
        elif solution.converged:
            r = b - A @ x
            size = scipy.sparse.linalg.norm(A)
            consistent = np.linalg.norm(r) / (size * np.linalg.norm(x) + np.linalg.norm(b))
            assert min(consistent, np.linalg.norm(A.T @ r) / (size * np.linalg.norm(r))) < 1e-13, name
    assert checked == len(references.files) // 3


@pytest.mark.parametrize("preconditioner", ["none", "diagonal", "sweep", "factor"])
@pytest.mark.parametrize("name", ["illc1033", "well1850"])
def test_published_right_hand_sides(data, name, preconditioner):
    A, b = (scipy.io.mmread(data / "matrices" / f"{name}.{suffix}") for suffix in ("mtx.gz", "rhs.mtx"))
    solution = nfnet.solve(A, b, preconditioner=preconditioner)
    assert solution.converged and error(solution.x, by_svd(A, b)) < 1e-9


DIGITS = {"Filip": 7, "Longley": 11, "NoInt1": 14, "NoInt2": 14, "Norris": 11, "Pontius": 11} | {
    f"Wampler{k}": 11 for k in range(1, 6)
}


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("name", DIGITS)
def test_certified_regressions(data, name, layout):
    A, y, expected, _ = nist_regression(data, name)
    solution = nfnet.solve(layout(A), y)
    assert solution.converged
    assert np.abs(solution.x.numpy() / expected - 1).max() <= 10.0 ** -DIGITS[name]


def test_steps_on_a_singular_matrix_notice_slow_growth_soon(data):
    A = scipy.io.mmread(data / "matrices/lp_dfl001.mtx.gz")
    solution = nfnet.solve(A, np.sin((np.arange(A.shape[0]) + 1.0) ** 2))
    assert solution.converged and solution.iterations < 350
