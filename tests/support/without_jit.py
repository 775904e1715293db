"""These checks need Numba's compiler off, so `test_without_compiler.py` runs them in their own process."""

import numba
import pytest
import torch
from systems import by_bvls, by_svd, error, normal, sparse_shelf

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")
SHELF = sparse_shelf()


def test_the_compiler_is_off():
    assert numba.config.DISABLE_JIT


@pytest.mark.parametrize(
    ("name", "preconditioner"),
    [
        *((name, "auto") for name in ("tall", "complex wide", "square", "semidefinite", "indefinite")),
        *(("positive definite", name) for name in ("none", "diagonal", "sweep", "multilevel", "factor")),
        ("gradient", "sweep"),
        ("gradient", "multilevel"),
    ],
)
def test_a_sparse_solve_and_its_gradient(name, preconditioner):
    A = SHELF[name]
    b = normal(A.shape[0]).requires_grad_()
    x = nfnet.solve(A, b, preconditioner=preconditioner).x
    cotangent = normal(A.shape[1], seed=1)
    x.real.backward(cotangent)
    assert error(x, by_svd(A, b.detach())) < 1e-8
    assert error(b.grad, by_svd(A.T, cotangent).real) < 1e-8


@pytest.mark.parametrize("shape", [(64, 6, 7), (1, 22_000, 100)], ids=["batch", "large"])
def test_a_dense_solve(shape):
    A = normal(*shape)
    b = normal(*shape[:2], seed=1)
    assert error(nfnet.solve(A, b).x, (torch.linalg.pinv(A) @ b[..., None])[..., 0]) < 1e-10


@pytest.mark.parametrize("options", [{"bounds": (0, None)}, {"robust": True}, {"statistics": True}], ids=str)
@pytest.mark.parametrize("sparse", [False, True])
def test_a_fit_to_clean_data(options, sparse):
    A = SHELF["tall"] if sparse else normal(400, 5).numpy()
    truth = normal(A.shape[1]).abs() + 1
    solution = nfnet.solve(A, A @ truth.numpy() + 1e-6 * normal(400).numpy(), **options)
    assert error(solution.x, truth) < 1e-5
    assert "statistics" not in options or solution.statistics.rank == A.shape[1]


@pytest.mark.parametrize("shape", [(12, 5), (3, 9), (20, 60)])
@pytest.mark.parametrize("damp", [0.0, 0.1])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_batch_within_bounds(shape, damp):
    A = normal(4, *shape)
    b = normal(4, shape[0], seed=1)
    A[0, :, 0] = 0.0
    x = nfnet.solve(A, b, damp, bounds=(-0.1, None)).x
    for i in range(4):
        assert error(x[i], by_bvls(A[i], b[i], -0.1, torch.inf, max(damp, 1e-5))) < 1e-6


@pytest.mark.parametrize("sparse", [False, True])
def test_a_robust_fit_leaves_out_the_bad_equations(sparse):
    """In either layout A has so few entries that it is judged as sparse."""
    A = torch.block_diag(*normal(10, 8, 2))
    b = A.sum(1) + 0.01 * normal(len(A), seed=1)
    bad = torch.arange(len(A)) % 40 == 7
    solution = nfnet.solve(A.to_sparse() if sparse else A, b + 5 * bad, robust=True)
    assert solution.trust[bad].max() < 0.01
    assert error(solution.x, by_svd(A[~bad], b[~bad])) < 0.01


def test_a_false_closure_of_a_complex_graph_is_cut():
    identity = torch.eye(100, dtype=torch.complex128)
    steps = [identity[k:] - identity[:-k] for k in (1, 7)]
    A = torch.cat([identity[:1], *steps, identity[90:91] - identity[5:6]]) * (1 + 1j)
    b = A @ torch.arange(100).to(A.dtype) + 0.01 * normal(len(A))
    b[-1] = 0
    known = nfnet.Trust(trusted=torch.arange(len(A)) < 100)
    assert error(nfnet.solve(A.to_sparse(), b, robust=known).x, by_svd(A[:-1], b[:-1])) < 1e-4
