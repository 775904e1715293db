"""Small dense systems, alone or in a large batch, take shortcuts that are as accurate as the SVD."""

import pytest
import torch
from systems import by_svd, error, methods, normal, with_rank

import nfnet
from nfnet import Status

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")
MEMBERS = 1003  # enough for the kernel, and not a whole number of its groups


def by_pinv(A, b, damp):
    if damp is None:
        return torch.linalg.pinv(A, rtol=1e-12) @ b
    return torch.linalg.solve(A.mT @ A + damp[:, None, None] ** 2 * torch.eye(A.shape[-1]), A.mT @ b)


@pytest.mark.parametrize("shape", [(6, 7), (6, 6), (13, 5), (1, 40), (40, 1)])
@pytest.mark.parametrize("damped", [False, True])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_large_batch_and_its_gradients_match_pinv(shape, damped, dtype):
    A = normal(MEMBERS, *shape, dtype=dtype) + 4 * torch.eye(*shape)
    b = normal(MEMBERS, shape[0], 2, dtype=dtype, seed=1)
    cotangent = normal(MEMBERS, shape[1], 2, seed=2)
    A[5, -1] = A[5, 0]
    A[6, :, -1] = A[6, :, 0]
    A[7] = 0
    b[8, :, 0] = 0
    inputs = [t.requires_grad_() for t in (A, b, *([0.5 + normal(MEMBERS).abs()] if damped else []))]
    solution = nfnet.solve(*inputs)
    expected = by_pinv(A.double(), b.double(), inputs[2] if damped else None)
    assert solution.converged.all() and solution.iterations[8, 0] == 0
    assert solution.route[0].method == "batched Cholesky" and solution.route[0].steps > 0
    found, wanted = ([x, *torch.autograd.grad((x * cotangent).sum(), inputs)] for x in (solution.x, expected))
    for pair in zip(found, wanted, strict=True):
        assert error(*pair) < 1e4 * torch.finfo(dtype).eps
    residual = (b.double() - A.double() @ expected).norm(dim=-2).detach()
    torch.testing.assert_close(
        solution.residual_norm, residual.to(dtype), atol=1e3 * torch.finfo(dtype).eps, rtol=1e-4
    )
    torch.testing.assert_close(solution.history[0], b.detach().norm(dim=-2))


@pytest.mark.parametrize("shape", [(6, 7), (9, 6)])
def test_hard_members_of_a_batch_are_as_accurate_as_alone(shape):
    A = normal(MEMBERS, *shape)
    b = normal(MEMBERS, shape[0], seed=1)
    for k in range(12):
        A[k] = with_rank(*shape, 6, seed=k, condition=10.0**k)
    A[12] *= 1e150
    A[13] *= 1e-150
    A[14] *= 1e25
    b[14] *= 1e-170
    b[15] *= 1e170
    x = nfnet.solve(A, b).x
    for k in range(16):
        expected = by_svd(A[k], b[k], 6)
        size = expected.abs().max()
        assert error(x[k] / size, expected / size) < 1e-14 * torch.linalg.cond(A[k])


@pytest.mark.parametrize("members", [(), (MEMBERS,)])
@pytest.mark.parametrize("size", [1e-15, 1e15])
def test_a_derivative_that_leaves_the_shortcut_matches_the_solve_that_took_it(members, size):
    A = normal(*members, 8, 5).requires_grad_()
    b = normal(*members, 8, 1, seed=1)
    solution = nfnet.solve(A * size, b)
    assert methods(solution) == ["batched Cholesky" if members else "small Cholesky"]
    (found,) = torch.autograd.grad(solution.x.sum() * 1e100, A)
    (wanted,) = torch.autograd.grad(by_pinv(A, b, None).sum(), A)
    assert error(found * size / 1e100, wanted) < 1e-12


