"""Steps that reach the solution early have the derivative of the solution."""

import pytest
import torch
from systems import LAYOUTS, SHAPES, as_layout, by_svd, error, normal, with_rank
from unrolled_losses import gradients, loss_of, recorded

from nfnet import NeuroFuzzySolver

pytestmark = pytest.mark.filterwarnings(
    "error::nfnet.ConvergenceWarning",
    "ignore:.*torch.jit",
    "ignore::torch.jit.TracerWarning",
    "ignore:Sparse",
)
STEP = 1e-7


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
    A = normal(3, 8, 5)
    b = normal(3, 8, seed=1)
    function = recorded(layer, how, A, b)
    A[0] = torch.linalg.qr(A[0]).Q
    b[1] = 0

    def reference(A, b):
        solutions = (torch.linalg.pinv(A[:2]) @ b[:2, :, None])[..., 0]
        return torch.cat([solutions, layer(A[2:], b[2:])])

    torch.testing.assert_close(gradients(function, A, b), gradients(reference, A, b))


def test_a_graph_that_finishes_early_tells_a_repeated_equation_from_a_new_one():
    layer = NeuroFuzzySolver(steps=5, method="cgls").double()
    A = normal(4, 6, dtype=torch.complex128)
    b = normal(4, dtype=torch.complex128, seed=1)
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
    A = normal(6, 3)
    b = normal(6, seed=1)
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
    A = torch.linalg.qr(normal(6, 3)).Q
    b = normal(6, seed=1)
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


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", ["square", "tall", "wide"])
def test_steps_past_convergence_keep_the_answer_and_finite_gradients(shape, dtype):
    A = with_rank(*SHAPES[shape], dtype, condition=3).requires_grad_()
    b = (normal(2, len(A), dtype=dtype) * torch.tensor([[1], [0]])).requires_grad_()
    layer = NeuroFuzzySolver(steps=60)
    x = layer(A, b)
    x.sum().backward()
    assert error(x[0], by_svd(A.detach(), b[0].detach())) < 1e3 * torch.finfo(dtype).eps and not x[1].any()
    assert all(t.grad.isfinite().all() for t in (A, b, *layer.parameters()))
