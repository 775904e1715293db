"""The derivatives of a fixed number of steps where a weight is zero, and where the steps finish early."""

import pytest
import torch
from systems import LAYOUTS, as_layout, by_svd, differences, error, normal, trace

import nfnet
from nfnet import NeuroFuzzySolver

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore::torch.jit.TracerWarning")
STEP = 1e-7


def weights_with_zeros(m):
    weights = normal(m, seed=2).exp()
    weights[[1, m - 2]] = 0
    return weights


def loss_of(x):
    return (x * normal(*x.shape, dtype=x.dtype, seed=3)).real.sum()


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
    A, b, x0 = normal(9, 5), normal(9, 2, seed=1), normal(5, 2, seed=4)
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
    A, b, weights = normal(9, 5).float(), normal(9, seed=1).float(), weights_with_zeros(9).float()
    layer = NeuroFuzzySolver(steps=3, **options)
    expected = layer(A, b, weights)
    A[1] *= 1e30
    b[7] = 1e35
    x = layer(A, b, weights.requires_grad_())
    torch.testing.assert_close(x, expected)
    assert torch.autograd.grad(x.sum(), weights)[0].isfinite().all()


def recorded(layer, how, *example):
    if how == "export":
        return torch.export.export(layer, example).module()
    if how == "trace":
        return trace(layer, example)
    torch.compiler.reset()
    return layer if how == "eager" else torch.compile(layer, fullgraph=True, backend="aot_eager")


def gradients(function, *inputs):
    inputs = [each.clone().requires_grad_() for each in inputs]
    return torch.autograd.grad(loss_of(function(*inputs)), inputs)


@pytest.mark.parametrize(
    ("options", "how"),
    [
        *(({"method": "cgls"}, how) for how in ("eager", "export", "trace")),
        *(({"network": "neutral"}, how) for how in ("eager", "trace", "compile")),
    ],
    ids=str,
)
def test_steps_that_finish_early_have_the_derivative_of_the_solution(options, how):
    """The members are an orthonormal A, a zero b, and one whose steps do not finish."""
    layer = NeuroFuzzySolver(steps=3, **options).double()
    A, b = normal(3, 8, 5), normal(3, 8, seed=1)
    function = recorded(layer, how, A, b)
    A[0] = torch.linalg.qr(A[0]).Q
    b[1] = 0

    def reference(A, b):
        solutions = (torch.linalg.pinv(A[:2]) @ b[:2, :, None])[..., 0]
        return torch.cat([solutions, layer(A[2:], b[2:])])

    torch.testing.assert_close(gradients(function, A, b), gradients(reference, A, b))


@pytest.mark.parametrize("options", [{"steps": 2}, {"steps": 7, "method": "cgls"}], ids=str)
def test_an_exported_layer_has_the_derivative_in_a_weight_of_zero(options):
    layer = NeuroFuzzySolver(0.2, **options).double()
    A, b = normal(7, 3), normal(7, seed=1)
    program = recorded(layer, "export", A, b, torch.ones_like(b))
    assert_one_sided(lambda weights: program(A, b, weights), weights_with_zeros(7))


@pytest.mark.parametrize(
    ("unit_of_A", "unit_of_b"), [(1e40, 1e40), (1e-40, 1e-40), (1.0, 1e-40), (1.0, 1e40)]
)
@pytest.mark.parametrize("steps", [2, 20, None])
@pytest.mark.parametrize(("shape", "damp"), [((9, 5), 0.0), ((6, 8), 0.5), ((6, 8), 0.0)], ids=str)
def test_units_change_no_derivative(shape, damp, steps, unit_of_A, unit_of_b):
    A, b = normal(*shape), normal(shape[0], seed=1)
    A[1] = A[0]  # so that one weight of zero has a derivative even without damping
    inputs = A, b, weights_with_zeros(shape[0])

    def solved_in(unit_of_A, unit_of_b):
        layer = NeuroFuzzySolver(damp * unit_of_A, steps=steps, network="neutral").double()
        return lambda A, b, weights: layer(A * unit_of_A, b * unit_of_b, weights) * unit_of_A / unit_of_b

    torch.testing.assert_close(
        gradients(solved_in(unit_of_A, unit_of_b), *inputs), gradients(solved_in(1.0, 1.0), *inputs)
    )


