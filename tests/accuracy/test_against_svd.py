"""x = A⁺b across shape, rank, scaling, layout, dtype and preconditioner, against the SVD."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import PRECONDITIONERS, as_layout, by_svd, error, normal, random_sparse, sparse_shelf, with_rank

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
    eps, rank = torch.finfo(dtype).eps, max(1, min(m, n) - missing)
    A = with_rank(m, n, rank, torch.promote_types(dtype, torch.float64), seed, condition=3)
    # Powers of two scale exactly, and so keep the rank.
    rows, columns = (
        2 ** (spread * normal(k, seed=seed + k).tanh() * (1 if eps < 1e-10 else 0.3)).round() for k in (m, n)
    )
    A = (rows[:, None] * (A @ A.mH) * rows if hermitian and m == n else rows[:, None] * A * columns).to(dtype)
    b, weights = (
        normal(m, 2, dtype=dtype, seed=seed + 2),
        0.5 + normal(m, seed=seed).abs() if weighted else None,
    )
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
    solution, expected = nfnet.solve(A, b, preconditioner=name), by_svd(A, b)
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


@pytest.mark.parametrize("name", ["auto", "diagonal", "sweep", "factor"])
@pytest.mark.parametrize("case", ["tall", "wide"])
def test_rank_is_judged_after_scaling(case, name):
    A, b = SHELF[case], normal(SHELF[case].shape[0])
    units = 10.0 ** np.random.default_rng(1).integers(-12, 12, size=150)
    for layout in (scipy.sparse.csr_array, lambda A: A.toarray()):
        if case == "tall":
            x = nfnet.solve(layout(A * units), b, preconditioner=name).x * torch.from_numpy(units)
        else:
            x = nfnet.solve(layout(A * units[:, None]), b * torch.from_numpy(units), preconditioner=name).x
        assert error(x, by_svd(A, b)) < 1e-12


@pytest.mark.parametrize("shape", [(60, 30), (30, 30), (30, 60)])
@pytest.mark.parametrize("condition", [1e4, 1e8, 1e12])
def test_ill_conditioned_dense_systems_get_a_direct_methods_accuracy(shape, condition):
    A = with_rank(*shape, 30, condition=condition)
    x = by_svd(A, A @ normal(shape[1]), 30)
    assert error(nfnet.solve(A, A @ x).x, x) < 1e-15 * condition


def test_a_badly_trained_network_costs_steps_but_not_the_answer():
    A, b = SHELF["gradient"], normal(SHELF["gradient"].shape[0])
    torch.manual_seed(0)
    network = nfnet.NeuroFuzzyNetwork(8)
    network.c.data.normal_(0, 3)
    for name in ("auto", "diagonal", "sweep"):
        solution = nfnet.solve(A, b, preconditioner=name, network=network)
        assert error(solution.x, by_svd(A, b)) < 1e-10
        assert solution.iterations != nfnet.solve(A, b, preconditioner=solution.preconditioner).iterations


@pytest.mark.parametrize("case", ["tall", "wide", "gradient", "positive definite"])
def test_a_users_preconditioner_is_obeyed(case):
    A, b = SHELF[case], normal(SHELF[case].shape[0])
    dense = torch.from_numpy(A.toarray())
    N = dense if case == "positive definite" else dense @ dense.T if case == "wide" else dense.T @ dense
    inverse = torch.linalg.inv(N + 1e-3 * N.diag().diag())
    solution = nfnet.solve(A, b, preconditioner=lambda g: inverse @ g)
    assert solution.preconditioner == "custom" and solution.iterations < 30
    assert error(solution.x, by_svd(A, b)) < 1e-11


@pytest.mark.parametrize("name", ["none", "diagonal", "sweep"])
@pytest.mark.parametrize("hermitian", [False, True])
def test_steps_on_rounding_noise_do_not_wander_along_the_null_space(name, hermitian):
    for seed in range(25):  # of rank 1, so that the first step leaves nothing but rounding
        A = with_rank(24, 24, 1, seed=seed) * 10 ** normal(24, seed=seed).tanh()
        A = A.T @ A if hermitian else A
        b = A @ normal(24, seed=seed + 1) + 1e-6 * normal(24, seed=seed + 2)
        assert error(nfnet.solve(A, b, preconditioner=name).x, by_svd(A, b, 1)) < 1e-11


@pytest.mark.parametrize("seed", range(4))
def test_a_factor_does_not_invert_the_rounding_of_single_precision_data(seed):
    A = random_sparse(200, 180, 3, seed) @ random_sparse(183, 180, 2, seed + 9).T
    b = A @ normal(183).numpy()
    assert error(nfnet.solve(A.astype(np.float32), b, preconditioner="factor").x, by_svd(A, b)) < 1e-4


@pytest.mark.parametrize("shape", [(34, 11), (7, 7)])
def test_an_inconsistent_system_near_the_limit_of_precision_converges(shape):
    A, b = with_rank(*shape, 6, condition=1e10), normal(shape[0], seed=7)
    assert error(nfnet.solve(A, b).x, by_svd(A, b, 6)) < 1e-4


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
    A, b = A * (A > 1e-30), A @ np.sin(np.arange(150) / 9) + 1e-7 * normal(160).numpy()
    assert error(nfnet.solve(layout(A), b, 1e-5).x, by_svd(A, b, 150, 1e-5)) < 1e-7


@pytest.mark.parametrize("name", ["diagonal", "sweep", "factor"])
def test_faint_damping_of_a_singular_matrix_with_uneven_columns(name):
    A = SHELF["gradient"] * 10 ** normal(169).tanh().numpy() * np.where(np.arange(169) == 7, 1e4, 1)
    b = normal(A.shape[0])
    assert error(nfnet.solve(A, b, 0.05, preconditioner=name).x, by_svd(A, b, damp=0.05)) < 1e-8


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
