"""`regularizer=L` gives the solution that the SVD gives for A stacked above L."""

import pickle

import pytest
import scipy.sparse
import torch
from systems import LAYOUTS, as_layout, by_svd, differences, error, normal

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")


def expected(A, L, b, damp=0.0, weights=None):
    L = torch.diag(L) if L.ndim == 1 else L
    weights = None if weights is None else torch.cat([weights, torch.ones(len(L))])
    return by_svd(
        torch.cat([A, L.to(A.dtype)]), torch.cat([b, b.new_zeros(len(L), *b.shape[1:])]), None, damp, weights
    )


def as_regularizer(L, kind):
    return L[0] if kind == "vector" else as_layout(L, kind)


@pytest.mark.parametrize("layout", [*LAYOUTS, "scipy"])
@pytest.mark.parametrize("kind", ["vector", *LAYOUTS, "scipy", "numpy"])
@pytest.mark.parametrize(("m", "dtype"), [(150, torch.float64), (20, torch.complex128), (90, torch.float32)])
def test_any_mix_of_kinds_gives_the_minimizer(layout, kind, m, dtype):
    A = normal(m, 90, dtype=dtype)
    L = normal(30, 90, dtype=dtype, seed=1)
    b = normal(m, 2, dtype=dtype, seed=2)
    weights = normal(m, seed=3).exp()
    solution = nfnet.solve(as_layout(A, layout), b, 0.5, weights, regularizer=as_regularizer(L, kind))
    level = 1e4 * torch.finfo(dtype).eps
    assert error(solution.x, expected(A, L[0] if kind == "vector" else L, b, 0.5, weights)) < level
    assert error(solution.residual_norm, ((b - A @ solution.x) * weights.sqrt()[:, None]).norm(dim=0)) < level


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", ["vector", *LAYOUTS])
def test_gradients_reach_it(layout, kind):
    def solve(A, b, weights, L):
        return nfnet.solve(as_layout(A, layout), b, weights=weights, regularizer=as_regularizer(L, kind)).x

    inputs = [
        each.requires_grad_() for each in (normal(3, 5), normal(3), normal(3).exp(), normal(4, 5, seed=1))
    ]
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True)


def test_a_zero_of_a_dense_one_gets_its_gradient_beside_a_sparse_A():
    A = as_layout(normal(3, 4), "sparse")
    L = torch.eye(4).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda L: nfnet.solve(A, normal(3), regularizer=L).x, [L])


@pytest.mark.parametrize("layout", ["dense", "sparse"])
def test_either_may_be_a_batch(layout):
    A = normal(2, 1, 4, 6)
    L = normal(3, 5, 6, seed=1)
    b = normal(4)
    x = nfnet.solve(as_layout(A, layout), b, regularizer=as_layout(L, layout)).x
    assert all(error(x[i, j], expected(A[i, 0], L[j], b)) < 1e-12 for i in range(2) for j in range(3))


def test_sparse_stays_sparse_and_takes_the_multilevel_weights():
    L = 3 * differences(150)
    n = 150**2
    A = scipy.sparse.eye_array(n).tocsr()[::7]
    b = normal(len(range(0, n, 7)))
    solution = nfnet.solve(A, b, regularizer=L, preconditioner="multilevel", max_memory=2**26)
    x = solution.x.numpy()
    assert error(torch.from_numpy(A.T @ (A @ x) + L.T @ (L @ x)), torch.from_numpy(A.T @ b.numpy())) < 1e-10
    assert solution.iterations < 40


def test_an_image_may_be_the_diagonal():
    operator = nfnet.Operator(((3, 4), (3, 4)), lambda x: 2 * x)
    L = normal(3, 4)
    b = normal(3, 4, seed=1)
    assert error(nfnet.solve(operator, b, regularizer=L).x, 2 * b / (4 + L**2)) < 1e-12


@pytest.mark.parametrize("layout", LAYOUTS)
def test_prepare_and_the_layer_follow_a_change_in_it(layout):
    A = normal(3, 5)
    L = normal(4, 5, seed=1)
    b = normal(3)
    system = nfnet.prepare(as_layout(A, layout), regularizer=L)
    layer = nfnet.NeuroFuzzySolver(regularizer=L)
    for _ in range(2):
        assert error(system.solve(b).x, expected(A, L, b)) < 1e-12
        assert error(layer(as_layout(A, layout), b), expected(A, L, b)) < 1e-12
        L[0] *= 3
    assert error(pickle.loads(pickle.dumps(layer))(A, b, regularizer=2 * L), expected(A, 2 * L, b)) < 1e-12


@pytest.mark.parametrize("options", [{}, {"steps": 8}, {"steps": 8, "method": "cgls"}])
def test_a_layer_learns_it(options):
    A = normal(3, 5)
    b = normal(3)
    L = torch.nn.Parameter(normal(5).exp())
    x = nfnet.NeuroFuzzySolver(regularizer=L, **options)(A, b)
    exact = torch.linalg.solve(A.T @ A + torch.diag(L**2), A.T @ b)
    assert error(*(torch.autograd.grad(each.sum(), L)[0] for each in (x, exact))) < 1e-6


def test_a_damp_for_each_unknown_is_a_batch_with_a_warning():
    with pytest.warns(UserWarning, match="regularizer"):
        assert nfnet.solve(normal(9, 4), normal(9), torch.ones(4)).x.shape == (4, 4)


@pytest.mark.parametrize(
    ("L", "words"),
    [
        (0.1, "as damp"),
        (torch.ones(3), "length 4"),
        (torch.ones(4, 3), "length 4"),
        (torch.tensor([1, torch.nan, 1, 1]), r"regularizer\[1\] is nan"),
        (scipy.sparse.csr_array([[1, torch.inf, 1, 1]]), r"regularizer\[0, 1\] is inf"),
        (torch.ones(4) * 1j, "must be real"),
        (nfnet.Operator((4, 4), lambda x: x, lambda y: 2 * y), "regularizer's rmatvec"),
        ("rough", "regularizer must be"),
    ],
)
def test_a_bad_one_is_refused_by_name(L, words):
    with pytest.raises(nfnet.InputError, match=words):
        nfnet.solve(normal(9, 4), normal(9), regularizer=L)
