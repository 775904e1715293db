"""A solve that says it has converged is right, whatever the units of its equations."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
import uneven
from systems import LAYOUTS, PRECONDITIONERS, as_layout, by_svd, differences, error, normal, with_rank

import nfnet
from nfnet import Status

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")


@pytest.mark.parametrize("first", range(0, 240, 20))
def test_converged_implies_right_and_auto_converges_where_lapack_would(first):
    statuses = [uneven.check(seed)[2] for seed in range(first, first + 20)]
    assert statuses.count("CONVERGED") > 12


@pytest.mark.parametrize("seed", [464, 1502])
def test_a_consistent_dense_system_whose_light_rows_fix_x_keeps_all_its_digits(seed):
    assert uneven.check(seed) == ("auto", True, "CONVERGED")


@pytest.mark.parametrize(("dtype", "prior"), [(np.float32, 1e-4), (np.float32, 1e-6), (float, 1e-5)])
@pytest.mark.parametrize("side", [30, 120])
def test_a_weak_prior_alone_fixes_the_level_of_noisy_differences(side, dtype, prior):
    G = differences(side)
    A = scipy.sparse.vstack([G, prior * scipy.sparse.eye_array(1, side * side)]).astype(dtype)
    noisy = (G @ normal(side * side).numpy() + 0.01 * normal(G.shape[0], seed=1).numpy()).astype(dtype)
    solution = nfnet.solve(A, np.r_[noisy, 5 * prior].astype(dtype))
    rest = scipy.sparse.linalg.spsolve((G.T @ G).tocsc()[1:, 1:], (G.T @ noisy)[1:])
    assert abs(solution.x.numpy() - 5 - np.r_[0, rest]).max() < (1e-3 if dtype is np.float32 else 1e-5)
    assert not any("dense" in stage.method for stage in solution.route)


def held_at_the_edges(side):
    """A grid's Laplacian, its first and last rows of cells, and the solution that rises from 1 to 2."""
    G, u = differences(side), np.repeat(np.linspace(1, 2, side), side)
    return G.T @ G, 1.0 * ((u == 1) | (u == 2)), u


@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize("offset", [0, -1], ids=["from 1", "from 0"])
@pytest.mark.parametrize(
    ("side", "dtype", "p"),
    [(20, np.float32, 1e8), (20, np.float32, 1e12), (20, float, 1e16), (40, float, 1e30)],
)
def test_edge_equations_in_large_units_are_met_with_all_the_others(side, dtype, p, offset, name):
    L, edges, u = held_at_the_edges(side)
    A = scipy.sparse.diags_array(1 - edges) @ L + scipy.sparse.diags_array(p * edges)
    x = nfnet.solve(A.astype(dtype), p * edges * (u + offset), preconditioner=name).x.numpy()
    assert abs(x - u - offset).max() < (1e-5 if dtype is np.float32 else 1e-9)


@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize(("side", "dtype", "p"), [(300, np.float32, 1e8), (30, float, 1e30)])
def test_a_penalty_on_the_diagonal_does_not_hide_the_interior(side, dtype, p, name):
    L, edges, u = held_at_the_edges(side if name != "none" else 30)
    A = (L + scipy.sparse.diags_array(p * edges)).astype(dtype)
    assert abs(nfnet.solve(A, p * edges * u, preconditioner=name).x.numpy() - u).max() < 1e-5


def cubic(dtype, weight):
    t = np.linspace(0, 1, 20)
    return (
        np.vander(t, 4).astype(dtype),
        np.cos(3 * t).astype(dtype),
        np.where(np.arange(20) == 12, weight, 1.0),
    )


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize(("dtype", "weight"), [(np.float32, 1e14), (float, 1e30)])
def test_one_very_heavy_weight_acts_as_a_constraint_or_the_failure_is_named(dtype, weight, name, layout):
    A, b, weights = cubic(dtype, weight)
    A = as_layout(torch.from_numpy(A), layout)
    solution = nfnet.solve(A, b, weights=weights, preconditioner=name, on_failure="ignore")
    if name in ("auto", "factor") or solution.converged:
        assert solution.converged
        np.testing.assert_allclose(solution.x, [3.948, -6.178, 0.250, 0.994], atol=1e-3)
    else:
        assert solution.status in (Status.ROWS_TOO_UNEVEN, Status.RANK_UNCLEAR)


