"""Bounds on ill-conditioned matrices, against the misfit that SciPy reaches."""

import numpy as np
import pytest
import scipy.optimize
import torch
from systems import LAYOUTS, as_layout, by_bvls, normal, tensor, with_rank

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")


def misfit(A, b, x):
    return float((b - A @ x).norm())


def by_nnls(A, b):
    return tensor(scipy.optimize.nnls(A, b, maxiter=10**5)[0])


def half_open_box(n, seed):
    lower = normal(n, seed=seed + 100)
    upper = lower + normal(n, seed=seed + 200).abs()
    lower[normal(n, seed=seed + 300) > 0.5] = -np.inf
    upper[normal(n, seed=seed + 400) > 0.5] = np.inf
    return lower, upper


def gaussians(m, n, width):
    places, centres = (torch.linspace(0, 1, count, dtype=torch.float64) for count in (m, n))
    return (-0.5 * ((places[:, None] - centres) / width).square()).exp()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_weak_directions_are_followed_where_the_box_is_open(layout):
    for seed in range(20):
        A, b = with_rank(8, 24, 8, seed=seed, condition=1e8), normal(8, seed=seed + 50)
        box = half_open_box(24, seed)
        x = nfnet.solve(as_layout(A, layout), b, bounds=box).x
        assert misfit(A, b, x) <= misfit(A, b, by_bvls(A, b, *box)) + 1e-6


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("n", "weight"), [(60, 1e6), (1100, 1e6), (1100, 1e9)])
def test_overlapping_spectra_whose_shares_sum_to_one(layout, n, weight):
    for seed, width in enumerate([0.05, 0.1, 0.2]):
        spectra = gaussians(40, n, width)
        measured = spectra @ (4 * normal(n, seed=seed)).softmax(0) + 1e-3 * normal(40, seed=seed + 5)
        A, b = torch.cat([spectra, torch.full((1, n), weight)]), torch.cat([measured, tensor([weight])])
        x = nfnet.solve(as_layout(A, layout), b, bounds=(0, None)).x
        assert misfit(A, b, x) <= misfit(A, b, by_nnls(A, b)) * (1 + 1e-6)


@pytest.mark.parametrize("width", [0.008, 0.02])
def test_a_narrow_blur_with_a_regularizer_that_has_zeros(width):
    A = gaussians(20, 30, width)
    for seed in range(15):
        b, diagonal = normal(20, seed=seed), normal(30, seed=seed + 50).clamp_min(0)
        box = half_open_box(30, seed)
        x = nfnet.solve(A, b, regularizer=diagonal, bounds=box).x
        stack = torch.cat([A, diagonal.diag()]), torch.cat([b, torch.zeros(30)])
        assert misfit(*stack, x) <= misfit(*stack, by_bvls(*stack, *box)) * (1 + 1e-9)


@pytest.mark.parametrize("bounds", [None, (0, None)])
@pytest.mark.parametrize("size", [1e-170, 1e-300])
def test_a_nearly_empty_row_whose_b_is_out_of_reach(size, bounds):
    A, b = normal(12, 5), normal(12, seed=1)
    A[0] *= size
    expected = by_nnls(A, b) if bounds else torch.linalg.lstsq(A, b).solution
    torch.testing.assert_close(nfnet.solve(A, b, bounds=bounds).x, expected)


def test_an_x_whose_rounding_drowns_b_is_not_called_converged():
    for seed in range(60):
        A = gaussians(30, 30, 0.01)[:20]  # the last columns hold nothing but the blur's tails
        b, box = normal(20, seed=seed), half_open_box(30, seed)
        solution = nfnet.solve(A, b, bounds=box, on_failure="ignore")
        assert not solution.converged or misfit(A, b, solution.x) <= misfit(A, b, by_bvls(A, b, *box)) + 1e-2


@pytest.mark.parametrize(("n", "damp"), [(800, 0.0), (900, 0.0), (1100, 0.0), (3000, 0.0), (1100, 1e-6)])
def test_sums_of_decays_take_one_round_at_any_size(n, damp):
    A = tensor(np.exp(-np.geomspace(0.01, 10, 32)[:, None] / np.geomspace(0.01, 10, n)))
    b = A[:, [n // 5, n // 2, -9]].sum(1) + 1e-3 * normal(32)
    solution = nfnet.solve(A, b, damp, bounds=(0, None))
    assert misfit(A, b, solution.x) <= misfit(A, b, by_nnls(A, b)) * (1 + 1e-6)
    assert solution.route[-1].steps == 1


@pytest.mark.parametrize("start", ["none"], indirect=True)
def test_one_futile_release_does_not_end_the_search(start):
    A = torch.stack([with_rank(6, 14, 6, seed=seed, condition=1e13) for seed in range(12)])
    solution = nfnet.solve(A, normal(12, 6), bounds=half_open_box(14, 0), on_failure="ignore")
    assert solution.converged.sum() >= 11
