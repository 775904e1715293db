"""Inputs on which the search within bounds ends soon only through one of its safeguards."""

import pytest
import scipy.optimize
import torch
from systems import as_layout, by_bvls, error, normal, random_sparse, tensor, with_rank

import nfnet
from nfnet.fitting.bounded import ties

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")
without_first_guess = pytest.mark.parametrize("start", ["none"], indirect=True)


@without_first_guess
def test_a_solution_that_leaves_the_box_by_rounding_is_not_blocked(start):
    A = normal(30, 20)
    expected = normal(20, seed=1).clamp(0, 0.5)
    solution = nfnet.solve(A, A @ expected, bounds=(0, 0.5), x0=torch.full_like(expected, 0.25))
    assert error(solution.x, expected) < 1e-13 and solution.route[-1].steps == 1


def test_an_exact_fit_ends_the_search_whatever_its_rounding_pulls_at():
    A = torch.stack([with_rank(14, 10, 10, seed=seed, condition=1e3) for seed in range(40)])
    expected = normal(40, 10, 1).clamp(0, 0.5)
    solution = nfnet.solve(A, A @ expected, bounds=(0, 0.5))
    assert error(solution.x, expected) < 1e-10 and solution.iterations.float().mean() < 1.3


@without_first_guess
def test_an_x_that_fits_stays_where_rounding_puts_the_minimizer_outside_the_box(start):
    A = with_rank(12, 8, 8, condition=1e12)
    x0 = normal(8)
    b = A @ x0 + 1e-15 * normal(12, seed=1)
    solution = nfnet.solve(A, b, bounds=(x0 - 1e-7, x0 + 1e-7), x0=x0)
    assert solution.residual_norm < 1e-14 and solution.route[-1].steps <= 3


@without_first_guess
def test_of_many_minimizers_on_a_face_the_nearest_is_taken_if_the_shortest_is_outside(start):
    A = normal(5, 20)
    centre = 3 + normal(20, seed=1)
    b = A @ centre + 0.01 * normal(5, seed=2)
    solution = nfnet.solve(A, b, bounds=(centre - 1, centre + 1), x0=centre)
    assert error(A @ solution.x, b) < 1e-13 and solution.route[-1].steps == 1


@without_first_guess
def test_the_rounding_of_heavy_rows_releases_no_unknown_of_a_wide_damped_matrix(start):
    """The start is the minimizer. A residual computed as b - A x would seem to pull at its bound unknowns."""
    rows = torch.tensor([1e8, 1e7, 1, 1, 1]).double()[:, None]
    A = normal(20, 5, 24) * rows
    b = normal(20, 5, 1, seed=1) * rows
    x0 = nfnet.solve(A, b, 1e-3, bounds=(0, None)).x
    solution = nfnet.solve(A, b, 1e-3, bounds=(0, None), x0=x0)
    assert error(A @ solution.x / rows, b / rows) < 1e-4 and (solution.iterations == 1).all()


def test_the_tails_of_a_narrow_blur_do_not_spoil_the_first_guess():
    """Most entries are zero, or so small that their squares are."""
    distances = torch.linspace(0, 1, 10).double()[:, None] - torch.linspace(0, 1, 15).double()
    A = (-0.5 * (distances / 0.012).square()).exp()
    b = normal(10, 12)
    solution = nfnet.solve(A, b, bounds=(-1, 1))
    assert (solution.iterations == 1).all()
    assert error(A @ solution.x[:, 0], A @ by_bvls(A, b[:, 0], -1, 1)) < 1e-8


@pytest.mark.parametrize("start", ["projected"], indirect=True)
@pytest.mark.parametrize("layout", ["sparse", "operator"])
def test_an_unknown_in_no_equation_starts_no_search_for_a_shorter_minimizer(layout, start, monkeypatch):
    monkeypatch.setattr(ties, "solve_on_faces", lambda *_: pytest.fail("a shorter minimizer was sought"))
    A = tensor(random_sparse(90, 40).toarray())
    A[:, 7] = 0
    b = normal(90, seed=1)
    x = nfnet.solve(as_layout(A, layout), b, bounds=(0, None)).x
    assert error(x, tensor(scipy.optimize.nnls(A.numpy(), b.numpy())[0])) < 1e-10
