"""`statistics=True`, against pinv and NIST's certified values."""

import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from systems import LAYOUTS, as_layout, differences, nist_regression, normal, random_sparse, tensor, with_rank
from torch.testing import assert_close

import nfnet
from nfnet.fitting.statistics import factors

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::nfnet.ConvergenceWarning")


def statistics(*given, **options):
    return nfnet.solve(*given, statistics=True, **options).statistics


def expected(A, b, damp=0.0, penalties=None):
    """The degrees of freedom, the noise and the covariance."""
    whole = torch.cat([A, damp * torch.eye(A.shape[1]), *([] if penalties is None else [penalties])])
    inverse = torch.linalg.pinv(whole, rtol=1e-10)
    hat = A @ inverse[:, : len(A)]
    freedom = len(A) - hat.trace().real
    noise = (b - hat @ b).norm() / freedom.sqrt()
    return freedom, noise, noise**2 * inverse @ inverse.mH


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.complex128])
@pytest.mark.parametrize("option", ["plain", "damp", "regularizer"])
def test_every_figure_agrees_with_pinv(layout, dtype, option):
    A = normal(150, 80, dtype=dtype) * (normal(150, 80, seed=1) > 1)
    b = normal(150, dtype=dtype, seed=2)
    weights = normal(150, seed=3).exp() * (torch.arange(150) > 9)
    L = normal(20, 80, seed=4) * (normal(20, 80) > 1)
    options = {"plain": {}, "damp": {"damp": 2.0}, "regularizer": {"regularizer": L}}[option]
    found = statistics(as_layout(A, layout), b, weights=weights, **options)
    root = weights[10:].sqrt()
    freedom, noise, covariance = expected(
        A[10:] * root[:, None], b[10:] * root, options.get("damp", 0), options.get("regularizer")
    )
    level = {"rtol": 1e4 * torch.finfo(dtype).eps, "atol": 100 * torch.finfo(dtype).eps, "check_dtype": False}
    assert found.rank == 80 and found.determined.all() and found.standard_errors.dtype == dtype.to_real()
    assert_close((found.degrees_of_freedom, found.noise), (freedom, noise), **level)
    assert_close(found.standard_errors, covariance.diagonal().real.sqrt(), **level)
    assert_close(found.covariance([5, 2, -1]), covariance[[5, 2, -1]][:, [5, 2, -1]], **level)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    "name", ["Filip", "Longley", "NoInt1", "NoInt2", "Norris", "Pontius", "Wampler3", "Wampler4", "Wampler5"]
)
def test_certified_standard_deviations(data, name, layout):
    A, y, _, certified = nist_regression(data, name)
    errors = statistics(layout(A), y).standard_errors.numpy()
    assert abs(errors / certified - 1).max() < (1e-7 if name == "Filip" else 1e-9)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("damp", [0.0, 1e-9, 0.1])
def test_an_unknown_that_the_data_leave_free_has_no_finite_error(layout, damp):
    A = normal(30, 6) * tensor([1, 1e5, 1e-5, 1, 1, 0])
    b = normal(30, seed=1)
    A[:, 3] = 2 * A[:, 0] - A[:, 4]
    found = statistics(as_layout(A, layout), b, damp)
    known = torch.tensor([0, 1, 1, 0, 0, 0]) > 0
    assert (
        found.rank == 4
        and torch.equal(found.determined, known)
        and torch.equal(found.standard_errors.isinf(), ~known)
    )
    covariance = found.covariance()
    assert torch.equal(covariance.isfinite(), known[:, None] & known) and covariance[0, 0].isinf()
    if not damp:
        units = tensor([1, 1e5, 1e-5, 1])
        assert_close(
            found.standard_errors[1:3], (expected(A[:, :4] / units, b)[2].diagonal().sqrt() / units)[1:3]
        )


def one_hot_design(seed, dtype=torch.float64, groups=30):
    """Groups, three empty categories, z and 2z, shuffled; and the columns that are the groups'."""
    rows = 10 * groups
    labels = normal(rows, seed=seed).argsort() % groups
    z = normal(rows, 1, dtype=dtype, seed=seed + 1)
    order = normal(groups + 5, seed=seed + 2).argsort()
    A = torch.cat([torch.eye(groups + 3, dtype=dtype)[labels], z, 2 * z], 1)
    return A[:, order], order < groups


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.complex128])
@pytest.mark.parametrize("damp", [0.0, 0.5])
def test_empty_categories_beside_dependent_columns(layout, dtype, damp):
    wide = torch.promote_types(dtype, torch.float64)
    level = {"rtol": 0, "atol": 100 * torch.finfo(dtype).eps, "check_dtype": False}
    for seed in range(4):
        A, known = one_hot_design(seed, dtype)
        b = normal(300, dtype=dtype, seed=9)
        found = statistics(as_layout(A, layout), b, damp)
        freedom, _, covariance = expected(A.to(wide), b.to(wide), damp)
        assert found.rank == 31 and torch.equal(found.determined, known)
        assert float(found.degrees_of_freedom) == pytest.approx(float(freedom))
        assert_close(found.standard_errors[known], covariance.diagonal().real.sqrt()[known], **level)
        assert_close(found.covariance(known), covariance[known][:, known], **level)


