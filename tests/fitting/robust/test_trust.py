"""Robust solves: what they find, and what must not change their answer."""

import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

import nfnet
from nfnet import NeuroFuzzyNetwork, NeuroFuzzySolver
from nfnet.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::nfnet.errors.ConvergenceWarning")


def normal(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def spoiled(m=80, n=4, bad=12, size=3.0, noise=0.1, seed=0, dtype=torch.float64):
    """A, b and the true x. The first `bad` equations are off by `size`."""
    A = normal(m, n, seed=seed, dtype=dtype)
    x = normal(n, seed=seed + 100, dtype=dtype)
    b = A @ x + noise * normal(m, seed=seed + 200, dtype=dtype)
    b[:bad] += size
    return A, b, x


def least_squares(A, b):
    return torch.from_numpy(np.linalg.lstsq(A.numpy(), b.numpy())[0])


def robust(A, b, **options):
    return nfnet.solve(A, b, robust=True, **options)


def exact_majority(noise, size):
    return pytest.warns(UserWarning, match="fit exactly") if size and not noise else nullcontext()


def median_error(A, noise, good):
    """Over that of a fit to the good equations. The true x is all ones."""
    b = A.sum(-1) + noise
    best = torch.linalg.lstsq(A[:, good], b[:, good, None]).solution[..., 0]
    return (robust(A, b).x - 1).norm(dim=1).median() / (best - 1).norm(dim=1).median()


def test_clean_data_lose_under_a_tenth_to_least_squares():
    assert median_error(normal(200, 200, 5), normal(200, 200, seed=1), slice(None)) < 1.1


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("kind", ["scattered", "one-sided", "loose cluster", "tight cluster"])
def test_30_percent_of_bad_equations_cost_under_a_half(kind, intercept):
    A = normal(200, 200, 5, seed=2)
    noise = normal(200, 200, seed=3)
    if kind == "scattered":
        noise[:, :60] += 30 * normal(200, 60, seed=4)
    elif kind == "one-sided":
        noise[:, :60] += 6
    else:
        spread = 1 if kind == "loose cluster" else 0.02
        A[:, :60] = 4 + spread * A[:, :60]
        noise[:, :60] = 12 + spread * noise[:, :60]
    if intercept:
        A[..., 0] = 1
    assert median_error(A, noise, slice(60, None)) < 1.5


def test_a_fit_to_all_rows_is_no_start_where_a_wide_cluster_has_captured_it():
    """No gap sets the cluster apart. Only the core's own rows contradict the fit (Chow's test)."""
    A = normal(40, 200, 5, seed=2)
    noise = normal(40, 200, seed=3)
    A[:, :40] = 3 + 2 * A[:, :40]
    A[..., 0] = 1
    noise[:, :40] += 8
    assert median_error(A, noise, slice(40, None)) < 1.5


def design(name):
    t = np.linspace(0, 1, 200)
    random = np.random.default_rng(0)
    if name == "hats":
        return np.maximum(0, 1 - np.abs(19 * t[:, None] - np.arange(20)))
    if name == "dummies":
        return np.c_[np.ones(200), random.random((200, 5)) < 0.1]
    if name == "sparse":
        return random.standard_normal((400, 40)) * (random.random((400, 40)) < 0.08)
    return np.vander(t, {"cubic": 4, "degree 7": 8}[name])


@pytest.mark.parametrize("share", [0, 0.15])
@pytest.mark.parametrize("name", ["cubic", "degree 7", "hats", "dummies", "sparse"])
def test_a_structured_design_keeps_its_good_rows_in_every_direction(name, share):
    A = design(name)
    random = np.random.default_rng(1)
    bad = random.random((10 if name == "sparse" else 40, len(A))) < share
    b = random.standard_normal(bad.shape) + bad * random.choice([-100, 100], bad.shape)  # the true x is zero
    solution = robust(np.tile(A, (len(b), 1, 1)), b)
    outvoted = (bad @ np.abs(A) > ~bad @ np.abs(A)).any(1)  # no method can tell which rows are right there
    assert outvoted.mean() < 0.2 and np.abs(solution.x.numpy() @ A.T)[~outvoted].max() < 10
    assert ((solution.trust.numpy() < 0.5) & ~bad).mean() < 0.02


def test_a_curves_trust_is_unchanged_by_its_basis_units_and_the_order_of_rows():
    A = torch.from_numpy(design("degree 7"))
    b = normal(200)
    order = normal(200, seed=1).argsort()
    b[order[:30]] += 50
    legendre = np.polynomial.legendre.legvander(np.linspace(-1, 1, 200), 7)
    other = robust(torch.from_numpy(legendre)[order], 1e9 * (b + A.sum(1))[order]).trust
    assert_close(other, robust(A, b).trust[order], rtol=0, atol=1e-7)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("name", "outliers"),
    [
        ("stackloss", [1, 3, 4, 21]),
        ("hbk", list(range(1, 11))),
        ("starsCYG", [11, 20, 30, 34]),
        ("telef", list(range(15, 21))),
        ("wood", [4, 6, 8, 19]),
    ],
)
def test_the_textbook_outliers_are_the_least_trusted(data, name, outliers, dtype):
    rows = np.loadtxt(data / "outliers" / f"{name}.csv", delimiter=",", skiprows=1, dtype=dtype)
    rows[:, 0] = 1
    trust = robust(rows[:, :-1], rows[:, -1]).trust.numpy()
    places = np.array(outliers) - 1
    assert trust[places].max() < min(0.1, np.delete(trust, places).min())


