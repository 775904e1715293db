"""A matrix is read correctly however its entries are stored, and the user's arrays are never written."""

import warnings

import numpy as np
import pytest
import scipy.sparse
import torch
from systems import PRECONDITIONERS, as_layout, by_svd, error, normal

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")


@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize("n", [3, 150])
def test_sparse_matrices_as_users_build_them(name, n):
    rng = np.random.default_rng(0)
    rows = np.r_[0:n, 0:n, 0:n]
    columns = np.r_[0:n, 0:n, rng.integers(n, size=n)]
    values = np.r_[np.full(2 * n, 2.0), rng.standard_normal(n) * (np.arange(n) % 2)]
    order = rng.permutation(3 * n)
    coo = scipy.sparse.coo_array((values[order], (rows[order], columns[order])), shape=(n, n))
    by_row = np.argsort(coo.row, kind="stable")
    parts = np.arange(0, 3 * n + 1, 3, dtype=np.int32), coo.col[by_row].astype(np.int32), coo.data[by_row]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        forms = [
            coo,
            coo.tocsc(),
            scipy.sparse.csr_matrix(parts[::-1], shape=(n, n)),
            torch.sparse_coo_tensor(np.stack(coo.coords), coo.data, (n, n)),
            torch.sparse_csr_tensor(*map(torch.from_numpy, parts), (n, n)),
            as_layout(torch.from_numpy(coo.toarray()), "csc"),
            torch.from_numpy(coo.toarray()).to_sparse_bsr((3, 3)),
        ]
    before = [part.copy() for part in parts]
    b = normal(n)
    for A in forms:
        assert error(nfnet.solve(A, b, preconditioner=name).x, by_svd(coo, b)) < 1e-12
    assert all((a == b).all() for a, b in zip(before, parts, strict=True))


@pytest.mark.parametrize("name", PRECONDITIONERS)
def test_views_are_read_as_they_are_and_never_written(name):
    base = normal(5, 7, dtype=torch.complex128)
    right = normal(7, 2, dtype=torch.complex128)
    kept = base.clone(), right.clone()
    for A, b in [
        (base.mH, right.conj()[:, 0]),
        (base.conj(), right[:1, 0].expand(5)),
        (base[:1].expand(5, 7), right[:5]),
        (base.conj().imag.T, right.conj().imag),
        (base.real.numpy()[::-1], right.real.numpy()[:5][::-1]),
    ]:
        plain = [v.resolve_conj().resolve_neg() if torch.is_tensor(v) else v for v in (A, b)]
        assert error(nfnet.solve(A, b, preconditioner=name).x, by_svd(*plain)) < 1e-12
    assert torch.equal(base, kept[0]) and torch.equal(right, kept[1])