def test_each_member_has_its_own_empty_and_dependent_columns():
    A = torch.stack([one_hot_design(0)[0], normal(300, 35), one_hot_design(1)[0]])
    b = normal(3, 300, seed=9)
    found = statistics(A, b)
    assert found.rank.tolist() == [31, 35, 31]
    for i, known in enumerate(found.determined):
        assert_close(found.standard_errors[i, known], expected(A[i], b[i])[2].diagonal().sqrt()[known])


def test_rounding_in_the_null_space_of_a_wide_system_frees_no_unknown():
    A = torch.zeros(500, 11, 21, dtype=torch.complex128)
    A[:, :8, :3] = torch.eye(3)[torch.arange(8) % 3]
    A[:, 8:, 3:15] = normal(500, 3, 12, dtype=torch.complex128)
    order = normal(500, 21, seed=1).argsort()
    found = statistics(A.take_along_dim(order[:, None], 2), normal(500, 11, seed=2))
    assert torch.equal(found.determined, order < 3)


def test_a_small_share_of_a_null_vector_frees_an_unknown():
    A = normal(30, 4)
    A[:, 3] = A[:, 0] + 1e-6 * A[:, 1]
    assert statistics(A, normal(30, seed=1)).determined.tolist() == [False, False, True, False]


def test_a_heavy_last_row_gives_the_errors_of_a_constrained_fit():
    A = normal(30, 4)
    b = normal(30, seed=1)
    A[-1] = tensor([0, 1, 1, 1])
    along = torch.linalg.svd(A[-1:]).Vh[1:].T
    found = statistics(A, b, weights=tensor([1] * 29 + [1e26]))
    errors = (along @ torch.linalg.pinv(A[:-1] @ along)).norm(dim=1)
    assert_close(found.standard_errors / found.noise, errors, rtol=1e-10, atol=0)


def test_they_are_refused_under_a_transform():
    with pytest.raises(nfnet.InputError, match="torch.func"):
        torch.func.jacrev(lambda b: nfnet.solve(normal(9, 3), b, statistics=True).x)(normal(9))


def test_faint_damping_of_a_singular_sparse_system(monkeypatch):
    monkeypatch.setattr(factors, "MOST_FORMED", 0)
    for seed in range(3):
        A, known = one_hot_design(seed, groups=150)
        A[:, ~known] *= 8
        b = normal(1500, seed=9)
        found = statistics(as_layout(A, "scipy"), b, 1e-6)
        freedom, _, covariance = expected(A, b)
        assert float(found.degrees_of_freedom) == pytest.approx(float(freedom), abs=1e-3)
        assert_close(found.standard_errors[known], covariance.diagonal().sqrt()[known], rtol=1e-6, atol=0)


def test_square_and_wide_systems_have_a_rank_but_no_noise():
    wide = torch.block_diag(normal(2, 2), normal(2, 4, seed=1))
    found = statistics(wide, normal(4))
    assert found.rank == 4 and found.degrees_of_freedom == 0 and found.noise.isnan()
    assert (
        found.determined.tolist() == [True] * 2 + [False] * 4
        and statistics(with_rank(5, 5, 3), normal(5)).rank == 3
    )


@pytest.mark.parametrize("layout", ["dense", "sparse"])
@pytest.mark.parametrize("robust", [False, True])
def test_members_and_columns_are_as_alone(layout, robust):
    A = normal(3, 40, 4)
    b = normal(3, 40, 2, seed=1)
    A[1, :, 3] = A[1, :, 0]
    together = statistics(as_layout(A, layout), b, robust=robust)
    for i, j in np.ndindex(3, 2):
        alone = statistics(A[i], b[i, :, j], robust=robust)
        assert together.rank[i, j] == alone.rank == 4 - (i == 1)
        assert_close(together.standard_errors[i, :, j], alone.standard_errors)
        assert_close(together.covariance()[i, j], alone.covariance(), equal_nan=True)