def test_x_minimizes_the_residual_weighted_by_weights_and_trust_with_damping():
    A, b, _ = spoiled()
    weights = 0.5 + normal(80, seed=5).sigmoid()
    solution = robust(A, b, weights=weights, damp=2.0)
    weighted = A.T * weights * solution.trust
    assert_close(solution.x, torch.linalg.solve(weighted @ A + 4 * torch.eye(4), weighted @ b))
    assert solution.converged and solution.trust[:12].max() < 0.01 and solution.trust.max() <= 1


@pytest.mark.parametrize("seed", range(4))
def test_trust_is_unchanged_by_units_mixing_shifts_and_the_order_of_rows(seed):
    A, b, _ = spoiled(size=0.4, seed=seed)
    trust = robust(A, b).trust
    order = normal(80, seed=9).argsort()
    units = torch.tensor([1e-40, 1, 1e6, 1e40], dtype=torch.float64)
    for other in (
        robust(A * units, b * -1e100).trust,
        robust(A, b * 1e-150).trust,
        robust(A @ normal(4, 4, seed=7), b + A @ (100 * normal(4, seed=8))).trust,
        robust(A[order], b[order]).trust[order.argsort()],
    ):
        assert_close(other, trust, rtol=0, atol=1e-7)


def test_equations_of_zero_weight_and_empty_ones_take_no_part():
    A, b, _ = spoiled(size=0.4)
    alone = robust(A, b)
    weights = torch.cat([torch.zeros(100), torch.ones(80)])
    ignored = robust(torch.cat([normal(100, 4), A]), torch.cat([1e6 * normal(100), b]), weights=weights)
    padded = robust(torch.cat([torch.zeros(100, 4), A]), torch.cat([torch.zeros(100), b]))
    for solution, idle in ((ignored, 0), (padded, 1)):
        assert_close(solution.x, alone.x)
        assert_close(solution.trust[100:], alone.trust)
        assert (solution.trust[:100] == idle).all()


def test_batch_members_and_columns_of_b_are_judged_as_if_alone():
    warnings.filterwarnings("ignore", "too few equations")
    A = normal(2, 40, 3)
    b = normal(2, 40, 3, seed=1) ** 3
    damp = torch.tensor([0.0, 1.0])
    together = robust(A, b, damp=damp, x0=torch.ones(2, 3, 3))
    assert together.trust.shape == b.shape and together.converged.shape == together.history.shape[1:] == (
        2,
        3,
    )
    for i, j in np.ndindex(2, 3):
        alone = robust(A[i], b[i, :, j], damp=damp[i])
        assert_close(together.x[i, :, j], alone.x)
        assert_close(together.trust[i, :, j], alone.trust)
        assert_close(together.residual_norm[i, j], alone.residual_norm)


