"""The sparse Cholesky and LU factors against NumPy's dense ones."""

import numpy as np
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import differences

from nfnet.operators.sparse import Sparse
from nfnet.solver.direct.supernodal import Analysis, gram, hermitian, order_within, united


def rows_of(A):
    return Sparse.from_scipy(scipy.sparse.csr_array(A)).arrays


@settings(max_examples=150)
@given(
    n=st.integers(1, 220),
    per_row=st.sampled_from([0.0, 0.5, 2, 8, 60]),
    full_rows=st.integers(0, 2),
    repeat=st.integers(1, 2),
    is_complex=st.booleans(),
    columns=st.sampled_from([1, 2, 11]),
    seed=st.integers(0, 999),
)
def test_it_solves_and_its_price_is_an_upper_bound(n, per_row, full_rows, repeat, is_complex, columns, seed):
    rng = np.random.default_rng(seed)
    pattern = rng.uniform(size=(n, n)) < per_row / n
    pattern[rng.integers(n, size=full_rows)] = True
    pattern = np.kron(pattern, np.ones((repeat, repeat)))
    stored = pattern * (rng.standard_normal((*pattern.shape, 2)) @ [1, 1j if is_complex else 0])
    np.fill_diagonal(stored, 0)
    H = np.tril(stored) + np.tril(stored).conj().T  # what is stored above the diagonal must not matter
    shift = np.abs(H).sum(1) + 1
    b = rng.standard_normal((len(H), columns)).astype(H.dtype)

    matrix = hermitian(rows_of(stored), np.ones(len(H)))
    order, blocks, entries, _ = order_within(matrix, np.inf, np.inf)
    analysis = Analysis(matrix, order, blocks)
    H = H + np.diag(shift)
    assert sorted(order) == list(range(len(H)))
    assert np.count_nonzero(np.linalg.cholesky(H[order][:, order])) <= entries
    np.testing.assert_allclose(analysis.factor(shift).solve(b), np.linalg.solve(H, b), atol=1e-12)
    assert analysis.factor(0 * shift) is None


def test_the_order_beats_a_band_and_gives_up_at_a_limit():
    G = differences(100)
    matrix = hermitian(gram(rows_of(G), rows_of(G.T), 2 * G.nnz), np.ones(10_000))
    _, _, entries, flops = order_within(matrix, np.inf, np.inf)
    assert entries < 100 * 10_000 / 4
    assert order_within(matrix, entries / 2, np.inf).order is None
    assert order_within(matrix, np.inf, flops / 2).order is None


@settings(max_examples=80)
@given(
    n=st.integers(1, 220),
    per_row=st.sampled_from([0.0, 0.5, 2, 8, 60]),
    is_complex=st.booleans(),
    columns=st.sampled_from([1, 11]),
    seed=st.integers(0, 999),
)
def test_the_lu_factor_solves_with_the_matrix_and_its_adjoint(n, per_row, is_complex, columns, seed):
    rng = np.random.default_rng(seed)
    entries = rng.standard_normal((n, n + 1, 2)) @ [1, 1j if is_complex else 0]
    A = entries[:, :n] * (rng.uniform(size=(n, n)) < per_row / n)
    phases = entries[:, n] / abs(entries[:, n])
    A += np.diag(phases * (abs(A).sum(1) + 1))
    scales = rng.uniform(0.5, 2, (2, n))
    b = rng.standard_normal((n, columns)).astype(A.dtype)
    matrix = united(rows_of(A), rows_of(A.conj().T), *scales)
    solve, growth = Analysis(matrix, *order_within(matrix, np.inf, np.inf)[:2]).factor_unsymmetric()
    A = scales[0][:, None] * A * scales[1]
    assert abs(A).max() / 4 <= growth <= 16 * abs(A).max()
    np.testing.assert_allclose(solve(b, False), np.linalg.solve(A, b), atol=1e-12)
    np.testing.assert_allclose(solve(b, True), np.linalg.solve(A.conj().T, b), atol=1e-12)


def test_a_dense_row_goes_last_in_a_block_of_its_own():
    grid = differences(30).T @ differences(30)
    arrow = scipy.sparse.block_array([[[[1.0]], None], [np.ones((900, 1)), grid]])
    ordering = order_within(hermitian(rows_of(arrow), np.ones(901)), np.inf, np.inf)
    assert ordering.order[-1] == 0 and ordering.blocks[-2] == 900
