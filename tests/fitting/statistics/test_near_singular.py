"""Statistics where a factor is at the limit of its precision, against pinv in double precision."""

import numpy as np
import pytest
import scipy.sparse
import torch
from systems import normal, random_sparse, tensor
from torch.testing import assert_close

import nfnet
from nfnet.fitting.statistics import factors

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::nfnet.ConvergenceWarning")


def statistics(A, **options):
    return nfnet.solve(
        A, normal(A.shape[0], seed=9).numpy().astype(A.dtype), statistics=True, **options
    ).statistics


def unit_errors(A):
    return torch.from_numpy(np.linalg.norm(np.linalg.pinv(A, rtol=1e-12), axis=1))


def with_near_copy(distance):
    """Twenty columns nearly repeat their neighbours."""
    A = random_sparse(400, 60).toarray()
    A[:, 1:41:2] = A[:, 2:42:2] * (1 + distance * normal(400, 20).numpy())
    return A


@pytest.mark.parametrize("distance", [4.5e-5, 3e-6])
def test_a_singular_value_near_the_shift_gets_a_dense_factor_or_a_warning(distance, monkeypatch):
    monkeypatch.setattr(factors, "_SURELY_DENSE", 0)
    A = with_near_copy(distance)
    found = statistics(scipy.sparse.csr_array(A))
    assert_close(found.standard_errors / found.noise, unit_errors(A), rtol=1e-6, atol=0)
    monkeypatch.setattr(factors, "MOST_FORMED", 0)
    with pytest.warns(UserWarning, match="no clear rank"):
        _ = statistics(scipy.sparse.csr_array(A)).standard_errors


def test_a_covariance_is_free_of_the_shift(monkeypatch):
    monkeypatch.setattr(factors, "MOST_FORMED", 0)
    A = with_near_copy(1e-3)
    A[:, 50] = A[:, 51]
    found = statistics(scipy.sparse.csr_array(A))
    assert_close(found.covariance([1])[0, 0].sqrt() / found.noise, unit_errors(A)[1], rtol=1e-7, atol=0)


def test_a_null_vector_frees_its_unknowns_however_ill_conditioned_the_rest_is():
    A = normal(30, 6)
    A[:, 1] = A[:, 2] + A[:, 3]
    A[:, 4] = A[:, 0] + 1e-13 * normal(30, seed=1)
    assert not statistics(A.numpy()).determined[1:4].any()


@pytest.mark.parametrize(("size", "dtype", "rtol"), [(1e11, np.float64, 1e-10), (3e7, np.float32, 1e-4)])
def test_a_heavy_row_costs_no_digits(size, dtype, rtol):
    A = normal(30, 4)
    A[-1] = size * tensor([0, 1, 1, 1])
    along = torch.linalg.svd(A[-1:]).Vh[1:].T
    errors = (along @ torch.linalg.pinv(A[:-1] @ along)).norm(dim=1)
    found = statistics(A.numpy().astype(dtype))
    assert_close((found.standard_errors / found.noise).double(), errors, rtol=rtol, atol=0)
