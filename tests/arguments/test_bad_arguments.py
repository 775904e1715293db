"""Shapes, batches, statuses, prepared systems, operators and refusals."""

import re

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from systems import (
    PRECONDITIONERS,
    as_layout,
    by_svd,
    differences,
    error,
    normal,
    sparse_shelf,
    tensor,
    with_rank,
)

import nfnet
from nfnet import Status

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")
SHELF = sparse_shelf()


@pytest.mark.parametrize(
    ("of_A", "of_b"),
    [
        ((5, 3), (5,)),
        ((5, 3), (5, 5)),
        ((2, 5, 3), (2, 5)),
        ((5, 5, 3), (5, 5)),
        ((2, 5, 3), (2, 5, 4)),
        ((1, 5, 3), (2, 5, 4)),
        ((2, 1, 3, 5), (1, 4, 3, 2)),
        ((1, 2, 3, 5), (4, 1, 3, 1)),
        ((0, 5, 3), (0, 5)),
        ((5, 3), (5, 0)),
    ],
)
@pytest.mark.parametrize("layout", ["dense", "sparse"])
def test_shapes_follow_lstsq(of_A, of_b, layout):
    A, b = normal(*of_A), normal(*of_b, seed=1)
    solution = nfnet.solve(as_layout(A, layout), b)
    vector = b.shape == A.shape[:-1]
    expected = (
        torch.linalg.lstsq(A, b, driver="gelsd").solution
        if b.numel()
        else A.mT @ b
        if not vector
        else normal(0, 3)
    )
    torch.testing.assert_close(solution.x, expected)
    each = expected.sum(-1 if vector else -2).shape
    assert solution.converged.shape == solution.iterations.shape == solution.residual_norm.shape == each
    assert np.shape(solution.status) == each == solution.history.shape[1:]
    torch.testing.assert_close(solution.history[0], b.norm(dim=-1 if vector else -2).expand(each))


@pytest.mark.parametrize("layout", ["dense", "sparse", "operator"])
def test_weights_and_damp_make_a_batch_of_one_matrix(layout):
    A, b, weights, damp = normal(6, 3), normal(4, 6), normal(4, 6, seed=1).abs(), tensor([0, 0.1, 1, 10])
    expected = torch.stack([by_svd(A, b[k], damp=float(damp[k]), weights=weights[k]) for k in range(4)])
    torch.testing.assert_close(nfnet.solve(as_layout(A, layout), b, damp, weights).x, expected)


@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize("shape", [(6, 6), (8, 5), (5, 8)])
def test_members_of_a_batch_may_differ_in_rank_and_scale(shape, name):
    A = torch.stack(
        [with_rank(*shape, rank, seed=rank) * 1e30 ** (rank - 2) for rank in range(min(shape) + 1)]
    )
    b = normal(*A.shape[:2])
    x = nfnet.solve(A, b, preconditioner=name).x
    assert not x[0].any() and max(error(x[k], by_svd(A[k], b[k])) for k in range(1, len(A))) < 1e-11


@pytest.mark.parametrize("layout", ["sparse", "csr"])
@pytest.mark.parametrize("case", ["tall", "divergence"])
def test_a_sparse_batch_with_one_pattern(case, layout):
    dense = torch.from_numpy(SHELF[case].toarray()) * (2 + normal(3, 1, SHELF[case].shape[1]).tanh())
    A, b, reference = (
        as_layout(dense, layout).requires_grad_(),
        normal(*dense.shape[:2]),
        dense.requires_grad_(),
    )
    x, expected = nfnet.solve(A, b).x, (torch.linalg.pinv(reference, rtol=1e-11) @ b[..., None])[..., 0]
    torch.testing.assert_close(x, expected)
    found, wanted = torch.autograd.grad(x.sum(), A)[0], torch.autograd.grad(expected.sum(), reference)[0]
    torch.testing.assert_close(found.to_dense(), wanted * (dense != 0))


