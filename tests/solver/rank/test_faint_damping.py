"""Faint damping of a singular matrix gives the damped solution, with no rounding in the null space."""

import numpy as np
import pytest
import scipy.sparse
from systems import PRECONDITIONERS, by_svd, error, normal, sparse_shelf

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")
SHELF = sparse_shelf()


@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize(
    "case", ["small tall", "small wide", "gradient", "divergence", "repeated columns", "repeated rows"]
)
def test_faint_damping_does_not_let_rounding_into_the_null_space(case, name):
    small = (4 * normal(6, 2)).round() @ (4 * normal(2, 4, seed=1)).round()
    A = SHELF.get(case, small if case == "small tall" else small.T)
    b = normal(A.shape[0], seed=2)
    for damp in (1e-3, 1e-5, 1e-8, 1e-12, 1e-20):
        assert error(nfnet.solve(A, b, damp, preconditioner=name).x, by_svd(A, b, damp=damp)) < 1e-6


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_faint_damping_regularizes_a_matrix_with_no_clear_rank(layout):
    A = np.exp(-(np.subtract.outer(np.arange(160), np.arange(150)) ** 2) / 50)
    b = A @ np.sin(np.arange(150) / 9) + 1e-7 * normal(160).numpy()
    A = A * (A > 1e-30)
    assert error(nfnet.solve(layout(A), b, 1e-5).x, by_svd(A, b, 150, 1e-5)) < 1e-7


@pytest.mark.parametrize("name", ["diagonal", "sweep", "factor"])
def test_faint_damping_of_a_singular_matrix_with_uneven_columns(name):
    A = SHELF["gradient"] * 10 ** normal(169).tanh().numpy() * np.where(np.arange(169) == 7, 1e4, 1)
    b = normal(A.shape[0])
    assert error(nfnet.solve(A, b, 0.05, preconditioner=name).x, by_svd(A, b, damp=0.05)) < 1e-8
