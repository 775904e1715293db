"""The arguments broadcast to a batch, and the results have the shapes that `torch.linalg.lstsq` gives."""

import numpy as np
import pytest
import torch
from systems import as_layout, by_svd, normal, sparse_shelf, tensor

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")
SHELF = sparse_shelf()


@pytest.mark.parametrize(
    ("of_A", "of_b"),
    [
        ((5, 3), (5,)),
        ((5, 3), (5, 5)),
        ((2, 5, 3), (2, 5)),
        ((5, 5, 3), (5, 5)),
        ((2, 5, 3), (2, 5, 4)),
        ((1, 5, 3), (2, 5, 4)),
        ((2, 1, 3, 5), (1, 4, 3, 2)),
        ((1, 2, 3, 5), (4, 1, 3, 1)),
        ((0, 5, 3), (0, 5)),
        ((5, 3), (5, 0)),
    ],
)
@pytest.mark.parametrize("layout", ["dense", "sparse"])
def test_shapes_follow_lstsq(of_A, of_b, layout):
    A = normal(*of_A)
    b = normal(*of_b, seed=1)
    solution = nfnet.solve(as_layout(A, layout), b)
    vector = b.shape == A.shape[:-1]
    if b.numel():
        expected = torch.linalg.lstsq(A, b, driver="gelsd").solution
    elif vector:
        expected = normal(0, 3)
    else:
        expected = A.mT @ b
    torch.testing.assert_close(solution.x, expected)
    each = expected.sum(-1 if vector else -2).shape
    assert solution.converged.shape == solution.iterations.shape == solution.residual_norm.shape == each
    assert np.shape(solution.status) == each == solution.history.shape[1:]
    torch.testing.assert_close(solution.history[0], b.norm(dim=-1 if vector else -2).expand(each))


@pytest.mark.parametrize("layout", ["dense", "sparse", "operator"])
def test_weights_and_damp_make_a_batch_of_one_matrix(layout):
    A = normal(6, 3)
    b = normal(4, 6)
    weights = normal(4, 6, seed=1).abs()
    damp = tensor([0, 0.1, 1, 10])
    expected = torch.stack([by_svd(A, b[k], damp=float(damp[k]), weights=weights[k]) for k in range(4)])
    torch.testing.assert_close(nfnet.solve(as_layout(A, layout), b, damp, weights).x, expected)


@pytest.mark.parametrize("layout", ["sparse", "csr"])
@pytest.mark.parametrize("case", ["tall", "divergence"])
def test_a_sparse_batch_with_one_pattern(case, layout):
    dense = torch.from_numpy(SHELF[case].toarray()) * (2 + normal(3, 1, SHELF[case].shape[1]).tanh())
    A = as_layout(dense, layout).requires_grad_()
    b = normal(*dense.shape[:2])
    reference = dense.requires_grad_()
    x = nfnet.solve(A, b).x
    expected = (torch.linalg.pinv(reference, rtol=1e-11) @ b[..., None])[..., 0]
    torch.testing.assert_close(x, expected)
    found = torch.autograd.grad(x.sum(), A)[0]
    wanted = torch.autograd.grad(expected.sum(), reference)[0]
    torch.testing.assert_close(found.to_dense(), wanted * (dense != 0))