@pytest.mark.parametrize("kind", ["grid", "random", "complex", "a dense row", "a loose part"])
def test_a_sparse_system_needs_no_dense_inverse(kind, monkeypatch):
    monkeypatch.setattr(factors, "MOST_FORMED", 0)
    A = scipy.sparse.vstack([differences(22), scipy.sparse.eye_array(1, 484)])
    A = {
        "grid": A,
        "random": random_sparse(1500, 400),
        "complex": random_sparse(1500, 400, dtype=np.complex128),
        "a dense row": scipy.sparse.vstack([A, normal(1, 484).numpy()]),
        "a loose part": scipy.sparse.block_diag([A, differences(9), differences(4)]),
    }[kind].tocsr()
    dense = torch.from_numpy(A.toarray())
    b = normal(A.shape[0])
    found = statistics(A, b)
    freedom, _, covariance = expected(dense, b.to(dense.dtype))
    known = torch.arange(A.shape[1]) < 484
    assert found.degrees_of_freedom == freedom.round() and torch.equal(found.determined, known)
    assert_close(found.standard_errors[known], covariance.diagonal().real.sqrt()[known], rtol=1e-7, atol=0)
    assert_close(found.covariance([3, 300]), covariance[[3, 300]][:, [3, 300]], rtol=1e-7, atol=1e-10)


def test_a_large_operator_says_what_is_too_costly_and_gives_the_rest():
    gains = 1 + normal(5000).abs()
    A = nfnet.Operator((10_000, 5000), lambda x: torch.cat([x, gains * x]), dtype=torch.float64)
    found = statistics(A, normal(10_000), assume="full_rank")
    with pytest.raises(nfnet.InputError, match=r"covariance\(indices\)"):
        _ = found.standard_errors
    assert found.rank == 5000 == found.degrees_of_freedom
    assert_close(found.covariance([7]), (found.noise**2 / (1 + gains[7] ** 2)).reshape(1, 1))
    with pytest.raises(nfnet.InputError, match="too large a factor"):
        _ = statistics(A, normal(10_000), 0.1).noise


@pytest.mark.parametrize("unit", [1.0, 1e40])
def test_a_covariance_by_solves_is_hermitian_and_ignores_a_loose_tolerance(unit, monkeypatch):
    monkeypatch.setattr(factors, "MOST_FORMED", 0)
    A = normal(60, 20, dtype=torch.complex128)
    b = normal(60, dtype=torch.complex128, seed=1)
    found = statistics(as_layout(unit * A, "operator"), unit * b, tol=0.1, assume="full_rank")
    assert_close(found.covariance([7, 2]), expected(A, b)[2][[7, 2]][:, [7, 2]])


@pytest.mark.parametrize("size", [1e-150, 1e150])
def test_units_and_a_heavy_row_do_not_matter(size):
    A = normal(20, 3)
    b = normal(20, seed=1)
    assert_close(statistics(A * size, b).standard_errors * size, statistics(A, b).standard_errors)
    held = statistics(
        torch.cat([A, tensor([[1, -1, 0]])]), torch.cat([b, tensor([0])]), weights=tensor([1] * 20 + [1e28])
    )
    assert_close(
        held.standard_errors[1:], statistics(torch.stack([A[:, 0] + A[:, 1], A[:, 2]], 1), b).standard_errors
    )


def test_they_outlive_a_change_in_A_and_a_pickle_and_are_absent_unless_asked_for():
    A = normal(20, 3)
    b = normal(20, seed=1)
    wanted = expected(A, b)[2]
    solution = nfnet.NeuroFuzzySolver(statistics=True).solve(A, b)
    prepared = nfnet.prepare(A, statistics=True).solve(b)
    A *= 2
    for each in (solution, prepared, pickle.loads(pickle.dumps(solution))):
        assert_close(each.statistics.covariance(), wanted)
    assert nfnet.solve(A, b).statistics is None and "rank=3" in repr(solution.statistics)


def test_what_cannot_be_given_is_refused():
    A = normal(9, 3)
    b = normal(9)
    for options, words in (({"bounds": (0, 1)}, "or bounds"), ({"method": "cgls"}, "cgls")):
        with pytest.raises(nfnet.InputError, match=words):
            statistics(A, b, **options)
    with pytest.raises(nfnet.InputError, match="3 unknowns"):
        statistics(A, b).covariance([3])


def test_they_outlive_a_change_in_an_operator():
    A = normal(20, 3)
    b = normal(20, seed=1)
    wanted = expected(A, b)[2]
    found = statistics(as_layout(A, "operator"), b)
    A *= 10
    assert_close(pickle.loads(pickle.dumps(found)).covariance(), wanted)


def test_a_sparse_factor_tells_empty_and_dependent_columns_from_the_others(monkeypatch):
    monkeypatch.setattr(factors, "MOST_FORMED", 0)
    A = random_sparse(400, 60).toarray()
    A[:, 0] = 0
    A[:, 1] = A[:, 2] + 1e-3 * A[:, 3]
    found = statistics(scipy.sparse.csr_array(A), normal(400))
    assert found.rank == 58 and found.determined.tolist() == [False] * 4 + [True] * 56