def test_a_preconditioner_of_the_users_still_sees_single_vectors():
    A = normal(40, 3)
    b = normal(40, 2, seed=1) ** 3
    inverse = torch.linalg.inv(A.T @ A)
    assert_close(robust(A, b, preconditioner=inverse.mv).x, robust(A, b).x)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128])
@pytest.mark.parametrize(("noise", "size"), [(0.1, 3.0), (0.1, 1e18), (0.0, 3.0), (0.0, 0.0)])
def test_the_answer_is_that_of_the_good_equations(dtype, noise, size):
    A, b, _ = spoiled(noise=noise, size=size, dtype=dtype)
    with exact_majority(noise, size):
        solution = robust(A, b)
        bad = 12 if size else 0
    assert solution.x.dtype == dtype and solution.trust.dtype == dtype.to_real()
    assert (solution.x - least_squares(A[12:], b[12:])).norm() < noise / 8 + 100 * torch.finfo(dtype).eps
    assert (solution.trust[:bad] < 1e-3).all() and solution.trust[bad:].median() > 0.9


@pytest.mark.parametrize("factor", [1e2, 1e6, 1e12])
def test_a_wild_entry_of_A_is_distrusted(factor):
    A, b, _ = spoiled(bad=0)
    A[0] *= factor
    A[1, 2] *= factor
    assert (robust(A, b).x - least_squares(A[2:], b[2:])).norm() < 0.015


def test_a_far_row_that_agrees_still_sharpens_the_fit():
    A = normal(100, 80, 4)
    b = normal(100, 80, seed=1)
    A[:, 0] *= 30
    without = torch.linalg.lstsq(A[:, 1:], b[:, 1:, None]).solution[..., 0]
    errors = [(A[:, 0] * x).sum(1).abs().median() for x in (robust(A, b).x, without)]
    assert errors[0] < 0.25 * errors[1]


def test_zero_matrices_and_right_hand_sides_give_zero():
    A, b, _ = spoiled()
    for solution in (robust(A, 0 * b), robust(0 * A, b)):
        assert (solution.x == 0).all() and solution.trust.isfinite().all()


@pytest.mark.parametrize("seed", range(3))
def test_dummy_and_dependent_columns_give_the_good_equations_least_norm_answer(seed):
    groups = torch.tensor([0] * 60 + [1] * 30 + [2] * 9 + [3])
    dummies = torch.nn.functional.one_hot(groups).double()
    A = torch.cat([torch.ones(100, 1), dummies, torch.zeros(100, 1), normal(100, 2, seed=seed)], 1)
    b = A @ (50 * normal(8, seed=1)) + 0.1 * normal(100, seed=seed + 10)
    good = torch.arange(100) % 7 != 0
    b[~good] += 5
    solution = robust(A, b)
    assert (solution.x - least_squares(A[good], b[good])).norm() < 0.06
    assert solution.trust[~good].max() < 1e-3 and solution.trust[-1] > 0.5


@pytest.mark.parametrize(("m", "n"), [(100_000, 4), (1500, 120)])
def test_many_rows_or_columns(m, n):
    A, b, x = spoiled(m, n, bad=0)
    bad = m // 5
    A[:bad] += 30 / n**0.5
    b[:bad] = A[:bad] @ x + 5
    assert (robust(A, b).x - x).norm() < 1.3 * (least_squares(A[bad:], b[bad:]) - x).norm()


def test_a_full_matrix_in_a_sparse_layout_is_judged_as_the_dense_one():
    A, b, _ = spoiled()
    A[A.abs() < 0.1] = 0
    assert_close(robust(A.to_sparse(), b).trust, robust(A, b).trust)


