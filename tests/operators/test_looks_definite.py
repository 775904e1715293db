"""A sparse matrix looks definite only if it is Hermitian to rounding and its diagonal is positive."""

import numpy as np
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import random_sparse

from nfnet.operators.sparse import Sparse


@settings(max_examples=100)
@given(
    change=st.sampled_from(["none", "rounding", "entry", "lone entry", "lone zero", "diagonal", "sign"]),
    is_complex=st.booleans(),
    seed=st.integers(0, 999),
)
def test_the_test_for_a_definite_look_sees_any_one_entry(change, is_complex, seed):
    rng = np.random.default_rng(seed)
    B = random_sparse(120, 120, 1, seed, complex if is_complex else float)
    units = 10 ** rng.uniform(-5, 5, 120)
    H = (B.conj().T @ B).toarray() + np.eye(120)
    stored = H != 0
    places = np.argwhere((stored if "lone" not in change else ~stored) & ~np.eye(120, dtype=bool))
    i, j = places[rng.integers(len(places))]
    stored[i, j] = True
    H[i, j] += {"rounding": 1e-15, "entry": 1e-9, "lone entry": 1e-9}.get(change, 0)
    H[i, i] *= {"diagonal": 1 + 1e-9j if is_complex else 0, "sign": -1}.get(change, 1)
    A = scipy.sparse.csr_array(((units[:, None] * H * units)[stored], np.nonzero(stored)))
    assert Sparse.from_scipy(A).looks_definite(1e-14) == (change in ("none", "rounding", "lone zero"))