def test_each_column_has_its_own_status():
    A, b = torch.arange(1.0, 9.0, dtype=torch.float64).diag(), torch.ones(8, 2, dtype=torch.float64).tril(0)
    b[1:, 0] = 0
    with pytest.warns(nfnet.ConvergenceWarning, match="1 of 2 .*raise max_iter"):
        solution = nfnet.solve(A, b, preconditioner="none", max_iter=3)
    assert solution.status.tolist() == [Status.CONVERGED, Status.MAX_ITER]
    assert solution.iterations.tolist() == [1, 3]
    with pytest.raises(nfnet.ConvergenceError) as caught:
        nfnet.solve(A, b, preconditioner="none", max_iter=3, on_failure="raise")
    torch.testing.assert_close(caught.value.solution.x, solution.x)


@pytest.mark.parametrize("name", ["none", "diagonal", "sweep"])
@pytest.mark.parametrize("case", ["tall", "wide", "positive definite", "complex tall"])
def test_the_history_is_the_residual_of_each_iterate(case, name):
    A, b = SHELF[case], normal(SHELF[case].shape[0], 2)
    history = nfnet.solve(A, b, preconditioner=name).history
    for steps in (0, 1, 5, 11):
        solution = nfnet.solve(A, b, preconditioner=name, max_iter=steps, on_failure="ignore")
        assert solution.iterations.tolist() == [steps] * 2 and (solution.status == Status.MAX_ITER).all()
        np.testing.assert_allclose(
            history[steps], np.linalg.norm(b.numpy() - A @ solution.x.numpy(), axis=0), 1e-7
        )