def test_a_large_sparse_matrix_is_never_made_dense(monkeypatch):
    monkeypatch.delattr("nfnet.operators.sparse.Sparse.dense")
    random = np.random.default_rng(0)
    m = 12_000
    n = 600
    places = np.repeat(np.arange(m), 4), random.integers(n, size=4 * m)
    A = scipy.sparse.csr_array((random.standard_normal(4 * m), places))
    x = random.standard_normal(n)
    b = A @ x + 0.1 * random.standard_normal(m)
    b[:2400] += 20
    best = scipy.sparse.linalg.lsqr(A[2400:], b[2400:])[0]
    assert np.linalg.norm(robust(A, b).x.numpy() - x) < 1.2 * np.linalg.norm(best - x)


@pytest.mark.parametrize(("noise", "size"), [(0.1, 3.0), (0.1, 1e12), (0.0, 3.0)])
def test_an_operator_is_judged_on_its_residuals(noise, size):
    A, b, _ = spoiled(noise=noise, size=size)
    with exact_majority(noise, size):
        solution = robust(nfnet.Operator(A.shape, A.mv, A.T.mv), b)
    assert (solution.x - least_squares(A[12:], b[12:])).norm() < noise / 8 + 1e-12
    assert solution.trust[:12].max() < 1e-3 < 0.9 < solution.trust[12:].median()


@pytest.mark.parametrize(("m", "n", "used"), [(4, 4, 4), (3, 5, 3), (5, 4, 5), (20, 4, 4), (20, 4, 0)])
def test_without_spare_equations_it_warns_and_solves_as_usual(m, n, used):
    A = normal(m, n)
    b = normal(m, seed=1)
    weights = (torch.arange(m) < used).double()
    layer = NeuroFuzzySolver(robust=True)
    with pytest.warns(UserWarning, match="no spare equations"):
        solution = layer.solve(A, b, weights)
    assert_close(solution.x, torch.linalg.pinv(A[:used]) @ b[:used])
    assert (solution.trust == 1).all()
    solution.x.sum().backward()
    assert all((p.grad == 0).all() for p in layer.trust_network.parameters())


def test_the_random_state_is_left_alone():
    A, b, _ = spoiled()
    state = torch.get_rng_state()
    assert torch.equal(robust(A, b).x, robust(A, b).x) and torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("link", ["sigmoid", "identity"])
def test_trust_is_what_the_users_rules_conclude(link):
    low, high = (0.02, 0.9) if link == "sigmoid" else np.log([0.02 / 0.98, 9])
    network = NeuroFuzzyNetwork.from_rules(
        f"IF leverage is low THEN trust is {high}\nIF leverage is high THEN trust is {low}",
        link=link,
        terms={"leverage": {"low": (1, 1), "high": (9, 1)}},
    )
    A, b, _ = spoiled()
    A[5] *= 1000
    expected = torch.where(torch.arange(80) == 5, 0.02, 0.9).double()
    with pytest.warns(UserWarning, match="a minority"):  # these rules trust the outliers
        trust = nfnet.solve(A, b, robust=network).trust
    assert_close(trust, expected, atol=1e-4, rtol=0)


def test_the_shipped_vocabulary_takes_new_rules():
    rule = "IF residual is large AND leverage is high THEN trust is 0.02"
    assert str(NeuroFuzzySolver(robust=True).trust_network.with_rules(rule)).endswith(rule)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda: NeuroFuzzyNetwork(["residual", "colour"]), "only on residual, leverage, shared"),
        (lambda: NeuroFuzzyNetwork(6), "only on residual"),
        (lambda: NeuroFuzzyNetwork(2, link="exp"), "sigmoid"),
        (lambda: "rules.json", "NeuroFuzzyNetwork.load"),
    ],
)
def test_a_network_that_cannot_give_trust_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        nfnet.solve(*spoiled()[:2], robust=given())


def test_a_nan_in_A_is_named_by_its_position():
    A, b, _ = spoiled()
    A[7, 2] = torch.nan
    with pytest.raises(InputError, match=r"7, 2"):
        robust(A, torch.stack([b, b], 1))
