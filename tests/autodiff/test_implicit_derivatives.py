"""Derivatives against finite differences and against those of `torch.linalg.pinv`."""

import warnings
from itertools import product

import numpy as np
import pytest
import torch
from systems import PRECONDITIONERS, SHAPES, as_layout, by_svd, error, normal, sparse_shelf, with_rank
from torch.autograd import gradcheck, gradgradcheck

import nfnet
from nfnet.solver.runner import solver

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")
SHELF = sparse_shelf()


def by_pinv(A, b):
    return torch.linalg.pinv(A, rtol=1e-11) @ b


def gradients(function, *inputs):
    inputs = [tensor.detach().clone().requires_grad_() for tensor in inputs]
    x = function(*inputs)
    return torch.autograd.grad(x, inputs, normal(*x.shape, dtype=x.dtype, seed=9))


@pytest.mark.parametrize("name", PRECONDITIONERS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", [*SHAPES, "definite", "semidefinite"])
def test_gradients_and_tangents_agree_with_pinv(shape, dtype, name):
    A = with_rank(*SHAPES.get(shape, (6, 6, 6 if shape == "definite" else 4)), dtype)
    A = A if shape in SHAPES else A @ A.mH
    b = normal(len(A), 2, dtype=dtype, seed=4)
    expected = gradients(by_pinv, A, b)
    for layout in ("dense", "sparse", "operator"):
        found = gradients(
            lambda A, b, layout=layout: nfnet.solve(as_layout(A, layout), b, preconditioner=name).x, A, b
        )
        torch.testing.assert_close(found, expected, rtol=1e-8, atol=1e-8)
    tangents = normal(*A.shape, dtype=dtype, seed=5), normal(*b.shape, dtype=dtype, seed=6)
    torch.testing.assert_close(
        torch.func.jvp(lambda A, b: nfnet.solve(A, b, preconditioner=name).x, (A, b), tangents),
        torch.func.jvp(by_pinv, (A, b), tangents),
    )


@pytest.mark.parametrize("case", [case for case in SHELF if case != "dense row"])
def test_sparse_gradients_are_those_of_pinv_on_the_pattern(case):
    A = torch.from_numpy(SHELF[case].toarray())
    b = normal(len(A), dtype=A.dtype)
    of_A, of_b = gradients(by_pinv, A, b)
    for name, layout in zip(
        PRECONDITIONERS, ["sparse", "csr", "csc", "sparse", "csr", "sparse"], strict=True
    ):
        found = gradients(
            lambda A, b, name=name: nfnet.solve(A, b, preconditioner=name).x, as_layout(A, layout), b
        )
        assert found[0].layout == as_layout(A, layout).layout
        assert (found[0].to_dense() - of_A * (A != 0)).norm() < 1e-8 * of_A.norm()
        assert (found[1] - of_b).norm() < 1e-8 * of_b.norm()


@pytest.mark.parametrize("shape", [(3, 3), (4, 2), (2, 4)])
@pytest.mark.parametrize(
    ("layout", "dtype"),  # torch cannot differentiate the building of a complex CSR tensor
    [("csr", torch.float64), *product(["dense", "coo", "operator"], [torch.float64, torch.complex128])],
)
def test_every_input_passes_gradcheck_and_gradgradcheck(layout, shape, dtype):
    m, n = shape
    keep = (torch.arange(m * n) != 1).reshape(m, n)
    places = keep.nonzero().T

    def solve(values, b, damp=0.0, weights=None):
        if layout == "coo":  # unsorted, with every entry in two halves
            A = torch.sparse_coo_tensor(places.flip(1).repeat(1, 2), values.flip(0).repeat(2) / 2, shape)
        elif layout == "csr":
            A = torch.sparse_csr_tensor(
                torch.cat([torch.zeros(1), keep.sum(1).cumsum(0)]).long(), places[1], values, shape
            )
        elif layout == "operator":
            A = nfnet.Operator(
                shape,
                lambda x: values.new_zeros(m).index_add(0, places[0], values.sinh() * x[places[1]]),
                parameters=[values],
            )
        else:
            A = values.new_zeros(shape).index_put(tuple(places), values)
        return nfnet.solve(A, b, damp, weights).x

    inputs = [
        normal(m * n - 1, dtype=dtype),
        normal(m, dtype=dtype, seed=1),
        normal() * 0 + 0.7,
        1 + normal(m, seed=2).abs(),
    ]
    inputs = [tensor.requires_grad_() for tensor in inputs]
    for given in (inputs, inputs[:2]):
        assert gradcheck(solve, given, fast_mode=True, check_forward_ad=layout == "dense")
        assert gradgradcheck(solve, given, fast_mode=True, check_fwd_over_rev=layout == "dense")


@pytest.mark.parametrize("shape", ["singular square", "singular tall", "singular wide"])
def test_second_derivatives_among_matrices_of_one_rank(shape):
    m, n, rank = SHAPES[shape]
    inputs = [normal(*size, seed=k).requires_grad_() for k, size in enumerate([(m, rank), (rank, n), (m,)])]
    assert gradgradcheck(lambda left, right, b: nfnet.solve(left @ right, b).x, inputs, fast_mode=True)


def by_normal_equations(A, b, damp, weights):
    return torch.linalg.solve(
        A.T @ (weights[:, None] * A) + damp**2 * torch.eye(A.shape[1]), A.T @ (weights * b)
    )


@pytest.mark.parametrize(("shape", "damp"), [((6, 3), 0.0), ((6, 3), 0.5), ((3, 5), 0.5), ((4, 4), 0.5)])
def test_derivatives_where_a_weight_or_the_damping_is_zero(shape, damp):
    A, b = normal(*shape), normal(shape[0], seed=1)
    inputs = normal() * 0 + damp, normal(shape[0], seed=2).abs() * (torch.arange(shape[0]) > 0)
    for derive in (torch.autograd.functional.jacobian, torch.autograd.functional.hessian):
        torch.testing.assert_close(
            derive(lambda *given: nfnet.solve(A, b, *given).x.square().sum(), inputs),
            derive(lambda *given: by_normal_equations(A, b, *given).square().sum(), inputs),
        )


@pytest.mark.parametrize("columns", [5, 2], ids=["wide", "tall"])
@pytest.mark.parametrize("layout", ["dense", "sparse", "operator"])
def test_a_weight_of_zero_has_a_derivative_unless_its_equation_raises_the_rank(layout, columns):
    first, other = normal(2, columns)
    A = torch.stack([first, -first, 2 * first, other])
    b = normal(4, seed=1)
    weights = torch.tensor([1.0, 0.5, 0.0, 0.0], dtype=torch.float64, requires_grad=True)
    nfnet.solve(as_layout(A, layout), b, weights=weights).x.sum().backward()

    def total(weight):
        return float(by_svd(A, b, weights=[1.0, 0.5, weight, 0.0]).sum())

    assert weights.grad[2].item() == pytest.approx((total(1e-7) - total(0.0)) / 1e-7, rel=1e-5)
    assert weights.grad[3] == 0


@pytest.mark.parametrize("overflow", [torch.nan, torch.inf])
@pytest.mark.parametrize(("members", "options"), [(3, {}), (64, {}), (3, {"bounds": (-9, 9)})], ids=str)
def test_a_cotangent_that_overflowed_spoils_only_its_own_member(members, options, overflow):
    """A GradScaler must see the overflow in order to skip its step."""
    A = normal(members, 7, 5)
    b = normal(members, 7, seed=1).requires_grad_()
    cotangent = normal(members, 5, seed=2)
    cotangent[0, 1] = overflow
    nfnet.solve(A, b, **options).x.backward(cotangent)
    assert not b.grad[0].isfinite().any()
    assert error(b.grad[1:], (cotangent[1:, None] @ torch.linalg.pinv(A[1:]))[:, 0]) < 1e-10


def test_the_curvature_in_damp_of_a_square_system_at_zero():
    A, b, zero = normal(4, 4), normal(4, seed=1), normal() * 0
    torch.testing.assert_close(
        torch.autograd.functional.hessian(lambda damp: nfnet.solve(A, b, damp).x.sum(), zero),
        torch.autograd.functional.hessian(
            lambda damp: by_normal_equations(A, b, damp, b * 0 + 1).sum(), zero
        ),
    )


@pytest.mark.parametrize("shape", ["square", "tall", "singular wide"])
@pytest.mark.parametrize("size", [1e-150, 1e150])
def test_gradients_at_extreme_scales(shape, size):
    A, b = with_rank(*SHAPES[shape]), normal(SHAPES[shape][0])
    found = gradients(lambda A, b: nfnet.solve(A * size, b * size).x, A, b)
    torch.testing.assert_close(found, gradients(by_pinv, A, b))


@pytest.mark.parametrize("shape", ["square", "singular tall", "singular wide"])
def test_function_transforms(shape):
    A = torch.stack([with_rank(*SHAPES[shape], seed=seed) for seed in range(3)])
    b = normal(3, A.shape[1])
    func = torch.func
    for transform, inputs in [
        (func.vmap, (A, b)),
        (lambda f: func.vmap(f, (None, 1)), (A[0], b.T)),
        (lambda f: func.vmap(func.vmap(f, (0, None)), (None, 0)), (A, b)),
        (lambda f: func.vmap(func.grad(lambda *given: f(*given).square().sum(), (0, 1))), (A, b)),
        (lambda f: func.grad(lambda *given: func.vmap(f)(*given).square().sum(), (0, 1)), (A, b)),
        (lambda f: func.vmap(func.jacrev(f, (0, 1))), (A, b)),
        (lambda f: func.jacfwd(f, (0, 1)), (A[0], b[0])),
        (lambda f: func.hessian(lambda *given: f(*given).square().sum(), 1), (A[0], b[0])),
    ]:
        torch.testing.assert_close(
            transform(lambda A, b: nfnet.solve(A, b).x)(*inputs), transform(by_pinv)(*inputs)
        )


def test_backward_reuses_the_set_up_and_saves_no_steps(monkeypatch):
    built, select = [], solver.select
    monkeypatch.setattr(solver, "select", lambda traits: built.append(1) or select(traits))
    A = as_layout(torch.from_numpy(SHELF["positive definite"].toarray()), "sparse").requires_grad_()

    def saved_by(tol):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            solution = nfnet.solve(A, normal(169), tol=tol, preconditioner="diagonal")
        solution.x.sum().backward()
        return int(solution.iterations), sum(sizes)

    (few, small), (many, large) = saved_by(0.1), saved_by(1e-12)
    assert many > 2 * few and large == small and len(built) == 2


@pytest.mark.parametrize("layout", ["coo", "csr"])
def test_a_large_sparse_backward_makes_nothing_dense(layout):
    n, rng = 300_000, np.random.default_rng(0)  # a dense gradient would need 720 GB
    columns = torch.from_numpy((np.arange(n)[:, None] + [0, 1, 7]).ravel() % n)
    values = torch.from_numpy((rng.uniform(size=(n, 3)) + [4, 0, 0]).ravel()).requires_grad_()

    def loss(values):
        if layout == "csr":
            A = torch.sparse_csr_tensor(torch.arange(n + 1) * 3, columns, values, (n, n))
        else:
            A = torch.sparse_coo_tensor(torch.stack([torch.arange(3 * n) // 3, columns]), values, (n, n))
        return nfnet.solve(A, normal(n)).x.square().sum()

    direction = 1e-6 * normal(3 * n)
    (gradient,) = torch.autograd.grad(loss(values), values)
    with torch.no_grad():
        torch.testing.assert_close(
            gradient @ direction, (loss(values + direction) - loss(values - direction)) / 2, rtol=1e-5, atol=0
        )


@pytest.mark.parametrize("layout", ["sparse", "csr"])
def test_a_sparse_leaf_gets_a_sparse_gradient(layout):
    dense = normal(5, 3).tril()
    A = as_layout(dense, layout).requires_grad_()
    nfnet.solve(A, normal(5)).x.backward(normal(3, seed=9))
    torch.testing.assert_close(A.grad.to_dense(), gradients(by_pinv, dense, normal(5))[0].tril())


def test_on_failure_holds_in_the_backward_pass():
    A = torch.arange(1.0, 9.0, dtype=torch.float64).diag()

    def backward(on_failure):  # b is an eigenvector, which takes one step; the cotangent is not
        b = torch.eye(8, dtype=torch.float64)[0].requires_grad_()
        solution = nfnet.solve(A, b, preconditioner="none", max_iter=2, on_failure=on_failure)
        assert solution.converged
        solution.x.sum().backward()

    with pytest.raises(nfnet.ConvergenceError, match="derivative.*max_iter"):
        backward("raise")
    with pytest.warns(nfnet.ConvergenceWarning, match="derivative"):
        backward("warn")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        backward("ignore")


def test_an_infinite_cotangent_reaches_the_gradient_for_loss_scalers_to_see():
    b = normal(5, 2).requires_grad_()
    x = nfnet.solve(normal(5, 3), b).x
    x.backward(torch.tensor([1.0, torch.inf], dtype=torch.float64).expand(3, 2))
    assert b.grad.isfinite().all(0).tolist() == [True, False]


@pytest.mark.parametrize("shape", [(5, 3), (3, 5)])
def test_gradients_with_faint_damping_on_a_singular_matrix(shape):
    A, b, damp = with_rank(*shape, 2), normal(shape[0]), 2e-5
    found = gradients(lambda A, b: nfnet.solve(A, b, damp).x, A, b)
    wanted = gradients(lambda A, b: by_normal_equations(A, b, normal() * 0 + damp, torch.ones_like(b)), A, b)
    assert max(error(*pair) for pair in zip(found, wanted, strict=True)) < 1e-5


def test_an_operators_parameters_may_repeat_or_derive_from_one_another():
    def solve(p):
        q = p * p
        return nfnet.solve(nfnet.Operator((2, 2), lambda x: (p + q) * x, parameters=[p, q, p]), normal(2)).x

    p = (2 + normal(2).abs()).requires_grad_()
    assert gradcheck(solve, p) and gradgradcheck(solve, p)


@pytest.mark.parametrize("later", [2.0, 3.0])
def test_an_operator_that_reads_other_tensors_by_the_backward_pass_is_refused(later):
    p = torch.tensor(2.0, requires_grad=True)
    x = nfnet.solve(nfnet.Operator((1, 1), lambda x: p * x, parameters=[p]), [1.0]).x
    p = torch.tensor(later, requires_grad=True)
    with pytest.raises(RuntimeError, match="reads other tensors"):
        x.backward()


def test_derivatives_that_torch_cannot_carry_are_refused():
    def solve(A):
        return nfnet.solve(A, [1.0, 2.0, 3.0]).x

    with pytest.raises(NotImplementedError, match="torch.func.hessian"):
        torch.func.jacfwd(torch.func.jacfwd(solve))(normal(3, 2))
    with pytest.raises(NotImplementedError, match="torch.func.jacrev"):
        torch.autograd.functional.jacobian(solve, normal(3, 2), vectorize=True)
