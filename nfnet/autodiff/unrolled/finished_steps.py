"""The derivative of steps that have come to the solution early.

Steps stand still once only rounding is left, so autograd sees too few of them. An orthonormal A takes one
step and b = 0 takes none, although every nearby system takes more. Such an x gets the derivative of the
solution itself.
"""

from dataclasses import replace

import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments
from nfnet.arguments.options import Options
from nfnet.autodiff.ordinary import roots_of, solve_weighted
from nfnet.operators.product import product
from nfnet.solver.algebra.arithmetic import norm
from nfnet.solver.algebra.scaling import power_of_two
from nfnet.torch_support import portable
from nfnet.torch_support.modes import capturing, concrete, in_transform, transformed

# Singular values within this many times ε of the largest count as zero, so that a singular A has the
# derivative of its solution of least norm.
_NULL_ROUNDINGS = 64
# Up to this many entries of A, the solution comes from an SVD in plain torch, which serves every kind of
# derivative as the steps do. A larger SVD would be too slow, so the ordinary solve takes over.
_MOST_ENTRIES_BY_SVD = 10_000
# The compiler of torch 2.8 refuses sizes that depend on the data.
_GRAPHS_MAY_SELECT = torch.__version__ >= "2.13"
# The first round of refinement gives x, and each further one makes one more order of derivatives right.
_REFINEMENTS = 3


def with_solutions_derivative(x: Tensor, finished: Tensor, arguments: Arguments, options: Options) -> Tensor:
    """Return the same x, with the derivative of the solution nearest to x0 wherever x is that solution.

    `finished` marks the vectors whose steps ended at rounding level, as ``(members, 1, k)``.
    """
    if not (capturing() or concrete(finished).any()):
        return x
    solution = _solution_nearest_to_x0(arguments, options, finished)
    # Step weights may have moved x along a null space, and then it is another solution.
    is_solution = finished & _are_close(x.detach(), solution.detach())
    knows_all_inputs = not callable(options.preconditioner)  # A function may hold parameters of its own.
    if knows_all_inputs and not transformed() and is_solution.all():
        # The backward pass through the steps would carry only zeros, so it is left out.
        differentiated = solution + _zero_from_inputs_of_steps(arguments, options)
    else:
        differentiated = torch.where(is_solution, solution, x)
    return x.detach() + (differentiated - differentiated.detach())


def _zero_from_inputs_of_steps(arguments: Arguments, options: Options) -> Tensor | int:
    """Return a zero that depends on the rules and on x0, which the solution itself need not depend on.

    Their gradients are then zero and not None, which an optimizer or DistributedDataParallel would notice.
    """
    inputs = [] if options.network is None else list(options.network.parameters())
    if arguments.guess is not None:
        inputs.append(arguments.guess)
    return sum(tensor.flatten()[:0].sum() for tensor in inputs)


def _are_close(x: Tensor, y: Tensor) -> Tensor:
    """Mark the vectors that agree in a quarter of their digits."""
    precision = torch.finfo(x.dtype)
    unit = x.abs().amax(1, keepdim=True).clamp_min(precision.tiny)
    return norm((y - x) / unit) <= precision.eps**0.25 * norm(x / unit)


def _solution_nearest_to_x0(arguments: Arguments, options: Options, finished: Tensor) -> Tensor:
    """Return x0 + A⁺(b - A x0) for the finished vectors. With damping, x0 does not matter."""
    x0 = arguments.guess if arguments.damp is None else None
    b = arguments.b if x0 is None else arguments.b - product(arguments.matrix, x0)
    from_zero = replace(arguments, b=b * finished, guess=None)
    m, n = arguments.matrix.shape
    if capturing() or m * n <= _MOST_ENTRIES_BY_SVD:
        change = _solve_finished_members(from_zero, finished)
    else:
        ordinary = Options(on_failure=options.on_failure, max_memory=options.max_memory)
        change = solve_weighted(from_zero, ordinary)[0].x
    return change if x0 is None else change + x0


def _solve_finished_members(arguments: Arguments, finished: Tensor) -> Tensor:
    """Solve in ATen operators alone, so that a saved graph needs no nfnet.

    Where the data may select, only members with a finished vector are solved. The others' x is zero.
    """
    may_select = _GRAPHS_MAY_SELECT if capturing() else not in_transform()
    if may_select:
        members = finished.any(2)[:, 0].nonzero()[:, 0]
    else:
        members = torch.arange(finished.shape[0], device=finished.device)

    A = arguments.matrix.dense()
    A = torch.where(A.isfinite(), A, 0)  # An SVD would raise for NaN.
    unit = power_of_two(arguments.matrix.largest())
    damp = arguments.damp
    weights = arguments.weights
    x = _by_svd(
        A=(A / unit).index_select(0, members),
        b=arguments.b.index_select(0, members),
        damp=None if damp is None else (damp / unit).index_select(0, members),
        weights=None if weights is None else weights.index_select(0, members),
    )
    return x.new_zeros(A.shape[0], A.shape[2], x.shape[2]).index_add(0, members, x) / unit


def _by_svd(A: Tensor, b: Tensor, damp: Tensor | None, weights: Tensor | None) -> Tensor:
    """Return the solution of least norm, with its first and second derivatives.

    An SVD has no derivative where singular values repeat. So that of S = [√w A; λ I] = U Σ Vᴴ is held fixed,
    and serves in iterative refinement: x gains Sᴴ U Σ⁻³ Vᴴ times the descent. That is (SᴴS)⁺ times the
    descent, but stays a combination of the rows of S as they move, which keeps the norm of x least.
    """
    n = A.shape[2]
    stack = A if weights is None else A * roots_of(weights)
    if damp is not None:
        stack = torch.cat([stack, damp * torch.eye(n, dtype=A.dtype, device=A.device)], 1)
    U, values, Vh = portable.svd(stack.detach())
    kept = values > _NULL_ROUNDINGS * torch.finfo(values.dtype).eps * values[:, :1]
    inverse_cubes = torch.where(kept, values, torch.inf).pow(-3).unsqueeze(2)
    if damp is None and weights is not None:
        # An equation that raises the rank moves x by a jump, which has no derivative.
        weights = weights * ((weights > 0) | _lies_in_span(A.detach(), Vh * kept.unsqueeze(2)))

    x = b.new_zeros(b.shape[0], n, b.shape[2])
    for _ in range(_REFINEMENTS):
        residual = b - A @ x if weights is None else weights * (b - A @ x)
        descent = A.mH @ residual if damp is None else A.mH @ residual - damp.square() * x
        x = x + stack.mH @ (U @ (inverse_cubes * (Vh @ descent)))
    return x


def _lies_in_span(rows: Tensor, basis: Tensor) -> Tensor:
    """Mark the rows that are combinations of the orthonormal rows of `basis`."""
    outside = (rows - rows @ basis.mH @ basis).abs().amax(2, keepdim=True)
    return outside <= torch.finfo(outside.dtype).eps ** 0.25 * rows.abs().amax(2, keepdim=True)
