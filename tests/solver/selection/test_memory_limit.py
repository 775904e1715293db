"""The choice of a method keeps to `max_memory`."""

import numpy as np
import pytest
import scipy.sparse
import torch
from systems import differences, error, methods, normal

import nfnet
from nfnet.operators.dense import Dense

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")


def test_auto_keeps_to_its_memory_and_factor_says_when_it_cannot():
    G = differences(40)
    A = G.T @ G @ G.T @ G + 1e-4 * scipy.sparse.eye_array(1600)
    b = normal(1600)
    free = nfnet.solve(A, b)
    held = nfnet.solve(A, b, max_memory=10**5)
    assert (free.preconditioner, held.preconditioner) == ("factor", "sweep") and error(held.x, free.x) < 1e-8
    with pytest.raises(nfnet.InputError, match="max_memory=100000"):
        nfnet.solve(A, b, preconditioner="factor", max_memory=10**5)


def test_asking_for_a_dense_factor_overrides_the_memory_limit():
    A = normal(300, 200)
    assert methods(nfnet.solve(A, normal(300), preconditioner="factor", max_memory=1000)) == [
        "dense Cholesky"
    ]


def test_a_large_single_precision_matrix_is_not_copied_beyond_the_memory_limit(monkeypatch):
    to = Dense.to
    monkeypatch.setattr(
        Dense, "to", lambda A, dtype: to(A, dtype) if dtype == A.dtype else pytest.fail("a copy")
    )
    A = normal(70_000, 64, dtype=torch.float32)
    assert error(nfnet.solve(A, A.sum(1), max_memory=2**24).x, torch.ones(64)) < 1e-5


def test_one_dense_row_does_not_fill_the_factor():
    A = scipy.sparse.vstack([scipy.sparse.eye_array(3000), np.ones((1, 3000))])
    x = normal(3000)
    assert error(nfnet.solve(A, A @ x.numpy(), preconditioner="factor", max_memory=2**22).x, x) < 1e-12
