"""MINRES and BiCGStab give the answers and gradients of SciPy's direct solver."""

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.sparse.linalg import minres, spsolve
from systems import error, methods, normal

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")
SIDE = 17
SMALL = {"max_memory": 10**6}  # No factor fits in this.
N = SIDE**3


def cube(drift=0.0):
    line = scipy.sparse.diags_array([-1 - drift, 2, drift - 1], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
    return scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line, format="csr")


def rows_in_units(A):
    return scipy.sparse.diags_array((normal(N).sign() * 2 ** (10 * normal(N, seed=5)).round()).numpy()) @ A


CASES = {
    "indefinite": (lambda: cube() - 0.35 * scipy.sparse.eye_array(N), "MINRES"),
    "no diagonal": (lambda: scipy.sparse.kron(cube(), [[0, 1.0], [1, 0]]), "MINRES"),
    "convection": (lambda: cube(0.4), "BiCGStab"),
    "dominant": (lambda: cube(0.4) + scipy.sparse.eye_array(N), "BiCGStab"),
    "uneven rows": (lambda: rows_in_units(cube(0.4)), "BiCGStab"),
}


@pytest.fixture(params=[1, 3])
def threads(request, monkeypatch):
    before = torch.get_num_threads()
    monkeypatch.setattr("nfnet.operators.threads._WORK_PER_THREAD", 1)
    torch.set_num_threads(request.param)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("case", CASES)
def test_the_answer_and_its_gradient_are_those_of_a_direct_solver(case, dtype, threads):
    A = scipy.sparse.csr_array(CASES[case][0]()).astype(dtype)
    b = torch.from_numpy((A @ normal(A.shape[0], 2).numpy()).astype(dtype)).requires_grad_()
    solution = nfnet.solve(A, b, **SMALL)
    cotangent = normal(*b.shape, seed=1).to(b.dtype)
    solution.x.backward(cotangent)
    assert methods(solution)[-1] == CASES[case][1]
    rows = scipy.sparse.diags_array(1 / abs(A).sum(1).astype(float))
    expected = (
        spsolve(rows @ A, rows @ b.detach().numpy()),
        rows @ spsolve((rows @ A).T, cotangent.double().numpy()),
    )
    for found, reference in zip((solution.x, b.grad), expected, strict=True):
        assert error(found, torch.from_numpy(reference)) < (1e-9 if dtype is np.float64 else 1e-5)


def test_the_history_is_that_of_scipys_minres():
    A = scipy.sparse.csr_array(CASES["no diagonal"][0]())
    b = normal(2 * N).numpy()
    residuals = []
    M = scipy.sparse.diags_array(1 / abs(A).sum(1))
    minres(A, b, M=M, rtol=0, maxiter=20, callback=lambda x: residuals.append(np.linalg.norm(b - A @ x)))
    np.testing.assert_allclose(nfnet.solve(A, b, **SMALL).history[1:21], residuals, rtol=1e-8)


@pytest.mark.parametrize("reachable", [True, False])
@pytest.mark.parametrize("symmetric", [True, False])
def test_a_singular_matrix_is_left_to_the_methods_that_find_the_least_norm(symmetric, reachable):
    A = cube(0.0 if symmetric else 0.4)
    A = A - scipy.sparse.diags_array(A.sum(1))  # the constants are null
    A = scipy.sparse.block_diag([A, -cube()], "csr") if symmetric else A
    b = A @ normal(A.shape[0]).numpy() + (not reachable)
    solution = nfnet.solve(A, b)
    x = solution.x.numpy()
    assert abs(x[:N].mean()) < 1e-8 * abs(x).max()
    assert np.linalg.norm(A.T @ (b - A @ x)) < 1e-8 * np.linalg.norm(b)
    assert {"MINRES", "BiCGStab"} & set(methods(nfnet.solve(A, b, tol=1e-4, **SMALL))[:-1])
