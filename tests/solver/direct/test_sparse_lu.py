"""The factors of a square sparse matrix are right even where its pivots could mislead them."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from systems import by_svd, differences, error, methods, normal, random_sparse

import nfnet


def convection(side, dtype=np.float64):
    G = differences(side)
    drift = scipy.sparse.diags_array([0.7, -0.7], offsets=[1, -side], shape=(side**2, side**2))
    return (G.T @ G + drift * (1 + 1j if dtype is complex else 1) + scipy.sparse.eye_array(side**2)).tocsr()


@pytest.mark.parametrize("dtype", [np.float64, complex])
def test_a_firm_diagonal_needs_no_superlu_for_the_solve_or_its_gradient(dtype, monkeypatch):
    monkeypatch.delattr(scipy.sparse.linalg, "splu")
    units = scipy.sparse.diags_array(10 ** np.random.default_rng(0).uniform(-6, 6, 400))
    A = convection(20, dtype)
    b = normal(400, dtype=torch.from_numpy(A.data).dtype).requires_grad_()
    solution = nfnet.solve(units @ A, b * torch.from_numpy(units.diagonal()), preconditioner="factor")
    x = solution.x
    x.real.sum().backward()
    assert solution.iterations <= 2 and methods(solution) == ["sparse LU"]
    assert error(x, by_svd(A, b.detach())) < 1e-13
    assert error(b.grad, by_svd(A.conj().T, np.ones(400))) < 1e-13


@pytest.mark.parametrize("pivot", [0.0, 1e-15, 1e-11, 1e-8, 1e-5])
@pytest.mark.parametrize("singular", [False, True])
def test_a_pivot_that_cancels_spoils_neither_the_answer_nor_the_rank(pivot, singular):
    rng = np.random.default_rng(0)
    blocks = []
    for _ in range(40):
        block = rng.uniform(0.5, 1, (4, 4)) * rng.choice([-1, 1], (4, 4))
        for i, j in ((0, 1), (3, 2)):  # whichever end goes first, the second pivot is about `pivot`
            block[j, j] = block[j, i] * block[i, j] / block[i, i] + pivot
        blocks.append(block)
    if singular:
        blocks[0][3] = blocks[0][:3].sum(0)
    A = scipy.sparse.block_diag(blocks, format="csr")
    b = A @ normal(160).numpy()
    solution = nfnet.solve(A, b)
    assert solution.converged
    assert error(solution.x, by_svd(A, b, 160 - singular)) < 1e-11


def test_the_generator_of_a_markov_chain_gets_its_least_norm_solution():
    rates = (
        abs(random_sparse(200, 200)) + scipy.sparse.eye_array(200, k=1) + scipy.sparse.eye_array(200, k=-199)
    )
    A = (scipy.sparse.diags_array(rates.sum(1)) - rates).tocsr()
    for b in (normal(200).numpy(), A @ normal(200).numpy()):
        assert error(nfnet.solve(A, b).x, by_svd(A, b, 199)) < 1e-12


@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("dtype", [np.float64, complex])
@pytest.mark.parametrize("part", [scipy.sparse.tril, scipy.sparse.triu])
def test_a_triangular_matrix_is_its_own_factor(part, dtype, columns):
    A = scipy.sparse.csr_array(part(random_sparse(300, 300, 2, dtype=dtype))) * (
        1j if dtype is complex else 1
    )
    b = normal(300, columns, dtype=torch.from_numpy(A.data).dtype).requires_grad_()
    solution = nfnet.solve(A, b, max_memory=0)
    solution.x.real.sum().backward()
    assert solution.iterations.max() <= 2 and methods(solution) == ["substitution"]
    assert error(solution.x, by_svd(A, b.detach())) < 1e-12
    assert error(b.grad, by_svd(A.conj().T, np.ones((300, columns)))) < 1e-12


@pytest.mark.parametrize("above", [-2.0, -1e3], ids=["huge inverse", "overflowing inverse"])
def test_a_triangular_matrix_may_be_singular_without_a_small_pivot(above):
    A = scipy.sparse.diags_array([1.0, above], offsets=[0, 1], shape=(200, 200)).tocsr()
    b = normal(200).numpy()
    assert error(nfnet.solve(A, b).x, by_svd(A, b, 199)) < 1e-11


def test_growth_in_an_lu_factor_does_not_hide_that_a_directed_laplacian_is_singular():
    for seed in (2, 83, 245, 247, 251):  # one in a hundred grows enough
        rng = np.random.default_rng(seed)
        n = 150
        W = (rng.random((n, n)) < 4 / n) * rng.integers(-64, 65, (n, n)) / 64 + np.roll(np.eye(n), 1, 1)
        A = np.diag(W.sum(1)) - W
        b = A @ rng.standard_normal(n)
        x = nfnet.solve(scipy.sparse.csr_array(A), b, preconditioner="factor").x
        assert abs(x.mean()) < 1e-8, seed
