"""An `Operator` is solved from its products alone, whatever shapes and types its functions work on."""

import numpy as np
import pytest
import torch
from systems import by_svd, error, normal

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning")


def test_shapes_of_one_dimension_take_leading_dimensions_as_a_batch_too():
    A = normal(4, 4)
    b = normal(4, 4, seed=1)
    assert error(nfnet.solve(nfnet.Operator(((4,), (4,)), A.mv), b).x @ A.T, b) < 1e-10


def test_functions_may_return_numpy():
    A = normal(60, 40).numpy()
    b = normal(60)
    operator = nfnet.Operator(A.shape, lambda x: A @ x.numpy(), lambda y: A.T @ y.numpy())
    solution = nfnet.solve(operator, b, preconditioner=lambda g: np.linalg.solve(A.T @ A, g.numpy()))
    assert solution.iterations < 4 and error(solution.x, by_svd(A, b)) < 1e-10


@pytest.mark.parametrize("batched", [False, True])
def test_unknowns_may_be_an_image_and_a_function_may_take_many_at_once(batched):
    left = normal(6, 4).requires_grad_()
    right = normal(3, 5, seed=1)
    shapes = set()

    def blur(image):
        shapes.add(image.shape)
        return left @ image @ right

    operator = nfnet.Operator(((6, 5), (4, 3)), blur, parameters=left, batched=batched)
    b = normal(2, 6, 5, seed=2)
    weights = normal(6, 5, seed=3).exp()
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
    A = normal(1200, 300) * torch.logspace(0, decades, 300).double()
    b = normal(1200)
    products = []
    operator = nfnet.Operator(
        A.shape, lambda x: products.append(1) or A @ x, lambda y: products.append(1) or A.T @ y
    )
    if fixed:
        x = nfnet.NeuroFuzzySolver(steps=30, network="neutral")(operator, b)
    else:
        x = nfnet.solve(operator, b, max_iter=30, preconditioner="diagonal", on_failure="ignore").x
    assert error(A @ x, A @ by_svd(A, b)) < 1e-4
    assert len(products) < 2 * 30 + (15 if fixed else 40)


def test_a_column_in_tiny_units_is_not_taken_for_rounding():
    A = normal(9, 3)
    b = normal(9, seed=1)
    units = torch.tensor([1, 1e-20, 1], dtype=torch.float64)
    x = nfnet.solve(nfnet.Operator(A.shape, lambda x: A @ (units * x)), b, preconditioner="factor").x
    assert error(units * x, by_svd(A, b)) < 1e-12


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("name", ["auto", "none", "diagonal"])
def test_an_operator_gets_its_adjoint_from_autograd(name, dtype):
    kernel = (normal(5, dtype=dtype) / 4 + torch.eye(5)[0]).requires_grad_()
    n = 200

    def convolve(x):
        return sum(kernel[k] * torch.nn.functional.pad(x, (k, 4 - k)) for k in range(5))

    b = normal(n + 4, dtype=dtype)
    x = nfnet.solve(nfnet.Operator((n + 4, n), convolve, parameters=[kernel]), b, preconditioner=name).x
    expected = torch.linalg.pinv(convolve(torch.eye(n, dtype=dtype)).T) @ b
    torch.testing.assert_close(x, expected)
    torch.testing.assert_close(*(torch.autograd.grad(v.abs().sum(), kernel) for v in (x, expected)))
