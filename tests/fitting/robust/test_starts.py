"""Systems that each need one part of a start. Unless a test says otherwise, the true x is zero."""

import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import nfnet
from nfnet import Trust
from nfnet.fitting.robust import ransac

sys.path.insert(0, str(Path(__file__).parents[3] / "scripts"))
from benchmarks import trust as benchmark

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def excess(A, b, good, robust=True):
    """The mean error in x, over that of least squares on the good equations."""
    best = benchmark.weighted_fit(A, b, np.broadcast_to(good, b.shape))
    return nfnet.solve(A, b, robust=robust).x.norm(dim=1).mean() / np.linalg.norm(best, axis=1).mean()


@pytest.mark.parametrize(
    "case", [("cluster", 5, 3, 0.1), ("cluster", 10, 3, 1), ("cluster", 5, 10, 0.1)], ids=str
)
def test_the_benchmarks_hardest_clusters_cost_under_a_half(case):
    A, b, x, good = benchmark.generate(benchmark.Case(*case), 0.3, True, 24)
    assert excess(A, b - np.einsum("kij,kj->ki", A, x), good) < 1.5


def test_a_cluster_among_many_columns_is_found_along_a_principal_axis():
    random = np.random.default_rng(1)
    A = random.standard_normal((3, 600, 50))
    b = random.standard_normal((3, 600))
    A[:, :120] += 10 / 50**0.5
    b[:, :120] += 15
    assert excess(A, b, np.arange(600) >= 120) < 1.5


def test_bad_equations_within_the_core_are_reweighted_away():
    random = np.random.default_rng(1)
    A = random.standard_normal((60, 60, 10))
    b = random.standard_normal((60, 60))
    b[:, :18] += 10 * random.choice([-1, 1], (60, 18))
    assert excess(A, b, np.arange(60) >= 18) < 2.3


@pytest.mark.parametrize("seed", [1, 4])
def test_rare_categories_keep_their_rows_beside_a_cluster(seed):
    random = np.random.default_rng(seed)
    dummies = np.eye(5)[np.repeat(range(5), [50, 30, 10, 6, 4])]
    A = np.dstack([np.tile(dummies, (30, 1, 1)), random.standard_normal((30, 100, 2))])
    b = random.standard_normal((30, 100))
    A[:, :15, 5:] = 6 + 0.3 * A[:, :15, 5:]
    b[:, :15] += 12
    b[:, [91, 97]] += 30
    assert excess(A, b, ~np.isin(range(100), [*range(15), 91, 97])) < 2


def test_tied_rows_get_the_same_trust_in_any_order():
    random = np.random.default_rng(0)
    A = np.tile(np.eye(4), (20, 12, 1))
    b = (2 * random.standard_normal((20, 48))).round()
    b[:, :6] += 20
    order = random.permutation(48)
    shuffled = nfnet.solve(A[:, order], b[:, order], robust=True)
    assert_close(shuffled.trust, nfnet.solve(A, b, robust=True).trust[:, order], rtol=0, atol=1e-6)


@pytest.mark.parametrize(("name", "most"), [("polynomial of degree 7", 1.1), ("20 hat functions", 4.5)])
def test_hubers_start_holds_a_curve_with_30_percent_of_outliers(name, most):
    A = benchmark.designs()[name]
    random = np.random.default_rng([benchmark.SEED, 30])
    bad = random.random((60, 200)) < 0.3
    b = random.standard_normal(bad.shape) + bad * random.choice([-100, 100], bad.shape)
    curves = nfnet.solve(np.tile(A, (60, 1, 1)), b, robust=True).x.numpy() @ A.T
    assert abs(curves).max(1).clip(max=20).mean() < most


@pytest.mark.parametrize("trusted", ["exact constraints", "one spare"])
def test_trusted_equations_that_cannot_show_the_noise_do_not_set_it(trusted):
    random = np.random.default_rng(7)
    A = random.standard_normal((10, 100, 3))
    noise = random.standard_normal((10, 100))
    marked = np.arange(100) < (4 if trusted == "one spare" else 8)
    noise[:, marked] *= 1e-3 if trusted == "one spare" else 0
    trust = nfnet.solve(A, A.sum(2) + noise, robust=Trust(trusted=marked)).trust
    assert (trust > 0.5).double().mean() > 0.95


def test_a_wild_row_does_not_set_the_basis_for_ransac():
    random = np.random.default_rng(8)
    A = random.standard_normal((4, 100, 3))
    good = np.arange(100) < 45
    b = A.sum(2) + 0.1 * random.standard_normal((4, 100)) + ~good * 30 * random.standard_normal((4, 100))
    A[:, -1] *= 1e9
    assert (nfnet.solve(A, b, robust=Trust(noise=0.1)).x - 1).abs().max() < 0.1


def test_trusted_equations_shrink_the_draws_so_that_one_batch_is_enough(monkeypatch):
    batches = []
    best_fits = ransac._Draws.best_fits

    def counted(draws, picks):
        batches.append(picks.shape)
        return best_fits(draws, picks)

    monkeypatch.setattr(ransac._Draws, "best_fits", counted)
    random = np.random.default_rng(0)
    rows = np.arange(100)
    b = 0.1 * random.standard_normal(100) + (rows > 45) * 30 * random.standard_normal(100)
    x = nfnet.solve(random.standard_normal((100, 8)), b, robust=Trust(noise=0.1, trusted=rows < 6)).x
    assert x.norm() < 0.1 and batches == [(256, 2)]


def as_operator(A):
    return nfnet.Operator(A.shape, A.mv, A.T.mv, dtype=A.dtype)


def test_an_operators_start_survives_fill_values_in_b():
    random = np.random.default_rng(0)
    A = torch.from_numpy(random.standard_normal((80, 4)))
    b = 0.1 * random.standard_normal(80)
    b[:12] = 9.97e36  # netCDF marks missing data with this.
    assert nfnet.solve(as_operator(A), b, robust=True).x.norm() < 0.05


def test_what_a_loose_tolerance_leaves_is_no_outlier():
    A = torch.from_numpy(np.random.default_rng(0).standard_normal((400, 60)))
    solution = nfnet.solve(as_operator(A), A.sum(1), robust=True, tol=1e-3, preconditioner="none")
    assert solution.trust.min() > 0.5
