"""Small inputs that break other solvers, for every layout and preconditioner."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch
from systems import LAYOUTS, PRECONDITIONERS, SHAPES, as_layout, by_svd, error, normal, tensor, with_rank

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")

KNOWN = {
    "rank-deficient": ([[1, 2], [2, 4], [3, 6]], [1, 2, 3], [0.2, 0.4]),
    "wide and uneven": ([[1, 100]], [10001], [1, 100]),
    "wide and inconsistent": ([[1, 1, 0], [10, 10, 0]], [1, 0], [1 / 202, 1 / 202, 0]),
    "symmetric and singular": ([[1, -1, 0], [-1, 2, -1], [0, -1, 1]], [1, 0, 0], [5 / 9, -1 / 9, -4 / 9]),
    "singular and consistent": ([[1, -1, 0], [-1, 2, -1], [0, -1, 1]], [1, 0, -1], [1, 0, -1]),
    "indefinite": ([[1, 2], [2, 1]], [1, -1], [-1, 1]),
    "empty row": ([[1, 0], [0, 0], [0, 2]], [1, 5, 4], [1, 2]),
    "empty row of a wide matrix": ([[1, 1, 0], [0, 0, 0]], [2, 5], [1, 1, 0]),
    "empty column": ([[1, 0], [1, 0], [1, 0]], [1, 2, 3], [2, 0]),
    "zero matrix": ([[0, 0], [0, 0]], [1, 2], [0, 0]),
    "zero wide matrix": ([[0, 0, 0]], [1], [0, 0, 0]),
    "b outside the range": ([[1], [1]], [1, -1], [0]),
}


@pytest.fixture(params=[(layout, name) for layout in LAYOUTS for name in PRECONDITIONERS], ids="-".join)
def solve(request):
    layout, name = request.param
    return lambda A, b, **options: nfnet.solve(as_layout(A, layout), b, preconditioner=name, **options)


@pytest.mark.parametrize("case", KNOWN)
def test_known_answers(solve, case):
    A, b, expected = map(tensor, KNOWN[case])
    solution = solve(A, b)
    assert solution.status is nfnet.Status.CONVERGED
    torch.testing.assert_close(solution.x, expected, rtol=1e-12, atol=1e-13)
    assert float(solution.residual_norm) == pytest.approx(float((b - A @ expected).norm()), abs=1e-10)


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (0, 0)])
def test_a_matrix_without_rows_or_columns_gives_zeros(solve, shape):
    solution = solve(normal(*shape), normal(shape[0]))
    assert solution.converged
    assert solution.x.tolist() == [0] * shape[1]


@pytest.mark.parametrize("shape", ["square", "singular tall", "singular wide"])
def test_a_zero_right_hand_side_takes_no_steps_and_has_the_right_gradient(solve, shape):
    A = with_rank(*SHAPES[shape]).requires_grad_()
    b = torch.zeros(len(A), dtype=torch.float64, requires_grad=True)
    solution = solve(A, b, x0=normal(A.shape[1]))
    assert solution.converged and solution.iterations == 0 and not solution.x.any()
    solution.x.sum().backward()
    assert not A.grad.any()
    torch.testing.assert_close(b.grad, torch.linalg.pinv(A.detach()).sum(0))


@pytest.mark.parametrize(("dtype", "size"), [(torch.float64, 1e150), (torch.float32, 1e18)])
def test_extreme_scales_only_rescale_the_answer(solve, dtype, size):
    for shape in ("square", "singular tall", "wide"):
        A, b = with_rank(*SHAPES[shape], dtype, condition=3), normal(SHAPES[shape][0], dtype=dtype)
        expected = by_svd(A, b, SHAPES[shape][2])
        for of_A, of_b in [(size, 1), (1 / size, 1), (1, size), (size, 1 / size), (1 / size, size)]:
            x = solve(A * of_A, b * of_b).x
            assert error(x.double() * of_A / of_b, expected) < 300 * torch.finfo(dtype).eps


def test_a_warm_start_does_not_move_the_centre_of_damping(solve):
    assert float(solve(tensor([[2]]), tensor([2]), damp=2, x0=tensor([5])).x) == pytest.approx(0.5, rel=1e-14)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_warm_start_does_not_change_the_answer(solve, shape):
    A, b = with_rank(*SHAPES[shape]), normal(SHAPES[shape][0])
    expected, noise = by_svd(A, b), normal(A.shape[1], seed=3)
    for x0 in (expected + noise - by_svd(A, A @ noise), 1e12 * noise):
        assert error(solve(A, b, x0=x0).x, expected) < 1e-12


def test_the_gradient_of_an_inconsistent_system(solve):
    A, b = tensor([[1], [1]]).requires_grad_(), tensor([0, 2]).requires_grad_()
    x = solve(A, b).x
    x.sum().backward()
    torch.testing.assert_close((x, b.grad, A.grad), (tensor([1]), tensor([0.5, 0.5]), tensor([[-1], [0]])))


def test_the_second_derivative(solve):
    hessian = torch.autograd.functional.hessian(
        lambda b: solve(tensor([1, 4]).diag(), b).x.square().sum(), tensor([1, 1])
    )
    torch.testing.assert_close(hessian, tensor([2, 0.125]).diag())


def test_columns_finish_at_their_own_steps(solve):
    A, b = tensor([1, 2, 3]).diag(), tensor([[0, 1, 1], [0, 0, 1], [0, 0, 1]])
    solution = solve(A, b)
    torch.testing.assert_close(solution.x, tensor([[0, 1, 1], [0, 0, 1 / 2], [0, 0, 1 / 3]]))
    assert solution.iterations.tolist() == [int(solve(A, column).iterations) for column in b.T]
    assert solution.iterations[0] == 0
    assert solution.history.shape == (solution.iterations.max() + 1, 3)


def test_an_unreachable_tolerance_stops_early_with_one_warning(solve):
    A = torch.from_numpy(scipy.linalg.hilbert(10)).float()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solution = solve(A, A.sum(1), tol=1e-12, max_iter=100_000)
    assert [(w.category, w.filename) for w in caught] == [(nfnet.ConvergenceWarning, __file__)]
    assert not solution.converged and solution.iterations < 1000
    assert (A.double() @ solution.x.double() - A.sum(1)).norm() < 1e-4


@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize("n", [3, 150])
def test_sparse_matrices_as_users_build_them(name, n):
    rng = np.random.default_rng(0)
    rows, columns = np.r_[0:n, 0:n, 0:n], np.r_[0:n, 0:n, rng.integers(n, size=n)]
    values = np.r_[np.full(2 * n, 2.0), rng.standard_normal(n) * (np.arange(n) % 2)]
    order = rng.permutation(3 * n)
    coo = scipy.sparse.coo_array((values[order], (rows[order], columns[order])), shape=(n, n))
    by_row = np.argsort(coo.row, kind="stable")
    parts = np.arange(0, 3 * n + 1, 3, dtype=np.int32), coo.col[by_row].astype(np.int32), coo.data[by_row]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        forms = [
            coo,
            coo.tocsc(),
            scipy.sparse.csr_matrix(parts[::-1], shape=(n, n)),
            torch.sparse_coo_tensor(np.stack(coo.coords), coo.data, (n, n)),
            torch.sparse_csr_tensor(*map(torch.from_numpy, parts), (n, n)),
            as_layout(torch.from_numpy(coo.toarray()), "csc"),
            torch.from_numpy(coo.toarray()).to_sparse_bsr((3, 3)),
        ]
    before, b = [part.copy() for part in parts], normal(n)
    for A in forms:
        assert error(nfnet.solve(A, b, preconditioner=name).x, by_svd(coo, b)) < 1e-12
    assert all((a == b).all() for a, b in zip(before, parts, strict=True))


@pytest.mark.parametrize("name", PRECONDITIONERS)
def test_views_are_read_as_they_are_and_never_written(name):
    base, right = normal(5, 7, dtype=torch.complex128), normal(7, 2, dtype=torch.complex128)
    kept = base.clone(), right.clone()
    for A, b in [
        (base.mH, right.conj()[:, 0]),
        (base.conj(), right[:1, 0].expand(5)),
        (base[:1].expand(5, 7), right[:5]),
        (base.conj().imag.T, right.conj().imag),
        (base.real.numpy()[::-1], right.real.numpy()[:5][::-1]),
    ]:
        plain = [v.resolve_conj().resolve_neg() if torch.is_tensor(v) else v for v in (A, b)]
        assert error(nfnet.solve(A, b, preconditioner=name).x, by_svd(*plain)) < 1e-12
    assert torch.equal(base, kept[0]) and torch.equal(right, kept[1])


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu")])
def test_modes_do_not_change_the_answer(solve, mode):
    A, b = with_rank(9, 5, 5, torch.float32), normal(9, dtype=torch.float32)
    with mode():
        x = solve(A, b).x
    assert x.dtype == torch.float32 and error(x, by_svd(A, b)) < 2e-5


@pytest.mark.parametrize("layout", ["dense", "sparse", "numpy", "scipy"])
def test_an_integer_matrix_takes_the_dtype_of_b(layout):
    A = as_layout(torch.tensor([[2, 0], [0, 4]]), layout)
    torch.testing.assert_close(nfnet.solve(A, [1, 1]).x, tensor([0.5, 0.25]))
    torch.testing.assert_close(nfnet.solve(A, torch.ones(2)).x, torch.tensor([0.5, 0.25]))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_real_matrix_keeps_the_imaginary_part_of_b(layout):
    A, b = normal(5, 3), normal(5, dtype=torch.complex128)
    assert error(nfnet.solve(as_layout(A, layout), b).x, by_svd(A, b)) < 1e-13


@pytest.mark.parametrize("bad", [float("nan"), float("inf"), -float("inf")])
@pytest.mark.parametrize("layout", ["dense", "sparse", "csc", "scipy"])
def test_nan_and_infinity_are_refused_with_their_position(layout, bad):
    A, b = normal(4, 3), normal(4)
    b[3] = bad
    with pytest.raises(nfnet.InputError, match=rf"b\[3\] is {bad}"):
        nfnet.solve(as_layout(A, layout), b)
    A[2, 1] = bad
    with pytest.raises(nfnet.InputError, match=rf"A\[2, 1\] is {bad}"):
        nfnet.solve(as_layout(A, layout), normal(4))
    with pytest.raises(nfnet.InputError, match="matvec gave NaN or infinity in row 2"):
        nfnet.solve(as_layout(A, "operator"), normal(4))
