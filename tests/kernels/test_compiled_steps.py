"""The compiled steps against the torch form and against SciPy."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from systems import error, normal, random_sparse, sparse_shelf

import nfnet
from nfnet.kernels.square import bicgstab_steps
from nfnet.kernels.step_state import DROP, GROWTH, LEAST, STEPS, TARGET
from nfnet.kernels.team import room_for_sums, run_together
from nfnet.operators.convert import as_matrix
from nfnet.operators.spans import Sliced, Spans
from nfnet.operators.triangular import solve_in_torch

SHELF = sparse_shelf()


def after(steps, A, b, **options):
    return nfnet.solve(A, b, max_iter=steps, on_failure="ignore", **options)


@pytest.mark.parametrize("columns", [1, 11])
@pytest.mark.parametrize("name", ["none", "diagonal", "sweep"])
@pytest.mark.parametrize(
    "case", ["tall", "wide", "complex tall", "complex Hermitian", "positive definite", "empty rows"]
)
def test_kernels_take_the_steps_of_the_torch_form(case, name, columns):
    torch.manual_seed(0)
    A = SHELF[case]
    b = normal(SHELF[case].shape[0], columns)
    network = nfnet.NeuroFuzzyNetwork(8)
    for damp in (0.0, 0.5):
        compiled, plain = (
            after(6, form, b, damp=damp, preconditioner=name, network=network) for form in (A, A.toarray())
        )
        torch.testing.assert_close(
            (compiled.x, compiled.history), (plain.x, plain.history), rtol=1e-9, atol=1e-11
        )


def test_a_sweep_over_columns_equals_a_sweep_on_the_formed_matrix():
    A = scipy.sparse.vstack([random_sparse(2500, 2100, 2), normal(1, 2100).numpy()]).tocsr()
    network = nfnet.NeuroFuzzyNetwork(["magnitude"])
    assert not as_matrix(A, None)[0].gram_lower(32)[1]
    for damp, columns in [(0.0, 1), (0.5, 9)]:
        b = normal(2501, columns)
        swept, formed = (after(4, form, b, damp=damp, network=network) for form in (A, A.toarray()))
        torch.testing.assert_close((swept.x, swept.history), (formed.x, formed.history))


@pytest.mark.skipif(not torch.backends.mkl.is_available(), reason="torch's sparse solve on a CPU needs MKL")
@pytest.mark.parametrize("adjoint", [False, True])
def test_the_triangular_solve_for_other_devices_equals_the_kernel(adjoint):
    lower = as_matrix(SHELF["complex Hermitian"] / 50, None)[0].lower()
    v = normal(1, 150, 2, dtype=torch.complex128)
    expected = torch.linalg.solve(torch.eye(150) + (lower.dense().mH if adjoint else lower.dense()), v)
    torch.testing.assert_close(lower.solve_lower(v, adjoint), expected)
    torch.testing.assert_close(solve_in_torch(lower.pattern, lower.values[0], v[0], adjoint), expected[0])


def test_steps_on_long_scattered_vectors_are_those_of_lsqr():
    A = random_sparse(150_000, 140_000)
    b = normal(150_000).numpy()
    expected = scipy.sparse.linalg.lsqr(A, b, atol=0, btol=0, iter_lim=10)[0]
    assert error(after(10, A, b, preconditioner="none").x, torch.from_numpy(expected)) < 1e-10


def test_bicgstab_starts_afresh_after_a_breakdown():
    # For this A and b, the second residual is orthogonal to the first.
    A = scipy.sparse.diags_array([1.0, 1.0], offsets=[0, -1], shape=(8, 8), format="csr")
    b = np.eye(8)[0]
    sliced = Sliced(Spans.of(A.indptr, A.indices, A.data), np.ones(8), double=True)
    r = b.copy()
    x = np.zeros(8)
    state = np.zeros(STEPS + 1)
    state[TARGET] = 1e-28
    state[[DROP, GROWTH, LEAST]] = np.inf
    recurrence = np.zeros((5, 8)), np.zeros(7)
    for _ in range(5):
        arguments = sliced.exact_addresses, np.ones((2, 8)), r, x, *recurrence, room_for_sums(1), state
        run_together(bicgstab_steps, 1, *arguments, np.zeros(100))
    np.testing.assert_allclose(x, np.linalg.solve(A.toarray(), b), atol=1e-12)
