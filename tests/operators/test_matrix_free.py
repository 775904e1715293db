"""An `Operator` is solved from its products alone, whatever shapes and types its functions work on."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from systems import (
    by_svd,
    error,
    normal,
    with_rank,
)

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
@pytest.mark.parametrize(("m", "n", "rank"), [(50, 40, 40), (40, 50, 30)])
def test_scipys_operator_is_solved_and_b_gets_its_gradient(m, n, rank, dtype):
    A, b = with_rank(m, n, rank, dtype), normal(m, dtype=dtype).requires_grad_()
    x = nfnet.solve(scipy.sparse.linalg.aslinearoperator(A.numpy()), b).x
    x.backward(cotangent := normal(n, dtype=dtype, seed=1))
    bound = 1e-3 if dtype == torch.float32 else 1e-10
    assert x.dtype == dtype and error(x, by_svd(A, b.detach(), rank)) < bound
    assert error(b.grad, by_svd(A.mH.resolve_conj(), cotangent, rank)) < bound


def test_one_without_an_adjoint_must_be_its_own():
    def only_forward(A):
        return scipy.sparse.linalg.LinearOperator(A.shape, A.numpy().dot, dtype=float)

    A, b = normal(9, 6), normal(6)
    assert error(nfnet.solve(only_forward(A.T @ A), b).x, by_svd(A.T @ A, b)) < 1e-10
    for other, message in [(A.T, "give it an rmatvec"), (A[:6], "not the adjoint")]:
        with pytest.raises(nfnet.InputError, match=message):
            nfnet.solve(only_forward(other), b)


def test_a_prepared_foreign_operator_keeps_its_set_up():
    A, calls = normal(60, 50), []
    operator = scipy.sparse.linalg.LinearOperator(
        A.shape, lambda x: calls.append(1) or A.numpy() @ x, A.numpy().T.dot
    )
    system = nfnet.prepare(operator)
    calls.clear()
    assert error(system.solve(normal(60)).x, by_svd(A, normal(60))) < 1e-10 and len(calls) < 10


class Scaled:
    """With the methods of GPyTorch's operators."""

    def __init__(self, matrix, rows):
        self.matrix, self.rows, self.shape, self.dtype = matrix, rows, matrix.shape, matrix.dtype

    def representation(self):
        return self.matrix, self.rows

    def matmul(self, block):
        return self.rows * (self.matrix @ block)

    @property
    def mT(self):
        return (self.rows * self.matrix).mT


def test_the_tensors_of_a_torch_operator_get_gradients():
    inputs = normal(7, 5).requires_grad_(), normal(7, 1).exp().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda *given: nfnet.solve(Scaled(*given), normal(7)).x, inputs, fast_mode=True
    )


def test_shapes_of_one_dimension_take_leading_dimensions_as_a_batch_too():
    A, b = normal(4, 4), normal(4, 4, seed=1)
    assert error(nfnet.solve(nfnet.Operator(((4,), (4,)), A.mv), b).x @ A.T, b) < 1e-10


def test_functions_may_return_numpy():
    A, b = normal(60, 40).numpy(), normal(60)
    operator = nfnet.Operator(A.shape, lambda x: A @ x.numpy(), lambda y: A.T @ y.numpy())
    solution = nfnet.solve(operator, b, preconditioner=lambda g: np.linalg.solve(A.T @ A, g.numpy()))
    assert solution.iterations < 4 and error(solution.x, by_svd(A, b)) < 1e-10


@pytest.mark.parametrize("batched", [False, True])
def test_unknowns_may_be_an_image_and_a_function_may_take_many_at_once(batched):
    left, right, shapes = normal(6, 4).requires_grad_(), normal(3, 5, seed=1), set()

    def blur(image):
        shapes.add(image.shape)
        return left @ image @ right

    operator = nfnet.Operator(((6, 5), (4, 3)), blur, parameters=left, batched=batched)
    b, weights = normal(2, 6, 5, seed=2), normal(6, 5, seed=3).exp()
    solution = nfnet.solve(operator, b, 0.1, weights, x0=torch.zeros(4, 3))
    A = torch.kron(left, right.T.contiguous())
    expected = nfnet.solve(A, b.flatten(1)[..., None], 0.1, weights.flatten()).x.reshape(2, 4, 3)
    torch.testing.assert_close(
        *((x, *torch.autograd.grad(x.square().sum(), left)) for x in (solution.x, expected))
    )
    assert solution.converged.tolist() == [True, True] and {len(shape) for shape in shapes} == {2 + batched}
    assert not batched or max(shape[0] for shape in shapes) > 1
    assert nfnet.NeuroFuzzySolver(0.1, steps=2)(operator, b[0]).shape == (4, 3)
    assert nfnet.prepare(operator, robust=True).solve(b[0]).trust.shape == (6, 5)
    with pytest.raises(nfnet.InputError, match=r"b must have shape \(\.\.\., 6, 5\)"):
        nfnet.solve(operator, b.mT)


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("decades", [0, 3])
def test_few_steps_get_a_short_set_up_that_still_finds_uneven_columns(fixed, decades):
    A, b, products = normal(1200, 300) * torch.logspace(0, decades, 300).double(), normal(1200), []
    operator = nfnet.Operator(
        A.shape, lambda x: products.append(1) or A @ x, lambda y: products.append(1) or A.T @ y
    )
    if fixed:
        x = nfnet.NeuroFuzzySolver(steps=30, network="neutral")(operator, b)
    else:
        x = nfnet.solve(operator, b, max_iter=30, preconditioner="diagonal", on_failure="ignore").x
    assert error(A @ x, A @ by_svd(A, b)) < 1e-4
    assert len(products) < 2 * 30 + (15 if fixed else 40)


def test_a_module_with_a_matvec_gets_gradients_in_its_parameters():
    module = torch.nn.Linear(4, 7, bias=False).double()
    module.shape, module.matvec = (7, 4), module.forward
    found, wanted = (
        torch.autograd.grad(x.sum(), module.weight)[0]
        for x in (nfnet.solve(module, normal(7)).x, torch.linalg.pinv(module.weight) @ normal(7))
    )
    assert error(found, wanted) < 1e-10


def test_a_column_in_tiny_units_is_not_taken_for_rounding():
    A, b = normal(9, 3), normal(9, seed=1)
    units = torch.tensor([1, 1e-20, 1], dtype=torch.float64)
    x = nfnet.solve(nfnet.Operator(A.shape, lambda x: A @ (units * x)), b, preconditioner="factor").x
    assert error(units * x, by_svd(A, b)) < 1e-12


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
