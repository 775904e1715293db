"""A fixed number of steps has a one-sided derivative in a weight of zero."""

import pytest
import torch
from systems import LAYOUTS, as_layout, differences, normal, random_sparse
from unrolled_losses import gradients, loss_of, recorded

import nfnet
from nfnet import NeuroFuzzySolver

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore::torch.jit.TracerWarning")
STEP = 1e-7


def weights_with_zeros(m):
    weights = normal(m, seed=2).exp()
    weights[[1, m - 2]] = 0
    return weights


def assert_one_sided(solved, weights):
    """The gradient in the weights is the finite difference on the side where they stay positive."""
    given = weights.clone().requires_grad_()
    x = solved(given)
    (gradient,) = torch.autograd.grad(loss_of(x), given)
    with torch.no_grad():
        torch.testing.assert_close(x, solved(weights), rtol=1e-9, atol=1e-11)
        moved = [loss_of(solved(weights + STEP * unit) - x) / STEP for unit in torch.eye(len(weights))]
    assert gradient[weights == 0].abs().max() > 1e-4
    torch.testing.assert_close(gradient, torch.stack(moved), rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((9, 5), {"steps": 20}),
        ((9, 5), {"steps": 2}),
        ((9, 5), {"steps": 2, "damp": 0.3, "preconditioner": "diagonal"}),
        ((9, 5), {"steps": 2, "preconditioner": "none"}),
        ((9, 5), {"steps": 3, "method": "cgls", "regularizer": torch.ones(5)}),
        ((6, 8), {"steps": 20, "damp": 0.5}),
        ((6, 8), {"steps": 2, "damp": 0.5, "network": "neutral"}),
        ((6, 8), {"steps": 2, "preconditioner": "none"}),
    ],
    ids=str,
)
def test_a_weight_of_zero_has_its_one_sided_derivative_in_a_layer(shape, options, layout):
    dtype = torch.complex128 if "damp" in options else torch.float64
    A = as_layout(normal(*shape, dtype=dtype), layout)
    b = normal(shape[0], dtype=dtype, seed=1)
    layer = NeuroFuzzySolver(**options).double()
    assert_one_sided(lambda weights: layer(A, b, weights), weights_with_zeros(shape[0]))


@pytest.mark.parametrize("name", ["auto", "diagonal", "sweep"])
def test_a_weight_of_zero_has_its_one_sided_derivative_when_stopping_early(name):
    A = normal(9, 5)
    b = normal(9, 2, seed=1)
    x0 = normal(5, 2, seed=4)
    options = {"x0": x0, "method": "cgls", "max_iter": 3, "preconditioner": name, "network": "neutral"}
    assert_one_sided(lambda weights: nfnet.solve(A, b, weights=weights, **options).x, weights_with_zeros(9))


def test_the_rules_feel_an_edge_of_weight_zero_in_a_sparse_graph():
    A = differences(9)
    layer = NeuroFuzzySolver(0.3, steps=2).double()
    layer.network.c.data *= 20
    weights = weights_with_zeros(A.shape[0])

    def solved(first):
        return layer(A, normal(A.shape[0]), torch.cat([first, weights[3:]]))

    assert_one_sided(solved, weights[:3])


@pytest.mark.parametrize("options", [{}, {"method": "cgls"}])
def test_a_huge_equation_of_weight_zero_leaves_x_alone(options):
    A = normal(9, 5).float()
    b = normal(9, seed=1).float()
    weights = weights_with_zeros(9).float()
    layer = NeuroFuzzySolver(steps=3, **options)
    expected = layer(A, b, weights)
    A[1] *= 1e30
    b[7] = 1e35
    x = layer(A, b, weights.requires_grad_())
    torch.testing.assert_close(x, expected)
    assert torch.autograd.grad(x.sum(), weights)[0].isfinite().all()


@pytest.mark.parametrize("options", [{"steps": 2}, {"steps": 7, "method": "cgls"}], ids=str)
def test_an_exported_layer_has_the_derivative_in_a_weight_of_zero(options):
    layer = NeuroFuzzySolver(0.2, **options).double()
    A = normal(7, 3)
    b = normal(7, seed=1)
    program = recorded(layer, "export", A, b, torch.ones_like(b))
    assert_one_sided(lambda weights: program(A, b, weights), weights_with_zeros(7))


@pytest.mark.parametrize(
    ("unit_of_A", "unit_of_b"), [(1e40, 1e40), (1e-40, 1e-40), (1.0, 1e-40), (1.0, 1e40)]
)
@pytest.mark.parametrize("steps", [2, 20, None])
@pytest.mark.parametrize(("shape", "damp"), [((9, 5), 0.0), ((6, 8), 0.5), ((6, 8), 0.0)], ids=str)
def test_units_change_no_derivative(shape, damp, steps, unit_of_A, unit_of_b):
    A = normal(*shape)
    b = normal(shape[0], seed=1)
    A[1] = A[0]  # so that one weight of zero has a derivative even without damping
    inputs = A, b, weights_with_zeros(shape[0])

    def solved_in(unit_of_A, unit_of_b):
        layer = NeuroFuzzySolver(damp * unit_of_A, steps=steps, network="neutral").double()
        return lambda A, b, weights: layer(A * unit_of_A, b * unit_of_b, weights) * unit_of_A / unit_of_b

    torch.testing.assert_close(
        gradients(solved_in(unit_of_A, unit_of_b), *inputs), gradients(solved_in(1.0, 1.0), *inputs)
    )


def test_steps_on_a_wide_system_leave_an_equation_of_weight_zero_out():
    A = normal(6, 8)
    b = normal(6, seed=1)
    weights = weights_with_zeros(6)
    layer = NeuroFuzzySolver(steps=2, network="neutral").double()
    kept = weights > 0
    torch.testing.assert_close(layer(A, b, weights.requires_grad_()), layer(A[kept], b[kept], weights[kept]))


def test_asking_for_the_derivative_in_a_weight_of_zero_does_not_change_multilevel_steps():
    """Some unknowns have no negative link but through such a row, and must not join a group by it."""
    A = random_sparse(300, 120, 2)
    b = normal(300)
    weights = normal(300, seed=2).exp() * (normal(300, seed=3) > -0.5)
    layer = NeuroFuzzySolver(0.1, steps=2, preconditioner="multilevel").double()
    expected = layer(A, b, weights)
    torch.testing.assert_close(layer(A, b, weights.requires_grad_()), expected)
