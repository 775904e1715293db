"""Inputs that the search within bounds gets right only through one of its safeguards."""

import pytest
import torch
from systems import by_bvls, by_svd, error, normal, tensor, with_rank

import nfnet
from nfnet.fitting.bounded import start as first_guess

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")


def test_reducing_a_tall_matrix_does_not_hide_its_lack_of_rank():
    A = with_rank(80, 20, 12)[:, [*range(20), 0, 1]]
    b = normal(80)
    assert error(nfnet.solve(A, b, bounds=(-9, 9)).x, by_bvls(A, b, -9, 9, damp=1e-6)) < 1e-3


def test_a_heavy_row_whose_b_is_zero_is_an_equality_constraint():
    A = normal(9, 5)
    b = normal(9, seed=1)
    constraint = 1e16 * torch.tensor([[1.0, -1, 0, 0, 0]]).double()
    x = nfnet.solve(torch.cat([A, constraint]), torch.cat([b, torch.zeros(1)]), bounds=(-9, 9)).x
    merged = torch.cat([A[:, :2].sum(1, keepdim=True), A[:, 2:]], 1)
    assert error(x, by_svd(merged, b)[[0, 0, 1, 2, 3]]) < 1e-10


@pytest.mark.parametrize("start", ["none"], indirect=True)
def test_light_rows_count_when_their_residual_is_below_the_heavy_rows_rounding(start):
    for seed in range(8):
        A = normal(9, 5, seed=seed)
        A[0] = A[0].abs()
        b = normal(9, seed=seed + 10)
        b[0] = 1
        rows = torch.tensor([1.0] + [1e-17] * 8, dtype=torch.float64)
        x = nfnet.solve(A * rows[:, None], b * rows, bounds=(0, None)).x
        milder = rows.clamp_min(1e-4)
        assert error(x, by_bvls(A * milder[:, None], b * milder, 0, torch.inf)) < 1e-5


def test_a_b_whose_squares_underflow():
    A = normal(9, 5)
    b = normal(9, seed=1)
    x = nfnet.solve(A, 1e-200 * b, bounds=(0, None)).x
    assert error(1e200 * x, by_bvls(A, b, 0, torch.inf)) < 1e-12


def test_a_box_so_far_from_zero_that_its_squares_overflow():
    A = normal(9, 5)
    solution = nfnet.solve(A, normal(9, seed=1), bounds=(1e200, 2e200))
    expected = by_bvls(A, torch.zeros(9).double(), 1, 2)
    assert error(solution.x / 1e200, expected) < 1e-12
    assert error(solution.residual_norm / 1e200, (A @ expected).norm()) < 1e-12


def test_a_first_guess_on_trailing_singular_values_mostly_needs_one_round():
    A = torch.stack([with_rank(6, 14, 6, seed=seed, condition=1e7) for seed in range(60)]).float()
    b = A @ normal(60, 14, 1).float().clamp(0, 0.5)
    solution = nfnet.solve(A, b, bounds=(0, None), on_failure="ignore")
    assert solution.iterations.float().mean() < 1.4
    assert (A @ solution.x - b).norm() < 1e-5 * b.norm()


@pytest.mark.parametrize("start", ["projected"], indirect=True)
def test_the_units_of_the_columns_do_not_slow_the_projected_steps(start):
    A = normal(60, 20) * torch.logspace(0, 3, 20)
    assert nfnet.solve(A, normal(60, seed=1), bounds=(0, None)).route[0].steps <= 64


@pytest.mark.parametrize("start", ["projected"], indirect=True)
def test_projected_steps_after_a_release_save_rounds(start, monkeypatch):
    """A string rests on a floor. Rounds alone would lift it by one unknown on each side at a time."""
    monkeypatch.setattr(first_guess, "_MOST_STEPS", 0)
    A = torch.cat([5 * torch.eye(60).diff(dim=0), torch.eye(60)]).double()
    b = torch.zeros(119).double()
    b[59:] = -0.02
    b[89] = 1
    solution = nfnet.solve(A, b, bounds=(0, None))
    assert error(solution.x, by_bvls(A, b, 0, torch.inf)) < 1e-10
    assert solution.route[-1].steps <= 3


@pytest.mark.parametrize("start", ["none"], indirect=True)
def test_a_round_binds_many_unknowns_at_once(start):
    b = torch.linspace(2, 3, 30).double()
    solution = nfnet.solve(torch.eye(30).double(), b, bounds=(-1, 1))
    assert (solution.x == 1).all() and solution.route[-1].steps == 2


@pytest.mark.parametrize("light", [1e-150, 1e-160, 1e-170, 1e-300])
def test_a_row_whose_pull_underflows_is_met_or_reported(light, start):
    A = tensor([[1, 0, 0], [0, light, light], [2, 0, 0]])
    solution = nfnet.solve(A, A.sum(1), bounds=(0, None), on_failure="ignore")
    if solution.converged:
        assert error(solution.x, tensor([1, 1, 1])) < 1e-14
    else:
        assert solution.status is nfnet.Status.ROWS_TOO_UNEVEN and light < 1e-160
