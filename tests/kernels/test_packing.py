"""Steps on packed rows against steps on SciPy's products."""

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import differences, normal, random_sparse

import nfnet
from nfnet.kernels.packing import pack
from nfnet.operators.sparse import Sparse
from nfnet.solver.preconditioners import compiled_jacobi as compiled


def packed(A):
    return pack(Sparse.from_scipy(A).arrays, 0, A.shape[0], A.shape[1], True, False)


def check_steps(A, threads, **options):
    A = scipy.sparse.csr_array(A)
    b = normal(A.shape[0], dtype=torch.from_numpy(A.data).dtype)
    products = (lambda v, M=M: torch.from_numpy(M @ v.numpy()) for M in (A, A.conj().T))
    options |= {"preconditioner": "none", "max_iter": 4, "on_failure": "ignore"}
    expected = nfnet.solve(nfnet.Operator(A.shape, *products), b, **options)
    before = torch.get_num_threads()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("nfnet.operators.threads._WORK_PER_THREAD", 1)
        patch.setattr(compiled, "_NONZEROS_PER_THREAD", 1)
        torch.set_num_threads(threads)
        try:
            found = nfnet.solve(A, b, **options)
        finally:
            torch.set_num_threads(before)
    torch.testing.assert_close(found.x, expected.x, rtol=1e-8, atol=1e-10)


def stretch(kind, m, n, rng):
    if kind == "empty":
        return scipy.sparse.csr_array((m, n))
    if kind in ("scattered", "long"):
        return scipy.sparse.random_array((m, n), density=(4 if kind == "scattered" else 70) / n, rng=rng)
    offsets = np.unique(rng.integers(1 - m, n, size=4))
    bands = rng.standard_normal((len(offsets), n))
    if kind == "bands with holes":
        bands *= rng.uniform(size=bands.shape) < rng.uniform(0.5, 1)
    return scipy.sparse.dia_array((bands, offsets), shape=(m, n))


@settings(max_examples=60)
@given(
    kinds=st.lists(st.sampled_from(["bands", "bands with holes", "scattered", "long", "empty"]), max_size=3),
    n=st.integers(110, 1500),
    hermitian=st.booleans(),
    is_complex=st.booleans(),
    threads=st.integers(1, 3),
    seed=st.integers(0, 999),
)
def test_any_mix_of_rows_gives_the_same_steps(kinds, n, hermitian, is_complex, threads, seed):
    rng = np.random.default_rng(seed)
    parts = [stretch(kind, int(rng.integers(100, 1200)), n, rng) for kind in [*kinds, "bands"]]
    A = scipy.sparse.vstack(parts, format="csr") / 3
    if is_complex:
        A = A.astype(complex)
        A.data *= np.exp(1j * rng.uniform(0, 6, A.nnz))
    if hermitian:
        A.resize(n, n)
        A = A + A.conj().T
        A = A + scipy.sparse.diags_array(abs(A).sum(1) + rng.uniform(1, 2, n))
    check_steps(A, threads, **({"assume": "positive_definite"} if hermitian else {"damp": 0.1}))


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize(("m", "n"), [(20_000, 10_000), (60_000, 35_000), (3_000, 35_000)])
def test_rows_that_reach_all_over_long_vectors_give_the_same_steps(m, n, threads):
    A = scipy.sparse.vstack([random_sparse(m, n), random_sparse(1, n, 100) / 10], format="csr")
    rows = compiled.PackedRows(Sparse.from_scipy(A), False)
    assert rows.scattered
    assert rows.shares(threads).packed[0].paired == (m > n)
    check_steps(A, threads)


def test_a_stencil_needs_no_indices_and_a_random_matrix_no_padding():
    G = differences(64)
    stencil = packed((G.T @ G).tocsr())
    scattered = packed(random_sparse(3000, 3000))
    assert (stencil.panels[:, 1].sum(), len(stencil.indices), len(stencil.rest)) == (4096, 0, 0)
    assert len(scattered.panels) == scattered.offset == 0
    assert 8 * len(scattered.slices) + len(scattered.rest) == 3000
    assert len(scattered.rest) < 30
