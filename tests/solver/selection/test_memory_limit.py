"""The choice of a method keeps to `max_memory`."""

import pytest
import scipy.sparse
from systems import differences, error, normal

import nfnet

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
