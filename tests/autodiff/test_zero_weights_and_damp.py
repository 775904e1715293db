"""A converged solve has its derivatives even where a weight or the damping is zero."""

import pytest
import torch
from derivatives import by_normal_equations
from systems import as_layout, by_svd, normal

import nfnet

pytestmark = pytest.mark.filterwarnings("error::nfnet.ConvergenceWarning", "ignore:Sparse")


@pytest.mark.parametrize(("shape", "damp"), [((6, 3), 0.0), ((6, 3), 0.5), ((3, 5), 0.5), ((4, 4), 0.5)])
def test_derivatives_where_a_weight_or_the_damping_is_zero(shape, damp):
    A = normal(*shape)
    b = normal(shape[0], seed=1)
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


def test_the_curvature_in_damp_of_a_square_system_at_zero():
    A = normal(4, 4)
    b = normal(4, seed=1)
    zero = normal() * 0
    torch.testing.assert_close(
        torch.autograd.functional.hessian(lambda damp: nfnet.solve(A, b, damp).x.sum(), zero),
        torch.autograd.functional.hessian(
            lambda damp: by_normal_equations(A, b, damp, b * 0 + 1).sum(), zero
        ),
    )
