"""Derivatives where every unknown lies on a bound."""

import pytest
import torch
from systems import LAYOUTS, as_layout, normal, tensor

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")


def cornered(columns=()):
    """Inputs for which x is the lower bound."""
    return {
        "A": torch.eye(3, 2, dtype=torch.float64) + 0.1,
        "b": -torch.ones(3, *columns, dtype=torch.float64),
        "damp": tensor(0.1),
        "weights": tensor([1, 2, 0]),
        "regularizer": tensor([0.1, 0.2]),
        "lower": tensor([0.5, 0.25]),
        "upper": tensor([1, 1]),
    }


def solve(layout, A, b, damp, weights, regularizer, lower, upper):
    given = {"regularizer": regularizer, "bounds": (lower, upper)}
    return nfnet.solve(as_layout(A, layout), b, damp, weights, **given).x


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", cornered())
@pytest.mark.parametrize("columns", [(), (4,)])
def test_each_input_has_first_and_second_derivatives(layout, name, columns):
    inputs = cornered(columns)
    wanted = inputs[name].requires_grad_()
    x = solve(layout, **inputs)
    (first,) = torch.autograd.grad(x.square().sum(), wanted, create_graph=True)
    (second,) = torch.autograd.grad(first.sum(), wanted)
    slope = x.numel() * (name == "lower")
    assert torch.equal(first, slope * wanted) and (second == slope).all()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("layout", ["dense", "sparse"])
@pytest.mark.parametrize("robust", [False, True])
def test_a_batch_has_a_gradient_of_zero(dtype, layout, robust):
    A = (normal(5, 8, 2, dtype=dtype).abs() + 1).requires_grad_()
    b = (normal(5, 8, dtype=dtype) - 9).requires_grad_()
    x = nfnet.solve(A.to_sparse() if layout == "sparse" else A, b, bounds=(0, None), robust=robust).x
    x.sum().backward()
    assert not (x.any() or A.grad.any() or b.grad.any())


def test_the_transforms_give_zero_too():
    def loss(A, b):
        return nfnet.solve(A, b, bounds=(0, None)).x.exp().sum()

    for transform in (torch.func.grad, torch.func.jacfwd, torch.func.hessian):
        for argument in (0, 1):
            assert not transform(loss, argument)(torch.eye(2), -torch.ones(2)).any()
