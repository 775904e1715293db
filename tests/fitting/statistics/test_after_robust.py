"""`statistics=True` after a robust fit, against simulation. The true x is zero throughout."""

import re
import warnings

import pytest
import scipy.stats
import torch
from systems import normal, tensor
from torch.testing import assert_close

import nfnet

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::nfnet.ConvergenceWarning")


def coverage(solution):
    figures = solution.statistics
    widths = torch.from_numpy(scipy.stats.t.ppf(0.975, figures.degrees_of_freedom))[:, None]
    return (solution.x.abs() < widths * figures.standard_errors).double().mean()


@pytest.mark.parametrize("size", [0, 5, 10, 100])
def test_after_a_robust_fit_the_intervals_cover_the_truth(size):
    A = normal(500, 120, 4)
    b = normal(500, 120, seed=1)
    b[:, :24] += size * normal(500, 24, seed=2).sign()
    solution = nfnet.solve(A, b, robust=True, statistics=True)
    assert 0.92 < coverage(solution) < 0.97
    assert 0.95 < solution.statistics.noise.median() < 1.15


@pytest.mark.parametrize("shape", [(12, 3), (15, 2), (20, 4), (30, 8)])
@pytest.mark.parametrize("outlier", [0, 100])
def test_small_fits_cover_the_truth_too_and_seldom_warn(shape, outlier):
    A = normal(600, *shape)
    b = normal(600, shape[0], seed=1)
    b[:, :2] += outlier
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = nfnet.solve(A, b, robust=True, statistics=True)
        errors = solution.statistics.standard_errors
    warned = sum(int(re.search(r"in (\d+) of 600", str(each.message))[1]) for each in caught)
    assert 0.93 < coverage(solution) < 0.97
    assert (solution.x.abs() > 5 * errors).any(1).double().mean() < 0.015
    assert 0.9 < solution.statistics.noise.median() < 1.1
    assert warned < 0.03 * 600


def test_the_errors_allow_for_trust_that_depends_on_the_residual():
    """These rules give many good equations middling trust. Their weights alone would give a mean of 1.5."""
    rules = "IF residual is small THEN trust is 0.99 WITH slopes residual -3"
    network = nfnet.NeuroFuzzyNetwork.from_rules(rules).requires_grad_(False)
    solution = nfnet.solve(normal(300, 200, 3), normal(300, 200, seed=1), robust=network, statistics=True)
    assert 0.95 < solution.statistics.noise.median() < 1.05
    assert 0.8 < (solution.x / solution.statistics.standard_errors).square().mean() < 1.3


@pytest.mark.parametrize("unit", [1.0, 1e-3])
def test_a_small_fit_that_leaves_out_many_moderate_errors_warns_unless_the_noise_is_given(unit):
    A = torch.ones(18, 1, dtype=torch.float64)
    good = torch.linspace(-1.5, 1.5, 12).double()
    signs = tensor([1, -1] * 3)

    def noise(size, robust=True):
        b = unit * torch.cat([good, size * signs])
        return nfnet.solve(A, b, robust=robust, statistics=True).statistics.noise / unit

    with pytest.warns(UserWarning, match="may agree by chance"):
        noise(12)
    assert_close(noise(1000), good.std())
    assert_close(noise(12, nfnet.Trust(noise=unit)), good.std())


def test_a_square_system_has_no_noise_and_no_warning_of_chance():
    with pytest.warns(UserWarning, match="no spare equations"):
        solution = nfnet.solve(normal(6, 6), normal(6), robust=True, statistics=True)
    assert solution.statistics.noise.isnan()


def test_equations_without_weight_do_not_count():
    A = normal(30, 3)
    b = normal(30, seed=1)
    weighted = nfnet.solve(A, b, weights=1.0 * (torch.arange(30) < 20), robust=True, statistics=True)
    alone = nfnet.solve(A[:20], b[:20], robust=True, statistics=True)
    assert weighted.statistics.degrees_of_freedom == alone.statistics.degrees_of_freedom
    assert_close(weighted.statistics.standard_errors, alone.statistics.standard_errors, rtol=1e-3, atol=0)


def test_a_large_fit_that_leaves_out_a_third_does_not_warn_of_chance():
    b = normal(120, seed=1)
    b[:42] += 12 * normal(42, seed=2).sign()
    assert 0.8 < nfnet.solve(normal(120, 3), b, robust=True, statistics=True).statistics.noise < 1.2
