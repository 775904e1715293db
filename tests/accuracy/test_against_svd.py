"""The solution is the SVD's x = A⁺b for every shape, rank, scaling, layout, dtype and preconditioner."""

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import PRECONDITIONERS, as_layout, by_svd, error, normal, sparse_shelf, with_rank

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")
DTYPES = [torch.float64, torch.float32, torch.complex128, torch.complex64]
SHELF = sparse_shelf()


@settings(max_examples=400)
@given(
    m=st.integers(1, 14),
    n=st.integers(1, 14),
    missing=st.integers(0, 4),
    spread=st.sampled_from([0, 1, 4]),
    layout=st.sampled_from(["dense", "sparse", "csr", "csc", "scipy", "numpy", "operator"]),
    dtype=st.sampled_from(DTYPES),
    name=st.sampled_from(PRECONDITIONERS),
    damp=st.sampled_from([0.0, 0.0, 0.3]),
    weighted=st.booleans(),
    hermitian=st.booleans(),
    seed=st.integers(0, 10**6),
)
def test_small_systems_match_the_svd(
    m, n, missing, spread, layout, dtype, name, damp, weighted, hermitian, seed
):
    eps = torch.finfo(dtype).eps
    rank = max(1, min(m, n) - missing)
    A = with_rank(m, n, rank, torch.promote_types(dtype, torch.float64), seed, condition=3)
    # Powers of two scale exactly, and so keep the rank.
    rows, columns = (
        2 ** (spread * normal(k, seed=seed + k).tanh() * (1 if eps < 1e-10 else 0.3)).round() for k in (m, n)
    )
    A = (rows[:, None] * (A @ A.mH) * rows if hermitian and m == n else rows[:, None] * A * columns).to(dtype)
    b = normal(m, 2, dtype=dtype, seed=seed + 2)
    weights = 0.5 + normal(m, seed=seed).abs() if weighted else None
    solution = nfnet.solve(as_layout(A, layout), b, damp, weights, preconditioner=name)
    values = torch.linalg.svdvals(A)
    expected = by_svd(A, b, rank, damp, weights)
    smallest = np.hypot(float(values[-1]), damp) if damp else values[rank - 1]  # of A stacked on damp · I
    assert solution.converged.all() and solution.x.dtype == dtype
    # First-order perturbation theory, for a backward error of 100 eps.
    bound = 100 * eps * np.hypot(float(values[0]), damp) / smallest * (expected.norm() + b.norm() / smallest)
    assert (solution.x - expected).norm() <= bound


@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize("case", SHELF)
def test_sparse_systems_match_the_svd(case, name):
    A = SHELF[case]
    b = normal(A.shape[0], 3, dtype=torch.from_numpy(A.tocsr().data).dtype)
    b[:, 1] = (
        torch.from_numpy(A @ np.ones(A.shape[1]))
        + 1e-9 * b[:, 1]
        + torch.from_numpy(A @ np.arange(A.shape[1]))
    )
    solution = nfnet.solve(A, b, preconditioner=name)
    expected = by_svd(A, b)
    assert name in ("auto", solution.preconditioner)
    assert max(error(*pair) for pair in zip(solution.x.T, expected.T, strict=True)) < 1e-9
    residual = np.linalg.norm(b.numpy() - A @ solution.x.numpy(), axis=0)
    np.testing.assert_allclose(solution.residual_norm, residual, atol=1e-12 * b.norm())


@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize("case", ["tall", "divergence", "semidefinite", "repeated columns", "complex wide"])
def test_sparse_systems_in_single_precision_with_and_without_damping(case, name):
    A = scipy.sparse.csr_array(SHELF[case])
    single = A.astype(np.complex64 if A.dtype.kind == "c" else np.float32)
    b = normal(A.shape[0])
    for damp in (0.0, 0.5):
        assert error(nfnet.solve(single, b, damp, preconditioner=name).x, by_svd(A, b, damp=damp)) < 1e-4


@pytest.mark.parametrize("shape", [(60, 30), (30, 30), (30, 60)])
@pytest.mark.parametrize("condition", [1e4, 1e8, 1e12])
def test_ill_conditioned_dense_systems_get_a_direct_methods_accuracy(shape, condition):
    A = with_rank(*shape, 30, condition=condition)
    x = by_svd(A, A @ normal(shape[1]), 30)
    assert error(nfnet.solve(A, A @ x).x, x) < 1e-15 * condition


@pytest.mark.parametrize("shape", [(34, 11), (7, 7)])
def test_an_inconsistent_system_near_the_limit_of_precision_converges(shape):
    A = with_rank(*shape, 6, condition=1e10)
    b = normal(shape[0], seed=7)
    assert error(nfnet.solve(A, b).x, by_svd(A, b, 6)) < 1e-4
