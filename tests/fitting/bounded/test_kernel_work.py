"""The work that the compiled first guesses do. The kernels run as plain Python here, so that calls count."""

import pytest
import torch
from systems import error, normal, with_rank

import nfnet
from nfnet.kernels import box, box_qr, box_shortest, box_table

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")


@pytest.fixture
def calls_of(monkeypatch):
    """Return a function that starts to list the calls of one piece of a kernel."""
    for module in (box, box_qr, box_shortest, box_table):
        for name, value in list(vars(module).items()):
            if hasattr(value, "py_func"):
                monkeypatch.setattr(module, name, value.py_func)

    def start_listing(module, name):
        piece = getattr(module, name)
        calls = []

        def listed(*arguments):
            calls.append(name)
            return piece(*arguments)

        monkeypatch.setattr(module, name, listed)
        return calls

    return start_listing


def test_unknowns_that_leave_the_box_in_the_first_step_are_bound_together(calls_of):
    steps = calls_of(box, "_find_newton_step")
    x = nfnet.solve(torch.eye(20).double(), torch.linspace(2, 3, 20).double(), bounds=(-1, 1)).x
    assert (x == 1).all() and len(steps) == 2


def test_a_descent_of_mere_rounding_releases_no_unknown(calls_of):
    """The unconstrained solution lies on many bounds, so no descent holds it there."""
    steps = calls_of(box, "_find_newton_step")
    A = torch.stack([with_rank(14, 10, 10, seed=seed, condition=1e3) for seed in range(20)])
    expected = normal(20, 10, 1).clamp(0, 0.5)
    assert error(nfnet.solve(A, A @ expected, bounds=(0, 0.5)).x, expected) < 1e-10
    assert len(steps) < 4 * len(A)


def test_only_the_largest_descent_is_tested_if_it_passes(calls_of):
    """Each descent is larger than those before it, so a scan from the left would test them all."""
    tests = calls_of(box_qr, "_has_significant_descent")
    row = torch.linspace(1, 2, 30).double()
    x = nfnet.solve(row[None], torch.ones(1).double(), bounds=(0, None)).x
    assert error(x, row / row.square().sum()) < 1e-12
    assert len(tests) < 5


def test_no_descent_is_tested_once_the_fit_is_exact(calls_of):
    """The second equation repeats the first, and so leaves a residual of mere rounding."""
    tests = calls_of(box_qr, "_has_significant_descent")
    row = torch.linspace(1, 2, 30).double()
    A = torch.stack([row, 0.7 * row])
    b = torch.tensor([1.0, 0.7], dtype=torch.float64)
    x = nfnet.solve(A, b, bounds=(-9, 9)).x
    assert error(x, row / row.square().sum()) < 1e-12
    assert len(tests) < 5


def test_the_shortest_minimizer_of_a_singular_matrix_takes_few_steps(calls_of):
    steps = calls_of(box_shortest, "_solve_damped")
    A = torch.stack([with_rank(8, 12, 5, seed=seed, condition=1e3) for seed in range(6)])
    expected = (A.mT @ normal(6, 8, 1)).clamp(-0.1, 0.1)  # of the form clip(Aᵀλ)
    assert error(nfnet.solve(A, A @ expected, bounds=(-0.1, 0.1)).x, expected) < 1e-9
    assert len(steps) < 15 * len(A)
