"""Dense and sparse matrices: their storage, their stacks, and what they tell about their entries."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from systems import as_layout, error, normal

import nfnet
from nfnet.operators.composed import diagonal_matrix, stacked
from nfnet.operators.convert import as_matrix
from nfnet.operators.dense import Dense
from nfnet.operators.sparse import Sparse

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")


def random_sparse(m, n, density):
    return scipy.sparse.random_array((m, n), density=density, format="csr", rng=0)


def test_the_sums_along_lines_are_those_of_the_entries_even_after_an_old_pickle():
    A = random_sparse(150, 120, 0.1) - scipy.sparse.eye_array(150, 120)
    matrix, _ = as_matrix(A, None)
    matrix.line_sums = tuple(matrix.line_sums)  # Earlier releases cached them so.
    sums = pickle.loads(pickle.dumps(matrix)).line_sums
    entries = A.toarray()
    np.testing.assert_allclose(sums.column_squares, (entries**2).sum(0))
    np.testing.assert_allclose(sums.diagonal, entries.diagonal())
    np.testing.assert_allclose(sums.row_largest, abs(entries).max(1))
    np.testing.assert_allclose(sums.row_sizes, abs(entries).sum(1))
    np.testing.assert_allclose(sums.row_sums, abs(entries.sum(1)))


@pytest.mark.parametrize("layout", ["dense", "sparse"])
@pytest.mark.parametrize("shape", [(1, 6, 7), (1, 600, 70), (3, 6, 7)])
def test_the_largest_entries_may_be_negative(layout, shape):
    A = -normal(*shape).abs()
    matrix, _ = as_matrix(as_layout(A, layout), None)
    assert torch.equal(matrix.largest(), -A.amin((1, 2), keepdim=True))
    assert torch.equal(matrix.row_sizes, -A.amin(2, keepdim=True))


@pytest.mark.parametrize("layout", ["sparse", "csr"])
def test_entries_that_are_in_order_are_not_sorted_again(monkeypatch, layout):
    A = normal(6, 4)
    given = as_layout(A, layout)
    monkeypatch.delattr(torch, "unique")
    assert torch.equal(as_matrix(given, None)[0].dense()[0], A)


def test_a_laplacian_with_an_isolated_node_looks_definite():
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(120, 120))
    A = scipy.sparse.block_diag([line, scipy.sparse.csr_array((1, 1))])
    assert as_matrix(A, None)[0].looks_definite(1e-13)


@pytest.mark.parametrize("shape", [(500, 1100, 0.02), (500, 200, 0.6)], ids=["few products", "few columns"])
def test_a_modest_matrix_keeps_all_rows_in_its_gram_matrix(shape):
    A = random_sparse(*shape)
    lower, complete = as_matrix(A, None)[0].gram_lower()
    assert complete
    np.testing.assert_allclose(lower.dense()[0], np.tril((A.T @ A).toarray(), -1))


@pytest.mark.parametrize(
    ("shape", "kind"), [((1, 3, 100), Dense), ((1, 3, 5000), Sparse), ((1, 1100, 4000), Dense)]
)
def test_only_a_large_wide_matrix_becomes_sparse_beneath_its_regularizer(shape, kind):
    top = Dense(torch.ones(shape))
    assert type(stacked(top, diagonal_matrix(torch.ones(shape[2]), dense=False))) is kind


def test_a_regularizer_beneath_an_operator_may_change_before_the_backward_pass():
    A = normal(7, 4)
    L = normal(2, 4, seed=1)
    b = normal(7, seed=2).requires_grad_()
    wanted = torch.linalg.pinv(torch.cat([A, L]))[:, :7].sum(0)
    array = L.numpy()
    x = nfnet.solve(as_layout(A, "operator"), b, regularizer=array, preconditioner="none").x
    array *= 2
    x.sum().backward()
    assert error(b.grad, wanted) < 1e-10


def csr_diagonal(values):
    n = len(values)
    return torch.sparse_csr_tensor(torch.arange(n + 1), torch.arange(n), values, (n, n))


def test_a_small_csr_tensor_keeps_its_place_in_the_graph():
    values = (1 + normal(5).abs()).requires_grad_()
    A = csr_diagonal(values)
    (gradient,) = torch.autograd.grad(nfnet.solve(A, torch.ones(5).double()).x.sum(), A)
    torch.testing.assert_close(gradient.values(), -1 / values.detach() ** 2)


def test_the_gradient_of_a_large_csr_tensor_bypasses_torchs_dense_one():
    values = (1 + normal(2100).abs()).requires_grad_()
    A = csr_diagonal(values)
    visits = []
    A.grad_fn.register_prehook(visits.append)
    nfnet.solve(A, torch.ones(2100).double()).x.sum().backward()
    torch.testing.assert_close(values.grad, -1 / values.detach() ** 2)
    assert not visits


def test_second_derivatives_reach_the_values_of_a_csr_tensor():
    values = (1 + normal(5).abs()).requires_grad_()
    x = nfnet.solve(csr_diagonal(values), torch.ones(5).double()).x
    (first,) = torch.autograd.grad(x.sum(), values, create_graph=True)
    (second,) = torch.autograd.grad(first.sum(), values)
    torch.testing.assert_close(second, 2 / values.detach() ** 3)
