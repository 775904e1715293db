"""A dense solve as `torch.library` operators, which torch.compile, torch.export and torch.jit.trace record.

Each operator calls the ordinary solve, so a captured program gives the same x and the same gradients.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nfnet.arguments.gather import gather
from nfnet.arguments.layout import is_vector
from nfnet.arguments.options import Options
from nfnet.autodiff.ordinary import ordinary_solution
from nfnet.errors import InputError
from nfnet.solution import Solution, report_solution
from nfnet.solver.runner.cache import Cache
from nfnet.solver.runner.solver import Solver
from nfnet.torch_support import internals

# Exported programs call the operators with these arguments, so the list must never change.
_SCHEMA = (
    "Tensor A, Tensor b, Tensor? damp, Tensor? weights, Tensor? x0, bool vectors, float? tol, int? max_iter, "
    "str preconditioner, str? network, str? assume, str on_failure, int max_memory"
)
_OPTIONS = "tol", "max_iter", "preconditioner", "network", "assume", "on_failure", "max_memory"
_DTYPES = torch.float32, torch.float64, torch.complex64, torch.complex128
_NEEDS = (
    "a graph needs dense tensors, and no robust, bounds, statistics, prepare or function of your own; "
    "a regularizer, method or network of your own needs a layer with steps"
)
# A solve waits for the host, which a CUDA graph cannot record.
_TAGS = (torch.Tag.cudagraph_unsafe,)


class _Inputs(NamedTuple):
    """The arguments of `_SCHEMA`."""

    A: Tensor
    b: Tensor
    damp: Tensor | None
    weights: Tensor | None
    x0: Tensor | None
    vectors: bool
    tol: float | None
    max_iter: int | None
    preconditioner: str
    network: str | None
    assume: str | None
    on_failure: str
    max_memory: int


class Captured(NamedTuple):
    """What a graph can hold of a `Solution`."""

    x: Tensor
    converged: Tensor
    iterations: Tensor
    residual_norm: Tensor


def is_dense(A: Any, b: Any, damp: Any, *others: Any) -> bool:
    """Whether a graph can hold these arguments: dense tensors, with an A of at least single precision."""
    if not (isinstance(A, Tensor) and A.ndim >= 2 and A.dtype in _DTYPES):
        return False
    tensors = [A, b, *(each for each in others if each is not None)]
    if not isinstance(damp, (int, float)):
        tensors.append(damp)
    return all(isinstance(each, Tensor) and each.layout == torch.strided for each in tensors)


def are_constants(options: Iterable[Any]) -> bool:
    """Whether a graph can hold these options, which it cannot do for a network or a function."""
    return all(each is None or isinstance(each, (int, float, str)) for each in options)


def refuse_trace() -> None:
    """Say what a graph needs, if a solve has reached the eager code while one is being recorded."""
    if torch.jit.is_tracing():
        raise InputError(f"torch.jit.trace would record this solve's answer and not the solve: {_NEEDS}")
    if torch.compiler.is_exporting():
        raise InputError(f"torch.export cannot record this solve: {_NEEDS}")


def solve_in_graph(
    A: Tensor, b: Tensor, damp: Any, weights: Any, x0: Any, *, vectors: bool, options: dict[str, Any]
) -> Captured:
    """Record a solve as one operator. `vectors` is as in `gather`, and `options` as in `nfnet.solve`."""
    if not isinstance(damp, Tensor):
        damp = None if damp == 0 else A.real.new_ones(()) * damp
    constants = [options[name] for name in _OPTIONS]
    return Captured(*torch.ops.nfnet.solve(A, b, damp, weights, x0, vectors, *constants))


@lru_cache(maxsize=1)
def _cache(options: Options) -> Cache[Solver]:
    """A graph holds no state, so the last set-up is kept here, for the backward pass and the next call."""
    return Cache()


def _run(inputs: _Inputs) -> Solution:
    options = Options(**{name: getattr(inputs, name) for name in _OPTIONS})
    damp = 0.0 if inputs.damp is None else inputs.damp
    arguments = gather(inputs.A, inputs.b, damp, inputs.weights, inputs.x0, vectors=inputs.vectors)
    return ordinary_solution(arguments, options, _cache(options))


def _fresh(tensor: Tensor) -> Tensor:
    """An operator's output must be contiguous, and must share no memory."""
    return tensor.detach().clone(memory_format=torch.contiguous_format)


