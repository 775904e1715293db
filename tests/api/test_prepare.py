"""A system from `prepare` keeps its set-up until its matrix changes."""

import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from systems import as_layout, by_svd, error, normal, sparse_shelf, stored_entries

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")
SHELF = sparse_shelf()


@pytest.mark.parametrize("layout", ["dense", "numpy", "csr", "scipy", "operator"])
def test_a_prepared_system_follows_changes_to_its_matrix(layout):
    dense = torch.from_numpy(SHELF["tall"].toarray())
    b = normal(400)
    A = as_layout(dense, layout)
    expected = by_svd(dense, b)
    system = nfnet.prepare(A)
    assert error(system.solve(b).x, expected) < 1e-12
    entries = stored_entries(dense if layout == "operator" else A)
    entries *= 2  # behind the back of torch's version counter
    assert error(system.solve(b).x, expected / 2) < 1e-12


def test_a_prepared_foreign_operator_keeps_its_set_up():
    A = normal(60, 50)
    calls = []
    operator = scipy.sparse.linalg.LinearOperator(
        A.shape, lambda x: calls.append(1) or A.numpy() @ x, A.numpy().T.dot
    )
    system = nfnet.prepare(operator)
    calls.clear()
    assert error(system.solve(normal(60)).x, by_svd(A, normal(60))) < 1e-10 and len(calls) < 10
