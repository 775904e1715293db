"""`bounds`, against SciPy's nnls and lsq_linear, and finite differences."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import (
    LAYOUTS,
    SHAPES,
    as_layout,
    by_bvls,
    by_svd,
    differences,
    error,
    normal,
    random_sparse,
    tensor,
    with_rank,
)

import nfnet
from nfnet.fitting.bounded import search
from nfnet.fitting.bounded import start as first_guess

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_it_agrees_with_nnls(layout, dtype, start):
    A, b = normal(200, 60, dtype=dtype), normal(200, 3, dtype=dtype, seed=1)
    solution = nfnet.solve(as_layout(A, layout), b, bounds=(0, None))
    for x, column, residual in zip(solution.x.T, b.T, solution.residual_norm, strict=True):
        expected, length = scipy.optimize.nnls(A.double(), column.double())
        assert error(x, tensor(expected)) < 1e3 * torch.finfo(dtype).eps and x.dtype == dtype
        assert torch.equal(x == 0, tensor(expected) == 0) and abs(residual / length - 1) < 1e-5


@pytest.mark.parametrize("layout", LAYOUTS)
def test_damp_weights_and_a_regularizer_join_in(layout, start):
    A, b, weights, L = normal(8, 12), 3 * normal(8, seed=1), normal(8).exp(), normal(3, 12, seed=2)
    lower, upper = -normal(12, seed=3).abs() / 2, tensor([0.2, np.inf] * 6)
    x = nfnet.solve(as_layout(A, layout), b, 0.3, weights, regularizer=L, bounds=(lower, upper)).x
    stack = torch.cat([A * weights.sqrt()[:, None], L]), torch.cat([b * weights.sqrt(), torch.zeros(3)])
    assert error(x, by_bvls(*stack, lower, upper, 0.3)) < 1e-12


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.integers(1, 12),
    st.integers(1, 12),
    st.integers(0, 3),
    st.integers(0, 10**6),
    st.booleans(),
    st.booleans(),
)
def test_singular_and_degenerate_problems_reach_the_least_objective(m, n, lost, seed, reachable, compiled):
    A = with_rank(m, n, max(1, min(m, n) - lost), seed=seed, condition=1e3)
    b = A @ normal(n, seed=seed).clamp(0, 0.5) if reachable else normal(m, seed=seed + 5)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(first_guess, "_MOST_UNKNOWNS", 12 * compiled)
        patch.setattr(first_guess, "_MOST_COMPILED_ENTRIES", 0)
        x = nfnet.solve(A, b, bounds=(0, 0.5)).x
    assert 0 <= x.min() <= x.max() <= 0.5
    assert (A @ x - b).norm() <= (A @ by_bvls(A, b, 0, 0.5) - b).norm() + 1e-12


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", SHAPES)
def test_of_several_minimizers_the_shortest_is_returned(layout, shape):
    A = with_rank(*SHAPES[shape])
    for seed in range(4):
        b = A @ normal(A.shape[1], seed=seed) / 2 + 0.01 * normal(len(A))
        x = nfnet.solve(as_layout(A, layout), b, bounds=(-0.3, 0.4)).x
        assert error(x, by_bvls(A, b, -0.3, 0.4, damp=1e-5)) < 1e-5
    assert error(nfnet.solve(as_layout(A, layout), b, bounds=(-99, None)).x, by_svd(A, b)) < 1e-12


def test_each_member_and_column_has_its_own_box():
    A, b, upper = normal(70, 6, 7), normal(70, 6, 2, seed=1), normal(70, 7, seed=2).abs()
    x = nfnet.solve(A, b, 0.01, bounds=(-upper[..., None].expand(70, 7, 2) * tensor([1, 2]), upper)).x
    for i in range(0, 70, 7):
        assert error(x[i, :, 1], by_bvls(A[i], b[i, :, 1], -2 * upper[i], upper[i], 0.01)) < 1e-9


@pytest.mark.parametrize("rank", [5, 3])
def test_many_right_hand_sides_share_one_matrix(rank):
    A, b = with_rank(40, 5, rank), normal(40, 300)
    solution = nfnet.solve(A, b, bounds=(0, 2))
    for j in range(0, 300, 20):
        assert error(solution.x[:, j] + 1, by_bvls(A, b[:, j], 0, 2, 1e-5) + 1) < 1e-4
    torch.testing.assert_close(solution.history[-1], (b - A @ solution.x).norm(dim=0))


@pytest.mark.parametrize("weight", [1e4, 1e12, 1e24])
def test_a_heavy_row_does_not_hide_the_others(weight, start):
    for seed in range(5):
        A, b = normal(20, 6, seed=seed), normal(20, seed=seed + 9)
        weights = tensor([1] * 20 + [weight])
        x = nfnet.solve(
            torch.cat([A, torch.ones(1, 6)]), torch.cat([b, torch.ones(1)]), 0.0, weights, bounds=(0, None)
        ).x
        descent = A.T @ (b - A @ x)  # on a simplex it is equal where x > 0, and no larger elsewhere
        assert (
            abs(x.sum() - 1) < 1e-2 and descent.max() - descent[x > 0].min() < 2**-26 * descent.norm()
        )  # half the digits


@pytest.mark.parametrize(("size", "unit"), [(1e150, 1.0), (1e-150, 1.0), (1.0, 1e150), (1e-100, 1e-100)])
def test_units_do_not_matter(size, unit, start):
    A, b = normal(9, 5), normal(9, seed=1)
    x = nfnet.solve(A * size, b * size * unit, bounds=(-0.1 * unit, 0.2 * unit)).x
    assert (
        error(x / unit, by_bvls(A, b, -0.1, 0.2)) < 1e-12 and -0.1 * unit <= x.min() <= x.max() <= 0.2 * unit
    )


def test_bounds_hold_exactly_when_they_are_given_in_a_wider_dtype():
    lower = normal(200)
    x = nfnet.solve(torch.eye(200), torch.zeros(200), bounds=(lower, lower + 0.1)).x
    assert x.dtype == torch.float32 and (x >= lower).all() and (x <= lower + 0.1).all()


@pytest.mark.parametrize("kind", ["random", "obstacle", "wide"])
def test_large_sparse_problems_meet_the_optimality_conditions(kind):
    A = {
        "random": random_sparse(6000, 3000),
        "obstacle": scipy.sparse.vstack([10 * differences(50), 0.1 * scipy.sparse.eye_array(2500)]).tocsr(),
        "wide": random_sparse(700, 2000, 8),
    }[kind]
    b = normal(A.shape[0]).numpy()
    x = nfnet.solve(A, b, bounds=(0, 0.3)).x.numpy()
    step = np.clip(x + A.T @ (b - A @ x), 0, 0.3) - x
    assert abs(step).max() < 1e-10 and (x == 0).any()


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", [(9, 5), (3, 7)])
def test_gradients_reach_the_bounds_and_all_else(layout, shape):
    def solve(A, b, damp, weights, L, lower, upper):
        return nfnet.solve(as_layout(A, layout), b, damp, weights, regularizer=L, bounds=(lower, upper)).x

    (m, n), damp = shape, tensor(0.1)
    inputs = (
        normal(m, n),
        2 * normal(m, 2, seed=1),
        damp,
        normal(m).exp(),
        normal(n) / 9,
        tensor(-0.3),
        normal(n).abs() / 2,
    )
    x = solve(*(each.requires_grad_() for each in inputs))
    assert (x == -0.3).any() and (x == inputs[-1][:, None]).any() and (x > -0.3).sum() > 3
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True)


@pytest.mark.parametrize("side", [-1.0, 1.0])
def test_of_two_equal_bounds_the_one_that_holds_x_has_the_gradient(side, start):
    lower, upper = (tensor([0.5, 0.5]).requires_grad_() for _ in range(2))
    b = side * tensor([3, -3])
    nfnet.solve(torch.eye(2, dtype=b.dtype), b, bounds=(lower, upper)).x.sum().backward()
    assert torch.equal(lower.grad, (b < 0).double()) and torch.equal(upper.grad, (b > 0).double())


def test_a_redundant_arm_has_the_derivatives_of_the_shortest_move():
    def solve(A, b, upper):
        return nfnet.solve(A, b, bounds=(-upper, upper)).x

    inputs = [each.requires_grad_() for each in (normal(4, 3, 6), normal(4, 3, seed=1), tensor([0.4] * 6))]
    assert torch.autograd.gradcheck(solve, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True)
    torch.testing.assert_close(
        torch.func.jacrev(solve, 1)(*inputs), torch.autograd.functional.jacobian(solve, tuple(inputs))[1]
    )


def test_the_layer_prepare_images_and_trust_take_them():
    A, b = normal(30, 4), normal(30, seed=1)
    expected, layer = by_bvls(A, b, 0, 0.1), nfnet.NeuroFuzzySolver(bounds=(torch.zeros(4), 0.1))
    assert (
        error(layer(A, b), expected) < 1e-12 > error(nfnet.prepare(A, bounds=(0, 0.1)).solve(b).x, expected)
    )
    assert "lower" in layer.state_dict() and (layer(A, b, bounds=(1, 1)) == 1).all()
    image, b = nfnet.Operator(((3, 4), (3, 4)), lambda x: 2 * x), normal(2, 3, 4)
    assert error(nfnet.solve(image, b, bounds=(torch.zeros(3, 4), None)).x, b.clamp_min(0) / 2) < 1e-12
    b = A @ tensor([1, 2, 0, 3]) + 0.01 * normal(30, seed=2) + 50 * (torch.arange(30) < 4)
    x = nfnet.solve(A, b, robust=True, bounds=(0, 2.999)).x
    assert error(x, tensor([1, 2, 0, 3])) < 0.01 and 0 <= x.min() <= x.max() <= 2.999


def test_a_search_that_is_cut_short_says_so_and_keeps_to_the_bounds():
    A = random_sparse(3000, 1500)
    with pytest.warns(nfnet.ConvergenceWarning, match="step limit"):
        solution = nfnet.solve(A, normal(3000), bounds=(0, None), max_iter=3)
    assert solution.x.min() == 0 and solution.iterations == 3 and (solution.history.diff() < 0).all()


def test_a_search_that_ends_at_the_wrong_point_is_not_called_converged(monkeypatch, start):
    take_rounds = search.take_rounds

    def misled(*arguments):
        result = take_rounds(*arguments)
        return result._replace(x=result.x / 2)

    monkeypatch.setattr(search, "take_rounds", misled)
    with pytest.warns(nfnet.ConvergenceWarning):
        solution = nfnet.solve(normal(20, 6), normal(20, seed=1), bounds=(0, None))
    assert solution.status == nfnet.Status.STAGNATED


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": (1, 0)}, "lower is 1 and upper is 0"),
        ({"bounds": (0, tensor([1, -1, 1]))}, r"at \[1\]"),
        ({"bounds": (np.nan, None)}, "lower is nan"),
        ({"bounds": (np.inf, None)}, "lower is inf"),
        ({"bounds": 0}, "a pair"),
        ({"bounds": (torch.zeros(5), None)}, "one entry for each unknown"),
        ({"bounds": (0, None), "b": normal(5) * 1j}, "real A and b"),
        ({"bounds": (0, None), "preconditioner": lambda g: g}, "function as preconditioner"),
    ],
)
def test_bad_bounds_are_refused(options, words):
    with pytest.raises(nfnet.InputError, match=words):
        nfnet.solve(**({"A": normal(5, 3), "b": normal(5)} | options))


def test_steps_and_vmap_are_refused():
    with pytest.raises(nfnet.InputError, match="leave out steps"):
        nfnet.NeuroFuzzySolver(steps=3, bounds=(0, 1))
    with pytest.raises(NotImplementedError, match="as a batch"):
        torch.vmap(lambda b: nfnet.solve(torch.eye(5, 3), b, bounds=(0, 1)).x)(normal(2, 5))


@pytest.mark.parametrize("seed", range(8))
def test_a_wide_damped_system_with_wild_rows_reaches_the_least_objective(seed):
    rows = 10 ** (5 * normal(7, 1, seed=seed).tanh())
    A, b = normal(7, 23, seed=seed) * rows, normal(7, seed=seed + 20) * rows[:, 0]
    found = nfnet.solve(A, b, 1e-3, bounds=(0, None)).x, by_bvls(A, b, 0, np.inf, 1e-3)
    ours, theirs = (torch.cat([b - A @ x, 1e-3 * x]).norm() for x in found)
    assert ours <= theirs * (1 + 1e-9)
