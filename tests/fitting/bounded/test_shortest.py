"""Of several minimizers within bounds the shortest is returned."""

import pytest
import torch
from systems import LAYOUTS, as_layout, by_bvls, error, normal, random_sparse, tensor, with_rank

import nfnet
from nfnet.fitting.bounded import guess

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")


def by_bisection(row, target, lower, upper):
    """The shortest x in the box with row · x = target is clip(λ row), and row · x rises with λ."""
    below, above = -1e6, 1e6
    for _ in range(100):
        middle = (below + above) / 2
        x = (middle * row).clamp(lower, upper)
        below, above = (middle, above) if row @ x < target else (below, middle)
    return x


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_box_that_does_not_hold_zero(layout, dtype, start):
    A, b = torch.tensor([[-8, -1, 7, -5]], dtype=dtype), torch.tensor([-31], dtype=dtype)
    x = nfnet.solve(as_layout(A, layout), b, bounds=(tensor([2, 2, 1, 2]), tensor([4, 4, 3, 4]))).x
    assert error(x, tensor([288 / 89, 2, 1, 180 / 89])) < 100 * torch.finfo(dtype).eps


def test_a_batch_with_one_equation_each(start):
    A, lower = normal(20, 1, 30), 2 * normal(20, 30, seed=1)
    upper = lower + 3 * normal(20, 30, seed=2).abs()
    b = (A @ normal(20, 30, seed=3).clamp(lower, upper)[..., None])[..., 0]
    x = nfnet.solve(A, b, bounds=(lower, upper)).x
    for i in range(20):
        assert error(x[i], by_bisection(A[i, 0], b[i, 0], lower[i], upper[i])) < 1e-12


@pytest.mark.parametrize("damp", [1e-8, 1e-20])
def test_a_damping_below_rounding_gives_the_shortest_too(damp, start):
    rows, lower = normal(20, 30), 2 * normal(20, 30, seed=1)
    targets = (rows * (lower + 0.4)).sum(1)
    A = torch.stack([rows, rows], 1)
    b = torch.stack([targets + 5, targets - 5], 1)
    x = nfnet.solve(A, b, damp, bounds=(lower, lower + 2)).x
    for i in range(20):
        assert error(x[i], by_bisection(rows[i], targets[i], lower[i], lower[i] + 2)) < 1e-6


def test_thousands_of_unknowns():
    row, lower = normal(3000), normal(3000, seed=1)
    target = row @ (lower + 0.5)
    x = nfnet.solve(row[None], target[None], bounds=(lower, lower + 1)).x
    assert error(x, by_bisection(row, target, lower, lower + 1)) < 1e-12


@pytest.mark.parametrize("seed", range(5))
def test_weights_and_equations_that_cannot_be_met(seed, start):
    A, lower = normal(3, 12, seed=seed).repeat(2, 1), normal(12, seed=seed + 5)
    b = A @ (lower + 1) + 0.1 * normal(6, seed=seed + 10)
    weights = tensor([1, 2, 3, 4, 0, 9])
    x = nfnet.solve(A, b, weights=weights, bounds=(lower, lower + 2)).x
    roots = weights.sqrt()
    assert error(x, by_bvls(A * roots[:, None], b * roots, lower, lower + 2, damp=1e-4)) < 1e-6


def test_a_large_sparse_matrix():
    A = random_sparse(300, 1100, 8)
    expected = torch.from_numpy(A.T @ normal(300).numpy()).clamp(-0.5, 1)  # of the form clip(Aᵀλ)
    assert error(nfnet.solve(A, A @ expected.numpy(), bounds=(-0.5, 1)).x, expected) < 1e-9


@pytest.mark.parametrize("options", [{"bounds": (0, None)}, {"preconditioner": "factor"}], ids=str)
@pytest.mark.parametrize("seed", range(3))
def test_unknowns_that_an_fft_blur_does_not_see_stay_zero(seed, options):
    taps = torch.nn.functional.pad(tensor([1, 0.5, 0.2]), (0, 61))
    seen = ((torch.arange(64) < 20) | (torch.arange(64) >= 35)).repeat(2)

    def blur(x):
        return torch.fft.irfft(torch.fft.rfft(taps) * torch.fft.rfft(x)).repeat(2)[seen]

    A = torch.stack([taps.roll(shift) for shift in range(64)], 1).repeat(2, 1)[seen]
    b = A @ (2 + normal(64, seed=seed).tanh()) + 0.01 * normal(len(A), seed=seed)
    x = nfnet.solve(nfnet.Operator(A.shape, blur, dtype=torch.float64), b, **options).x
    assert error(x, torch.linalg.pinv(A) @ b) < 1e-10


def test_an_empty_equation_changes_nothing():
    row = normal(12)
    A = torch.stack([torch.zeros_like(row), row])
    x = nfnet.solve(A, tensor([0, 0.5]), bounds=(0, 0.5)).x
    assert error(x, by_bisection(row, 0.5, 0, 0.5)) < 1e-12


def test_the_rounding_of_single_precision_does_not_pass_for_rank():
    A = with_rank(8, 14, 4, condition=10)
    b = normal(8)
    x = nfnet.solve(A.float(), b.float(), bounds=(-99, 99)).x
    assert error(x.double(), torch.linalg.pinv(A, rtol=1e-9) @ b) < 1e-4


def test_without_a_clear_rank_the_first_guess_is_no_longer_than_the_first_minimizer(monkeypatch):
    """Here the x of least norm misses A y, and the fit that mends this may end far from it."""
    fit_by_qr = guess._fit_by_qr
    as_point_of_box = guess._as_point_of_box
    lengths = []

    def noting_fit(*arguments):
        fit = fit_by_qr(*arguments)
        lengths.append(fit.x.norm(dim=1))
        return fit

    def noting_guess(problem, rows):
        lengths.append(rows.norm(dim=1))
        return as_point_of_box(problem, rows)

    monkeypatch.setattr(guess, "_fit_by_qr", noting_fit)
    monkeypatch.setattr(guess, "_as_point_of_box", noting_guess)
    A = torch.stack([with_rank(8, 14, 8, seed=seed, condition=1e14) for seed in range(100)])
    nfnet.solve(A, A @ normal(100, 14, 1).clamp(0, 0.5), bounds=(0, 0.5))
    first, _, chosen = lengths
    assert (chosen <= first).all() and (chosen < 0.99 * first).any()