@pytest.mark.parametrize("shape", [(8, 8), (9, 4), (4, 9)])
@pytest.mark.parametrize("dtype", [torch.complex128, torch.complex64])
def test_a_complex_batch_and_its_gradients_match_pinv(shape, dtype):
    A = normal(51, *shape, dtype=dtype) + 4 * torch.eye(*shape)
    A[3, -1] = 0
    A[3, :, -1] = 0
    inputs = A.requires_grad_(), normal(51, shape[0], 3, dtype=dtype, seed=1).requires_grad_()
    solution = nfnet.solve(*inputs)
    expected = by_pinv(*(t.cdouble() for t in inputs), None)
    assert solution.route[0].method == "batched Cholesky" and solution.route[0].steps > 0
    found, wanted = ([x, *torch.autograd.grad(x.imag.square().sum(), inputs)] for x in (solution.x, expected))
    for pair in zip(found, wanted, strict=True):
        assert error(*pair) < 1e4 * torch.finfo(dtype).eps


@pytest.mark.parametrize("shape", [(32, 14), (14, 32), (14, 14)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.complex128])
def test_one_small_singular_system_and_its_gradients_match_pinv(shape, dtype):
    inputs = with_rank(*shape, 10, dtype).requires_grad_(), normal(shape[0], dtype=dtype).requires_grad_()
    A, b = (t.to(torch.promote_types(dtype, torch.float64)) for t in inputs)
    solution = nfnet.solve(*inputs)
    expected = torch.linalg.pinv(A, rtol=1e-4) @ b
    assert methods(solution) == ["small SVD"]
    assert error(solution.residual_norm, (b - A @ expected).norm()) < 1e3 * torch.finfo(dtype).eps
    found, wanted = ([x, *torch.autograd.grad(x.real.square().sum(), inputs)] for x in (solution.x, expected))
    for pair in zip(found, wanted, strict=True):
        assert error(*pair) < 1e3 * torch.finfo(dtype).eps


@pytest.mark.parametrize("shape", [(9, 5), (5, 9)])
@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_small_singular_system_may_have_somewhat_uneven_rows_or_columns(shape, side, dtype):
    factors = torch.ones(shape[side], dtype=torch.float64)
    factors[1] = 2.0**-7
    A = (with_rank(*shape, 3, condition=2.0) * factors.unsqueeze(1 - side)).to(dtype)
    b = normal(shape[0], dtype=dtype)
    solution = nfnet.solve(A, b)
    assert methods(solution) == ["small SVD"]
    assert error(solution.x, by_svd(A, b, 3)) < 1e3 * torch.finfo(dtype).eps


def test_a_direction_that_only_a_light_row_fixes_is_not_dropped_as_null():
    A = with_rank(40, 3, 2, condition=1.0).float()
    null = torch.linalg.svd(A).Vh[-1]
    A[0] = 1e-2 * (A[0] + 2e-5 * null)
    solution = nfnet.solve(A, A @ torch.ones(3), on_failure="ignore")
    assert "small SVD" not in methods(solution)


def test_a_small_single_precision_x_that_overflows_is_reported():
    A = torch.diag(torch.tensor([1.0, 1e-32]))
    assert nfnet.solve(A, torch.tensor([1.0, 1e7]), on_failure="ignore").status is Status.OVERFLOW


@pytest.mark.parametrize(("dtype", "size"), [(torch.float32, 4e-3), (torch.float64, 1e-9)])
def test_a_small_column_takes_no_share_of_a_null_vector_from_rounding(dtype, size):
    base = normal(12, 3)
    A = torch.cat([base, base[:, :2].sum(1, keepdim=True) / 3], 1)
    A[:, 2] *= size
    b = normal(12, seed=1)
    expected = by_svd(A[:, :3] / A[:, :3].norm(dim=0), b) / A[:, :3].norm(dim=0)
    null = torch.tensor([1.0, 1.0, 0.0, -3.0], dtype=torch.float64) / 11**0.5
    expected = torch.cat([expected, expected.new_zeros(1)])
    expected -= null * (null @ expected)
    x = nfnet.solve(A.to(dtype), b.to(dtype)).x
    assert error(x[[0, 1, 3]], expected[[0, 1, 3]]) < 300 * torch.finfo(dtype).eps


def test_the_damp_of_a_matrix_that_is_nearly_too_small_for_this_method_has_its_gradient():
    """Each entry lies below the range that needs no scaling, and the matrix's norm within it."""

    def gradient(size):
        damp = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
        A = 0.95 * size * normal(30, 4).sign()
        nfnet.solve(A, 1e3 * size * normal(30, seed=1), damp * size).x.sum().backward()
        return damp.grad

    assert error(gradient(1e-20), gradient(1.0)) < 1e-10
