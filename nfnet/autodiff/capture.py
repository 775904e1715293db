"""A dense solve as `torch.library` operators, which torch.compile, torch.export and torch.jit.trace record.

Each operator calls the ordinary solve, so a captured program gives the same x and the same gradients.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nfnet.arguments.gather import gather
from nfnet.arguments.layout import is_vector
from nfnet.arguments.options import Options
from nfnet.autodiff.row_weights import solve_weighted
from nfnet.errors import InputError
from nfnet.solution import Solution, report_failures
from nfnet.solver.runner.cache import Cache
from nfnet.torch_support import internals
from nfnet.torch_support.modes import full_precision

_SCHEMA = (
    "Tensor A, Tensor b, Tensor? damp, Tensor? weights, Tensor? x0, bool vectors, float? tol, int? max_iter, "
    "str preconditioner, str? network, str? assume, str on_failure, int max_memory"
)
_DTYPES = torch.float32, torch.float64, torch.complex64, torch.complex128
_NEEDS = (
    "a graph needs dense tensors, and no robust, bounds, statistics, prepare or function of your own; "
    "a regularizer, method or network of your own needs a layer with steps"
)
_DIFFERENTIABLE = 4  # of the first arguments
_TAGS = (torch.Tag.cudagraph_unsafe,)  # A solve waits for the host, which a CUDA graph cannot record.


def is_dense(A: Any, b: Any, damp: Any, *others: Any) -> bool:
    """Whether a graph can hold these: dense tensors, with an A of at least single precision."""
    if not (isinstance(A, Tensor) and A.ndim >= 2 and A.dtype in _DTYPES):
        return False
    tensors = [A, b, *(each for each in others if each is not None)]
    tensors += [] if isinstance(damp, (int, float)) else [damp]
    return all(isinstance(each, Tensor) and each.layout == torch.strided for each in tensors)


def is_plain(options: tuple[Any, ...]) -> bool:
    """Whether they hold no network and no function."""
    return all(each is None or isinstance(each, (int, float, str)) for each in options)


def refuse_trace() -> None:
    """Name what a graph needs, for a solve that has reached the eager code while one is being recorded."""
    if torch.jit.is_tracing():
        raise InputError(f"torch.jit.trace would record this solve's answer and not the solve: {_NEEDS}")
    if torch.compiler.is_exporting():
        raise InputError(f"torch.export cannot record this solve: {_NEEDS}")


class Captured(NamedTuple):
    """What a graph can hold of a `Solution`."""

    x: Tensor
    converged: Tensor
    iterations: Tensor
    residual_norm: Tensor


def solve_in_graph(A: Tensor, b: Tensor, damp: Any, *rest: Any) -> tuple[Tensor, ...]:
    """The arguments are those of `_SCHEMA`. Returns x, `converged`, `iterations` and `residual_norm`."""
    if not isinstance(damp, Tensor):
        damp = None if damp == 0 else A.real.new_ones(()) * damp
    return torch.ops.nfnet.solve(A, b, damp, *rest)


@lru_cache(maxsize=1)
def _cache(options: Options) -> Cache[Any]:
    """A graph holds no state, so the last set-up is kept here, for the backward pass and the next call."""
    return Cache()


def _solution(A: Tensor, b: Tensor, damp: Any, weights: Any, x0: Any, vectors: bool, *given: Any) -> Solution:
    options = Options(
        **dict(
            zip(
                ["tol", "max_iter", "preconditioner", "network", "assume", "on_failure", "max_memory"],
                given,
                strict=True,
            )
        )
    )
    arguments = gather(A, b, 0.0 if damp is None else damp, weights, x0, vectors=vectors)
    options.check_shape(arguments.matrix.shape)
    with full_precision(A.device):
        solved, route = solve_weighted(arguments, options, _cache(options))
    return Solution(arguments.layout.unfold(solved.x), None, route, arguments.layout, solved)


def _fresh(tensor: Tensor) -> Tensor:
    return tensor.detach().clone(memory_format=torch.contiguous_format)


def _solve(*inputs: Any) -> tuple[Tensor, ...]:
    if internals.in_forward_mode():  # whose tangents would be dropped
        raise NotImplementedError("a captured solve has no forward mode: use backward, or the solve itself")
    with internals.ordinary_dispatch(), torch.no_grad():
        solution = _solution(*inputs)
        report_failures(solution._status, inputs[-2], "the solve", solution)
        outputs = solution.x, solution.converged, solution.iterations, solution.residual_norm
        return tuple(map(_fresh, outputs))


def _shapes(
    A: Tensor, b: Tensor, damp: Any, weights: Any, _: Any, vectors: bool, *__: Any
) -> tuple[Tensor, ...]:
    (*members, m, n), dtype = (
        A.shape,
        torch.promote_types(A.dtype, torch.complex64) if b.is_complex() else A.dtype,
    )
    own = torch.broadcast_shapes(
        members, () if damp is None else damp.shape, () if weights is None else weights.shape[:-1]
    )
    vector = vectors or is_vector(tuple(b.shape), m, tuple(members), tuple(own))
    batch, columns = (
        torch.broadcast_shapes(own, b.shape[: -1 if vector else -2]),
        () if vector else b.shape[-1:],
    )
    scalars = (
        A.new_empty((*batch, *columns), dtype=kind) for kind in (torch.bool, torch.long, dtype.to_real())
    )
    return A.new_empty((*batch, n, *columns), dtype=dtype), *scalars


def _gradients(x_bar: Tensor, wanted: list[int], *inputs: Any) -> list[Tensor]:
    with internals.ordinary_dispatch(), torch.enable_grad():
        leaves: list[Any] = [
            each.detach().requires_grad_(place in wanted) if isinstance(each, Tensor) else each
            for place, each in enumerate(inputs)
        ]
        x, chosen = _solution(*leaves).x, [leaves[place] for place in wanted]
        return list(map(_fresh, torch.autograd.grad(x, chosen, x_bar, materialize_grads=True)))


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(*inputs[: _DIFFERENTIABLE + 1])
    ctx.mark_non_differentiable(*output[1:])
    ctx.options = inputs[_DIFFERENTIABLE + 1 :]


def _backward(ctx: Any, x_bar: Tensor, *_: Any) -> tuple[Tensor | None, ...]:
    wanted = [place for place in range(_DIFFERENTIABLE) if ctx.needs_input_grad[place]]
    found = torch.ops.nfnet.solve_backward(x_bar, wanted, *ctx.saved_tensors, *ctx.options) if wanted else ()
    gradients = dict(zip(wanted, found, strict=True))
    return tuple(gradients.get(place) for place in range(len(ctx.needs_input_grad)))


_operator = torch.library.custom_op(
    "nfnet::solve",
    _solve,
    mutates_args=(),
    schema=f"({_SCHEMA}) -> (Tensor, Tensor, Tensor, Tensor)",
    tags=_TAGS,
)
_operator.register_fake(_shapes)
_operator.register_autograd(_backward, setup_context=_save)
torch.library.custom_op(
    "nfnet::solve_backward",
    _gradients,
    mutates_args=(),
    schema=f"(Tensor x_bar, int[] wanted, {_SCHEMA}) -> Tensor[]",
    tags=_TAGS,
).register_fake(lambda _, wanted, *inputs: [inputs[place].new_empty(inputs[place].shape) for place in wanted])