@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize("case", ["square", "wide", "positive definite"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_converged_means_that_the_true_residual_is_within_tol(case, name, dtype):
    A = SHELF[case].astype(dtype)
    b = normal(A.shape[0]).numpy().astype(dtype)
    for tol in (1e-2, 1e-4, 1e-9, 1e-20):
        solution = nfnet.solve(A, b, tol=tol, preconditioner=name, on_failure="ignore")
        reached = np.linalg.norm(b - A @ solution.x.double().numpy()) / np.linalg.norm(b)
        reachable = tol > np.finfo(dtype).eps
        assert solution.status is (Status.CONVERGED if reachable else Status.TOLERANCE_UNREACHABLE)
        assert reached <= (tol if reachable else 1e3 * np.finfo(dtype).eps)


def test_a_false_assumption_is_reported():
    solution = nfnet.solve(
        SHELF["indefinite"],
        normal(169),
        assume="positive_definite",
        preconditioner="diagonal",
        on_failure="ignore",
    )
    assert solution.status is Status.NOT_POSITIVE_DEFINITE and "drop assume" in solution.status.message


def test_a_solution_beyond_the_dtype_is_reported():
    assert nfnet.solve(tensor([[1e-200]]), tensor([1e200]), on_failure="ignore").status is Status.OVERFLOW


@pytest.mark.parametrize("case", ["tall", "positive definite"])
def test_a_good_guess_saves_steps(case):
    A, b = SHELF[case], normal(SHELF[case].shape[0])
    cold = nfnet.solve(A, b, preconditioner="diagonal")
    warm = nfnet.solve(A, b, x0=cold.x * (1 + 1e-12), preconditioner="diagonal")
    assert warm.iterations < cold.iterations / 2 and error(warm.x, by_svd(A, b)) < 1e-11


def test_auto_keeps_to_its_memory_and_factor_says_when_it_cannot():
    G = differences(40)
    A, b = G.T @ G @ G.T @ G + 1e-4 * scipy.sparse.eye_array(1600), normal(1600)
    free, held = nfnet.solve(A, b), nfnet.solve(A, b, max_memory=10**5)
    assert (free.preconditioner, held.preconditioner) == ("factor", "sweep") and error(held.x, free.x) < 1e-8
    with pytest.raises(nfnet.InputError, match="max_memory=100000"):
        nfnet.solve(A, b, preconditioner="factor", max_memory=10**5)


@pytest.mark.parametrize("layout", ["dense", "numpy", "csr", "scipy", "operator"])
def test_a_prepared_system_follows_changes_to_its_matrix(layout):
    dense, b = torch.from_numpy(SHELF["tall"].toarray()), normal(400)
    A, expected = as_layout(dense, layout), by_svd(dense, b)
    system = nfnet.prepare(A)
    assert error(system.solve(b).x, expected) < 1e-12
    entries = A.values().numpy() if layout == "csr" else A.data if layout == "scipy" else dense.numpy()
    entries *= 2  # behind the back of torch's version counter
    assert error(system.solve(b).x, expected / 2) < 1e-12


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("name", ["auto", "none", "diagonal"])
def test_an_operator_gets_its_adjoint_from_autograd(name, dtype):
    kernel, n = (normal(5, dtype=dtype) / 4 + torch.eye(5)[0]).requires_grad_(), 200

    def convolve(x):
        return sum(kernel[k] * torch.nn.functional.pad(x, (k, 4 - k)) for k in range(5))

    b = normal(n + 4, dtype=dtype)
    x = nfnet.solve(nfnet.Operator((n + 4, n), convolve, parameters=[kernel]), b, preconditioner=name).x
    expected = torch.linalg.pinv(convolve(torch.eye(n, dtype=dtype)).T) @ b
    torch.testing.assert_close(x, expected)
    torch.testing.assert_close(*(torch.autograd.grad(v.abs().sum(), kernel) for v in (x, expected)))


COMPLEX = normal(4, 3, dtype=torch.complex128)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"A": normal(4)}, "A must have shape (..., m, n), got (4,)"),
        ({"A": [[1, 2], [3]]}, "A must be a tensor or a rectangular array of numbers, got list"),
        ({"A": "matrix.mtx"}, "got str"),
        (
            {"A": torch.sparse_coo_tensor([[9], [0]], [1.0], (4, 3), check_invariants=False)},
            "do not fit its shape",
        ),
        (
            {"A": nfnet.Operator((4, 3), lambda x: COMPLEX @ x, lambda y: COMPLEX.T @ y, COMPLEX.dtype)},
            "not the adjoint",
        ),
        (
            {"A": nfnet.Operator((4, 3), lambda x: x)},
            "matvec must return a tensor of shape (4,), got shape (3,)",
        ),
        ({"A": nfnet.Operator((4, 3), lambda x: normal(4, 3) @ x.detach())}, "give the Operator an rmatvec"),
        ({"A": nfnet.Operator((4, 3), lambda x: normal(4, 3) @ x + 1)}, "not linear: move any bias"),
        ({"b": None}, "b must be"),
        ({"b": normal(3)}, "A's 4 rows, got (3,)"),
        ({"b": normal(2, 4)}, "b[..., None]"),
        ({"b": torch.ones(4, device="meta")}, "b is on meta but A is on cpu"),
        ({"A": normal(2, 4, 3), "b": normal(3, 4, 1)}, "A has (2,) and b has (3,)"),
        ({"A": torch.ones(4, 3), "b": normal(4) * 1e100}, "b has values too large"),
        ({"weights": [1, 1, -2, 1]}, "weights must not be negative, got -2 at [2]"),
        ({"weights": [1, 1]}, "weights must have shape (..., 4), one for each equation, got (2,)"),
        ({"damp": -1.0}, "damp must not be negative, got -1"),
        ({"damp": float("nan")}, "damp is nan"),
        ({"damp": 1j}, "damp must be real"),
        ({"x0": normal(4)}, "x0 must have the solution's shape (3,), got (4,)"),
        ({"tol": "1e-8"}, "tol must be a number of at least 0, or None, got '1e-8'"),
        ({"max_iter": 2.5}, "max_iter must be a whole number"),
        ({"preconditioner": "ilu"}, "'multilevel', 'factor' or a function, got 'ilu'"),
        ({"preconditioner": lambda g: g[:1]}, "preconditioner must return a tensor of shape (3,)"),
        ({"assume": "spd"}, "assume must be one of"),
        ({"assume": "positive_definite"}, "needs a square A, got 4×3"),
        ({"on_failure": True}, "on_failure must be one of"),
        ({"network": "rules.json"}, "NeuroFuzzyNetwork.load"),
        ({"network": nfnet.NeuroFuzzyNetwork(["colour"])}, "network reads colour"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(nfnet.InputError, match=re.escape(message)):
        nfnet.solve(**({"A": normal(4, 3), "b": normal(4)} | arguments))
