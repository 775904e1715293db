"""A null space may be too large to store. Projecting it out then leaves rounding, which must do no harm."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from systems import as_layout, by_svd, error, normal, with_rank

import nfnet


def product(seed):
    """250×200 of rank about 50, with some very short rows and columns."""
    rng = np.random.default_rng(seed)
    left, right = (
        scipy.sparse.random_array(shape, density=count / shape[1], rng=rng, data_sampler=rng.standard_normal)
        for shape, count in (((250, 50), 3), ((50, 200), 8))
    )
    return torch.from_numpy((left @ right).toarray())


def check(dense, layout, name, seed):
    b = normal(len(dense), seed=seed)
    weights = normal(dense.shape[1], seed=seed + 1)
    results = []
    for solver in (
        lambda A, b: nfnet.solve(as_layout(A, layout), b, preconditioner=name, on_failure="raise").x,
        lambda A, b: torch.linalg.pinv(A, rtol=1e-12) @ b,
    ):
        inputs = dense.clone().requires_grad_(), b.clone().requires_grad_()
        x = solver(*inputs)
        A_bar, b_bar = torch.autograd.grad(x @ weights, inputs)
        results.append((x.detach(), A_bar * (dense != 0), b_bar))
    assert max(map(error, *results)) < 1e-9


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(
    ("layout", "name"),
    [
        ("sparse", "auto"),
        ("sparse", "none"),
        ("sparse", "diagonal"),
        ("sparse", "sweep"),
        ("operator", "none"),
    ],
)
def test_a_product_of_low_rank_has_the_solution_and_gradients_of_pinv(layout, name, wide, seed):
    check(product(seed).T.contiguous() if wide else product(seed), layout, name, seed)


@pytest.mark.parametrize("seed", range(8))
def test_abb313_has_the_gradients_of_pinv(data, seed):
    A = torch.from_numpy(scipy.io.mmread(data / "matrices/abb313.mtx.gz").toarray().astype(float))
    check(A, "sparse", "auto", seed)


@pytest.mark.parametrize(
    ("dtype", "noise", "bound"), [(torch.float32, 1e-6, 2e-3), (torch.float64, 1e-13, 2e-11)]
)
def test_a_nearly_consistent_wide_system_loses_digits_to_its_condition_once(dtype, noise, bound):
    A = with_rank(270, 280, 240, condition=1e3)
    b = A @ normal(280) + noise * normal(270, seed=7)
    solution = nfnet.solve(
        A.to(dtype).to_sparse(), b.to(dtype), preconditioner="diagonal", on_failure="raise"
    )
    assert error(solution.x, by_svd(A, b, 240)) < bound


def test_a_factor_finds_the_twenty_motions_of_ten_free_beams():
    bending = scipy.sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], shape=(498, 500))
    A = scipy.sparse.block_diag([bending.T @ bending] * 10)
    motions, _ = np.linalg.qr(np.column_stack([np.ones(500), np.arange(500)]))
    x = np.random.default_rng(0).standard_normal((10, 500))
    shortest = (x - x @ motions @ motions.T).ravel()
    assert error(nfnet.solve(A, A @ shortest).x, torch.from_numpy(shortest)) < 1e-6