def test_steps_on_a_wide_system_leave_an_equation_of_weight_zero_out():
    A, b, weights = normal(6, 8), normal(6, seed=1), weights_with_zeros(6)
    layer = NeuroFuzzySolver(steps=2, network="neutral").double()
    kept = weights > 0
    torch.testing.assert_close(layer(A, b, weights.requires_grad_()), layer(A[kept], b[kept], weights[kept]))


def test_a_graph_that_finishes_early_tells_a_repeated_equation_from_a_new_one():
    layer = NeuroFuzzySolver(steps=5, method="cgls").double()
    A, b = normal(4, 6, dtype=torch.complex128), normal(4, dtype=torch.complex128, seed=1)
    program = recorded(layer, "trace", A, b, torch.ones(4).double())
    A[2] = 2j * A[0]
    weights = torch.tensor([1.0, 2.0, 0.0, 0.0]).double()
    (found,) = gradients(lambda weights: program(A, b, weights), weights)
    moved = by_svd(A, b, weights=weights + STEP * torch.eye(4)[2]) - by_svd(A, b, weights=weights)
    assert found[2].item() == pytest.approx(loss_of(moved).item() / STEP, rel=1e-4)
    assert found[3] == 0


def test_steps_go_on_where_b_is_nearly_orthogonal_to_the_range():
    A = normal(9, 5)
    basis = torch.linalg.qr(A, "complete").Q
    b = basis[:, -1] + 1e-9 * basis[:, :5].sum(1)
    x = NeuroFuzzySolver(steps=5, network="neutral").double()(A, b)
    assert error(x, by_svd(A, b)) < 1e-5


def test_steps_that_finish_early_still_take_every_kind_of_derivative():
    A, b = normal(6, 3), normal(6, seed=1)
    layer = NeuroFuzzySolver(steps=8).double()
    jacobian = torch.autograd.functional.jacobian(lambda b: layer(A, b), b, vectorize=True)
    assert error(jacobian, torch.linalg.pinv(A)) < 1e-12
    curvature = torch.func.jacfwd(torch.func.jacfwd(lambda scale: layer(scale * A, b)))(A.new_ones(()))
    assert error(curvature, 2 * by_svd(A, b)) < 1e-12
    slopes = torch.vmap(torch.func.jacrev(layer, 1), (0, None))(torch.stack([A, 2 * A]), b)
    assert error(slopes[1], torch.linalg.pinv(2 * A)) < 1e-12


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_large_system_that_finishes_early_has_the_derivative_of_the_solution(layout):
    A = torch.linalg.qr(normal(130, 90)).Q
    b = normal(130, seed=1)
    layer = NeuroFuzzySolver(steps=3, method="cgls").double()
    found = gradients(lambda A, b: layer(as_layout(A, layout), b), A, b)
    torch.testing.assert_close(found, gradients(lambda A, b: torch.linalg.pinv(A) @ b, A, b))


def test_a_last_step_that_finishes_keeps_the_derivative_of_the_steps():
    A, b = torch.linalg.qr(normal(6, 3)).Q, normal(6, seed=1)
    layer = NeuroFuzzySolver(steps=1, method="cgls").double()
    assert torch.autograd.gradcheck(layer, (A.requires_grad_(), (A @ A.T @ b).detach()))


@pytest.mark.parametrize("damp", [0.0, 0.5])
def test_finished_steps_with_complex_data_and_an_unknown_that_no_equation_sees(damp):
    A = torch.linalg.qr(normal(8, 4, dtype=torch.complex128)).Q
    b = 1e9 * normal(8, dtype=torch.complex128, seed=1)
    layer = NeuroFuzzySolver(damp, steps=3, method="cgls").double()

    def by_normal_equations(A, b):
        return torch.linalg.solve(A.mH @ A + damp**2 * torch.eye(4), A.mH @ b)

    found = gradients(lambda A, b: layer(torch.nn.functional.pad(A, (0, 1)), b)[:4], A, b)
    torch.testing.assert_close(found, gradients(by_normal_equations, A, b))
