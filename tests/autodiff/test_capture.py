"""`torch.compile` records a solve as one operator, which has the solve's answer and gradients."""

import pytest
import torch
from systems import by_svd, error, normal, with_rank

import nfnet
from nfnet import NeuroFuzzySolver

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore::torch.jit.TracerWarning")
DEFAULTS = None, None, "auto", None, None, "warn", 2**31


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def with_gradients(function, *inputs):
    inputs = [each.clone().requires_grad_() for each in inputs]
    x = function(*inputs)
    return x, *torch.autograd.grad(x.abs().square().sum(), inputs)


@pytest.mark.parametrize(
    "inputs",
    [
        (normal(6, 7), normal(6), None, None, None, False),
        (normal(3, 9, 4), normal(3, 9, 2), normal(3).exp(), normal(9).exp(), normal(4, 2), False),
        (normal(5, 5, dtype=torch.float32), normal(2, 5, dtype=torch.complex64), None, None, None, True),
    ],
)
def test_the_operator_passes_opcheck(inputs):
    assert nfnet.solve  # Its import registers the operators.
    differentiable = [t.clone().requires_grad_() if isinstance(t, torch.Tensor) else t for t in inputs[:4]]
    results = torch.library.opcheck(torch.ops.nfnet.solve, (*differentiable, *inputs[4:], *DEFAULTS))
    assert set(results.values()) == {"SUCCESS"}


@pytest.mark.parametrize("dynamic", [False, True])
def test_a_whole_graph_has_the_answer_and_gradients_of_the_pseudo_inverse(dynamic):
    compiled = torch.compile(
        lambda A, b: nfnet.solve(A, b).x, fullgraph=True, backend="aot_eager", dynamic=dynamic
    )
    for A in (with_rank(8, 5, 3), with_rank(4, 9, 4)):
        expected = with_gradients(lambda A, b: torch.linalg.pinv(A, rtol=1e-10) @ b, A, normal(len(A)))
        torch.testing.assert_close(with_gradients(compiled, A, normal(len(A))), expected)


def test_a_graph_has_the_residual_and_the_gradients_in_damp_and_the_weights():
    def solved(A, b, damp, weights):
        solution = nfnet.solve(A, b, damp, weights)
        return solution.x, solution.residual_norm

    def by_normal_equations(A, b, damp, weights):
        return torch.linalg.solve(A.T * weights @ A + damp**2 * torch.eye(4), A.T @ (weights * b))

    compiled = torch.compile(solved, fullgraph=True, backend="aot_eager")
    A = normal(9, 4)
    b = normal(9, seed=1)
    damp = normal().exp()
    weights = normal(9, seed=2).exp()
    inputs = A, b, damp, weights
    found = with_gradients(lambda *given: compiled(*given)[0], *inputs)
    torch.testing.assert_close(found, with_gradients(by_normal_equations, *inputs))
    x, residual_norm = compiled(*inputs)
    torch.testing.assert_close(residual_norm, (weights.sqrt() * (b - A @ x)).norm())


def test_cuda_graphs_are_told_to_leave_the_solve_out():
    assert nfnet.solve  # Its import registers the operators.
    for operator in (torch.ops.nfnet.solve, torch.ops.nfnet.solve_backward):
        assert torch.Tag.cudagraph_unsafe in operator.default.tags


def test_a_graph_reports_a_failure():
    def converged(A, b):
        return nfnet.solve(A, b, max_iter=1, preconditioner="none").converged

    with pytest.warns(nfnet.ConvergenceWarning):
        assert not torch.compile(converged, fullgraph=True, backend="aot_eager")(normal(9, 6), normal(9))


def test_a_graph_that_may_break_has_the_whole_solve():
    def solve(A, b):
        try:
            return nfnet.solve(A, b, max_iter=1, preconditioner="none", on_failure="raise")
        except nfnet.ConvergenceError as error:
            return error.solution

    solution = torch.compile(solve, backend="aot_eager")(normal(9, 6), normal(9))
    assert isinstance(solution, nfnet.Solution) and solution.status is nfnet.Status.MAX_ITER


def test_a_compiled_function_may_start_the_backward_pass():
    A = normal(6, 4)
    jacobian = torch.compile(torch.func.jacrev(lambda b: nfnet.solve(A, b).x), backend="aot_eager")
    assert error(jacobian(normal(6)), torch.linalg.pinv(A)) < 1e-12


def test_a_forward_derivative_is_right_or_refused_and_never_zero():
    A = normal(9, 6)
    b = normal(9)

    def tangent(b):
        return torch.func.jvp(lambda b: nfnet.solve(A, b).x, (b,), (b,))[1]

    assert error(torch.compile(tangent, backend="aot_eager")(b), by_svd(A, b)) < 1e-12
    torch.compiler.reset()
    with pytest.raises(torch._dynamo.exc.Unsupported):
        torch.compile(tangent, backend="aot_eager", fullgraph=True)(b)


@pytest.mark.parametrize("options", [{}, {"steps": 3}, {"steps": 3, "preconditioner": "diagonal"}])
def test_the_layer_compiles_whole_with_the_gradients_of_its_parameters(options):
    layer = NeuroFuzzySolver(torch.nn.Parameter(torch.tensor(0.3)), **options).double()
    results = []
    for each in (layer, torch.compile(layer, fullgraph=True, backend="aot_eager")):
        layer.zero_grad()
        A = normal(4, 7, 6).requires_grad_()
        x = each(A, normal(4, 7), normal(7).exp())
        x.square().sum().backward()
        results.append([x, A.grad, *(p.grad for p in layer.parameters() if p.requires_grad)])
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("name", ["none", "diagonal", "auto"])
def test_the_first_call_of_a_compiled_complex_solve_is_right(name):
    """The compiler watches that call from a dispatch mode, beneath which conjugated views are ignored."""
    A = normal(9, 5, dtype=torch.complex128)
    b = normal(9, dtype=torch.complex128, seed=1)
    compiled = torch.compile(
        lambda A, b: nfnet.solve(A, b, preconditioner=name).x, fullgraph=True, backend="aot_eager"
    )
    expected = with_gradients(lambda A, b: torch.linalg.pinv(A) @ b, A, b)
    torch.testing.assert_close(with_gradients(compiled, A, b), expected)