def _solve(*arguments: Any) -> tuple[Tensor, ...]:
    if internals.in_forward_mode():  # Its tangents would be dropped without a word.
        raise NotImplementedError("a captured solve has no forward mode: use backward, or the solve itself")
    inputs = _Inputs(*arguments)
    with internals.ordinary_dispatch(), torch.no_grad():
        solution = _run(inputs)
        report_solution(solution, inputs.on_failure)
        return tuple(_fresh(getattr(solution, name)) for name in Captured._fields)


def _empty_outputs(*arguments: Any) -> tuple[Tensor, ...]:
    """Return tensors with the shapes and dtypes of `_solve`'s, for the compiler."""
    inputs = _Inputs(*arguments)
    A = inputs.A
    b = inputs.b
    *A_batch, m, n = A.shape
    damp_batch = () if inputs.damp is None else inputs.damp.shape
    weights_batch = () if inputs.weights is None else inputs.weights.shape[:-1]
    own_batch = torch.broadcast_shapes(A_batch, damp_batch, weights_batch)
    has_columns = not (inputs.vectors or is_vector(tuple(b.shape), m, tuple(A_batch), tuple(own_batch)))
    batch = torch.broadcast_shapes(own_batch, b.shape[:-2] if has_columns else b.shape[:-1])
    columns = b.shape[-1:] if has_columns else ()
    dtype = torch.promote_types(A.dtype, torch.complex64) if b.is_complex() else A.dtype
    return (
        A.new_empty((*batch, n, *columns), dtype=dtype),
        A.new_empty((*batch, *columns), dtype=torch.bool),
        A.new_empty((*batch, *columns), dtype=torch.long),
        A.new_empty((*batch, *columns), dtype=dtype.to_real()),
    )


def _gradients(x_bar: Tensor, wanted: list[int], *arguments: Any) -> list[Tensor]:
    """Solve again under autograd, and return the gradients of the arguments in the `wanted` places."""
    with internals.ordinary_dispatch(), torch.enable_grad():
        leaves: list[Any] = [
            each.detach().requires_grad_(place in wanted) if isinstance(each, Tensor) else each
            for place, each in enumerate(arguments)
        ]
        x = _run(_Inputs(*leaves)).x
        gradients = torch.autograd.grad(x, [leaves[place] for place in wanted], x_bar, materialize_grads=True)
        return [_fresh(gradient) for gradient in gradients]


def _empty_gradients(x_bar: Tensor, wanted: list[int], *arguments: Any) -> list[Tensor]:
    return [arguments[place].new_empty(arguments[place].shape) for place in wanted]


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    A, b, damp, weights, x0, *constants = inputs
    _, *figures = output
    ctx.save_for_backward(A, b, damp, weights, x0)
    ctx.constants = constants
    ctx.mark_non_differentiable(*figures)


def _backward(ctx: Any, x_bar: Tensor, *_figures: Tensor) -> tuple[Tensor | None, ...]:
    # Only the arguments before x0 have a gradient.
    wanted = [place for place in range(_Inputs._fields.index("x0")) if ctx.needs_input_grad[place]]
    found = (
        torch.ops.nfnet.solve_backward(x_bar, wanted, *ctx.saved_tensors, *ctx.constants) if wanted else ()
    )
    gradients = dict(zip(wanted, found, strict=True))
    return tuple(gradients.get(place) for place in range(len(ctx.needs_input_grad)))


_solve_operator = torch.library.custom_op(
    "nfnet::solve",
    _solve,
    mutates_args=(),
    schema=f"({_SCHEMA}) -> (Tensor, Tensor, Tensor, Tensor)",
    tags=_TAGS,
)
_solve_operator.register_fake(_empty_outputs)
_solve_operator.register_autograd(_backward, setup_context=_save)
_backward_operator = torch.library.custom_op(
    "nfnet::solve_backward",
    _gradients,
    mutates_args=(),
    schema=f"(Tensor x_bar, int[] wanted, {_SCHEMA}) -> Tensor[]",
    tags=_TAGS,
)
_backward_operator.register_fake(_empty_gradients)
