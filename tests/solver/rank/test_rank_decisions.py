"""Singular values that the data resolve are kept, and a cut without a clear gap is reported."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch
from systems import LAYOUTS, PRECONDITIONERS, as_layout, by_svd, error, normal, random_sparse, with_rank

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")


@pytest.mark.parametrize("seed", range(4))
def test_a_factor_does_not_invert_the_rounding_of_single_precision_data(seed):
    A = random_sparse(200, 180, 3, seed) @ random_sparse(183, 180, 2, seed + 9).T
    b = A @ normal(183).numpy()
    assert error(nfnet.solve(A.astype(np.float32), b, preconditioner="factor").x, by_svd(A, b)) < 1e-4


def beam(n):
    return scipy.sparse.diags_array([1.0, -4, 6, -4, 1], offsets=range(-2, 3), shape=(n, n), dtype=np.float32)


@pytest.mark.parametrize(
    ("n", "assume"), [(100, None), (130, None), (400, "positive_definite"), (400, "full_rank")]
)
def test_an_ill_conditioned_single_precision_system_is_not_taken_for_singular(n, assume):
    for A in (beam(n), beam(n).toarray()):
        assert error(nfnet.solve(A, np.ones(n), assume=assume).x, by_svd(A, np.ones(n))) < 1e-5


def test_dropping_directions_without_a_gap_is_reported():
    for A in (beam(400), beam(400).toarray(), scipy.linalg.hilbert(20)):
        assert nfnet.solve(A, normal(A.shape[0]), on_failure="ignore").status is nfnet.Status.RANK_UNCLEAR


@pytest.mark.parametrize("name", PRECONDITIONERS)
def test_a_single_precision_operator_keeps_the_singular_values_that_its_data_resolve(name):
    A = with_rank(2000, 50, 50, torch.float32, condition=1e5)
    ones = torch.ones(50)
    solution = nfnet.solve(as_layout(A, "operator"), A @ ones, preconditioner=name, on_failure="ignore")
    assert solution.converged or name not in ("auto", "factor")
    assert not solution.converged or error(solution.x, ones) < 2e-3


@pytest.mark.parametrize("name", ["auto", "diagonal"])
def test_so_does_a_matrix_that_is_too_large_to_copy_into_double_precision(name):
    A = with_rank(450_000, 10, 10, torch.float32, condition=1e4)
    ones = torch.ones(10)
    assert error(nfnet.solve(A, A @ ones, preconditioner=name, max_memory=2**26).x, ones) < 2e-4


@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("smallest", [1e-6, 3e-7, 1e-9])
def test_a_singular_value_that_is_dropped_without_a_gap_is_reported_whatever_b(smallest, layout, name):
    A = with_rank(300, 40, 40, torch.float32, condition=1 / smallest)
    ones = torch.ones(40)
    solution = nfnet.solve(as_layout(A, layout), A @ ones, preconditioner=name, on_failure="ignore")
    if solution.converged and name != "none":  # which never looks at the rank
        assert error(solution.x, by_svd(A, A @ ones, 40)) < 1e-7 / smallest < 1


@pytest.mark.parametrize(("dtype", "terms"), [(torch.float32, 12), (torch.float32, 14), (torch.float64, 22)])
@pytest.mark.parametrize(("rows", "end"), [(100, 100), (200, 10)])
def test_a_polynomial_of_too_high_a_degree_fits_well_or_says_that_it_failed(dtype, terms, rows, end):
    t = torch.linspace(0, end, rows).double()
    A = torch.vander(t, terms).to(dtype)
    b = torch.sin(6 * t / end).to(dtype)
    solution = nfnet.solve(A, b, on_failure="ignore")
    assert (A.double() @ solution.x.double() - b).norm() <= (1e-4 if solution.converged else 1.001) * b.norm()