@pytest.mark.parametrize("damp", [0.0, 0.1])
def test_the_gradients_of_a_fit_with_a_very_heavy_weight_are_those_of_the_constrained_fit(damp):
    A, b, weights = map(torch.from_numpy, cubic(float, 1e30))
    inputs, light = (A.requires_grad_(), b.requires_grad_()), weights == 1
    N = A[light].T @ A[light] + damp**2 * torch.eye(4, dtype=A.dtype)
    bordered = torch.cat([torch.cat([N, A[12:13].T], 1), torch.nn.functional.pad(A[12:13], (0, 1))])
    expected = torch.linalg.solve(bordered, torch.cat([A[light].T @ b[light], b[12:13]]))[:4]
    x = nfnet.solve(A, b, damp, weights).x
    torch.testing.assert_close(*([v, *torch.autograd.grad(v @ normal(4), inputs)] for v in (x, expected)))


@pytest.mark.parametrize("shape", [(12, 4), (6, 6), (5, 8)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
def test_every_member_of_a_large_batch_is_right_whatever_its_rows(shape, dtype):
    members, (m, n) = 1100, shape
    even = normal(members, m, n, dtype=dtype) * (normal(members, m, n, seed=1) > 0) + 5 * torch.eye(m, n)
    x = (even.mH @ normal(members, m, 1, dtype=dtype, seed=2))[..., 0]
    rows = 2 ** (normal(members, m, seed=3).tanh() * torch.linspace(0, 45, members)[:, None]).round()
    rows = rows.to(dtype.to_real())
    solution = nfnet.solve(even * rows[..., None], (even @ x[..., None])[..., 0] * rows)
    errors = (solution.x - x).norm(dim=-1) / x.norm(dim=-1) / torch.linalg.cond(even)
    assert errors.max() < (1e-5 if dtype == torch.float32 else 1e-8)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize("shape", [(6, 6), (9, 5), (4, 8)])
def test_a_row_whose_square_underflows_still_counts(shape, name, layout):
    A = with_rank(*shape, min(shape))
    A[1:, 0] = 0  # so that only the first row fixes the first unknown
    b, rows = A @ normal(shape[1]), torch.ones(len(A), dtype=A.dtype).index_fill(0, torch.tensor(0), 1e-200)
    x = nfnet.solve(as_layout(A * rows[:, None], layout), b * rows, preconditioner=name).x
    assert error(x, by_svd(A, b)) < 1e-11


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", PRECONDITIONERS)
def test_what_an_empty_row_asks_for_does_not_outweigh_the_others(name, layout):
    A, b = normal(9, 4), normal(9, seed=1)
    A[0], b[0] = 0, 1e20
    solution = nfnet.solve(as_layout(A, layout), b, preconditioner=name)
    assert error(solution.x, by_svd(A[1:], b[1:])) < 1e-12 and solution.residual_norm == 1e20


@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_light_rows_that_do_not_matter_cause_no_failure(name, dtype):
    A, b = normal(300, 40, dtype=dtype), normal(300, seed=1, dtype=dtype)
    weights = torch.where(torch.arange(300) < 200, 1.0, 10 ** -torch.linspace(0, 30, 300))
    for layout in LAYOUTS:
        x = nfnet.solve(as_layout(A, layout), b, weights=weights, preconditioner=name).x
        assert error(x, by_svd(A, b, weights=weights)) < 100 * torch.finfo(dtype).eps


@pytest.mark.parametrize("name", PRECONDITIONERS)
def test_a_single_precision_operator_keeps_the_singular_values_that_its_data_resolve(name):
    A, ones = with_rank(2000, 50, 50, torch.float32, condition=1e5), torch.ones(50)
    solution = nfnet.solve(as_layout(A, "operator"), A @ ones, preconditioner=name, on_failure="ignore")
    assert solution.converged or name not in ("auto", "factor")
    assert not solution.converged or error(solution.x, ones) < 2e-3


@pytest.mark.parametrize("name", ["auto", "diagonal"])
def test_so_does_a_matrix_that_is_too_large_to_copy_into_double_precision(name):
    A, ones = with_rank(450_000, 10, 10, torch.float32, condition=1e4), torch.ones(10)
    assert error(nfnet.solve(A, A @ ones, preconditioner=name, max_memory=2**26).x, ones) < 2e-4


@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("smallest", [1e-6, 3e-7, 1e-9])
def test_a_singular_value_that_is_dropped_without_a_gap_is_reported_whatever_b(smallest, layout, name):
    A, ones = with_rank(300, 40, 40, torch.float32, condition=1 / smallest), torch.ones(40)
    solution = nfnet.solve(as_layout(A, layout), A @ ones, preconditioner=name, on_failure="ignore")
    if solution.converged and name != "none":  # which never looks at the rank
        assert error(solution.x, by_svd(A, A @ ones, 40)) < 1e-7 / smallest < 1


def dirichlet(side):
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return scipy.sparse.kronsum(line, line, format="csr")


@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize("kind", ["negated", "convection", "tall"])
def test_a_loose_tolerance_does_not_take_slow_progress_for_an_unreachable_b(kind, name):
    L = dirichlet(200 if name in ("auto", "factor") else 60)
    drift = scipy.sparse.diags_array([-0.02, 0.02], offsets=[-1, 1], shape=L.shape)
    A = {"negated": -L, "convection": L + drift, "tall": scipy.sparse.vstack([L, -L])}[kind]
    b = np.r_[np.ones(L.shape[0]), -np.ones(A.shape[0] - L.shape[0])]
    x = nfnet.solve(A, b, tol=1e-2, preconditioner=name).x.numpy()
    assert np.linalg.norm(b - A @ x) <= 1e-2 * np.linalg.norm(b)


@pytest.mark.parametrize("damp", [0.0, 0.3])
def test_a_loose_tolerance_still_saves_steps_on_an_unreachable_b(damp):
    A, b = with_rank(300, 100, 100), normal(300, seed=5)
    loose, tight = (nfnet.solve(A, b, damp, tol=tol, preconditioner="none") for tol in (1e-2, None))
    assert loose.iterations < 0.9 * tight.iterations and error(loose.x, by_svd(A, b, damp=damp)) < 1e-2


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", ["none", "diagonal", "sweep"])
@pytest.mark.parametrize("damp", [0.0, 1e-6])
@pytest.mark.parametrize("shape", ["wide", "symmetric"])
def test_a_solve_that_is_cut_short_is_never_further_from_b_than_its_start(shape, damp, name, layout):
    A = with_rank(100, 150, 100, condition=1e8 if shape == "wide" else 1e4)
    A = A if shape == "wide" else A @ A.T
    b = A @ normal(A.shape[1]) + 0.1 * normal(100, seed=4)
    options = {"preconditioner": name, "max_iter": 20}
    solution = nfnet.solve(as_layout(A, layout), b, damp, on_failure="ignore", **options)
    assert solution.status is Status.MAX_ITER and solution.iterations == 20
    assert (b - A @ solution.x).norm() == pytest.approx(float(solution.residual_norm), rel=1e-6)
    assert solution.residual_norm < 0.95 * b.norm()


@pytest.mark.parametrize(("dtype", "terms"), [(torch.float32, 12), (torch.float32, 14), (torch.float64, 22)])
@pytest.mark.parametrize(("rows", "end"), [(100, 100), (200, 10)])
def test_a_polynomial_of_too_high_a_degree_fits_well_or_says_that_it_failed(dtype, terms, rows, end):
    t = torch.linspace(0, end, rows).double()
    A, b = torch.vander(t, terms).to(dtype), torch.sin(6 * t / end).to(dtype)
    solution = nfnet.solve(A, b, on_failure="ignore")
    assert (A.double() @ solution.x.double() - b).norm() <= (1e-4 if solution.converged else 1.001) * b.norm()
