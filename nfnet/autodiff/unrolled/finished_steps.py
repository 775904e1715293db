"""The derivative of steps that have come to the solution early.

Steps stand still once only rounding is left, so autograd sees too few of them. An orthonormal A takes one
step and b = 0 takes none, although every nearby system takes more. Such an x gets the derivative of the
solution itself.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from nfnet.arguments.layout import Arguments
from nfnet.arguments.options import Options
from nfnet.autodiff.row_weights import roots_of, solve_weighted
from nfnet.operators.product import product
from nfnet.solver.algebra.arithmetic import norm
from nfnet.solver.algebra.scaling import power_of_two
from nfnet.torch_support import portable
from nfnet.torch_support.modes import capturing, concrete, in_transform

_ROUNDINGS = 64  # Singular values within this many roundings of the largest count as zero.
# Plain torch serves every kind of derivative, as the steps do. For more entries an SVD would be too slow.
_LARGEST_BY_SVD = 10_000
_GRAPHS_MAY_SELECT = torch.__version__ >= "2.13"  # The compiler of 2.8 refuses sizes that depend on the data.


def with_solutions_derivative(x: Tensor, finished: Tensor, arguments: Arguments, options: Options) -> Tensor:
    """The same x, with the derivative of the solution nearest to x0 wherever it is that solution.

    `finished` marks the vectors whose steps ended at rounding level, as ``(members, 1, k)``.
    """
    if not (capturing() or concrete(finished).any()):
        return x
    start = arguments.guess if arguments.damp is None else None
    b = arguments.b if start is None else arguments.b - product(arguments.matrix, start)
    rest = replace(arguments, b=b * finished, guess=None)
    m, n = arguments.matrix.shape
    if capturing() or m * n <= _LARGEST_BY_SVD:
        exact = _solve_finished_members(rest, finished)
    else:
        ordinary = Options(on_failure=options.on_failure, max_memory=options.max_memory)
        exact = solve_weighted(rest, ordinary)[0].x
    if start is not None:
        exact = exact + start
    # Step weights may have moved x along a null space, and then it is another solution.
    unit = x.detach().abs().amax(1, keepdim=True).clamp_min(torch.finfo(x.dtype).tiny)
    gap = norm((exact - x).detach() / unit)
    same = finished & (gap <= torch.finfo(x.dtype).eps ** 0.25 * norm(x.detach() / unit))
    moving = torch.where(same, exact, x)
    return x.detach() + (moving - moving.detach())


def _solve_finished_members(arguments: Arguments, finished: Tensor) -> Tensor:
    """The solution in ATen operators, so that a saved graph needs no nfnet.

    Where the data may select, only members with a finished vector are solved. The others' x is zero.
    """
    may_select = _GRAPHS_MAY_SELECT if capturing() else not in_transform()
    if may_select:
        members = finished.any(2)[:, 0].nonzero()[:, 0]
    else:
        members = torch.arange(len(finished), device=finished.device)

    A = arguments.matrix.dense()
    A = torch.where(A.isfinite(), A, 0)  # An SVD would raise for NaN.
    alpha = power_of_two(arguments.matrix.largest())
    damp = None if arguments.damp is None else arguments.damp / alpha
    blocks = A / alpha, arguments.b, damp, arguments.weights
    x = _by_svd(*[_chosen(block, members) for block in blocks])
    return x.new_zeros(A.shape[0], A.shape[2], x.shape[2]).index_add(0, members, x) / alpha


def _chosen(block: Tensor | None, members: Tensor) -> Any:
    return None if block is None else block.index_select(0, members)


def _by_svd(A: Tensor, b: Tensor, damp: Tensor | None, weights: Tensor | None) -> Tensor:
    """The solution of least norm, with its first and second derivatives.

    An SVD has no derivative where singular values repeat, so it is held fixed and serves in iterative
    refinement. The first round gives x, and each further one makes one more order of derivatives right.
    """
    n = A.shape[2]
    stack = A if weights is None else A * roots_of(weights)
    if damp is not None:
        stack = torch.cat([stack, damp * torch.eye(n, dtype=A.dtype, device=A.device)], 1)
    left, values, right = portable.svd(stack.detach())
    kept = values > _ROUNDINGS * torch.finfo(values.dtype).eps * values[:, :1]
    gains = torch.where(kept, values, torch.inf).pow(-3).unsqueeze(2)
    if damp is None and weights is not None:
        # An equation that raises the rank moves x by a jump, which has no derivative.
        weights = weights * ((weights > 0) | _lies_in_span(A.detach(), right * kept.unsqueeze(2)))

    # x stays a combination of the rows, which keeps its norm least as they move.
    x = b.new_zeros(b.shape[0], n, b.shape[2])
    for _ in range(3):
        residual = b - A @ x if weights is None else weights * (b - A @ x)
        descent = A.mH @ residual if damp is None else A.mH @ residual - damp.square() * x
        x = x + stack.mH @ (left @ (gains * (right @ descent)))
    return x


def _lies_in_span(rows: Tensor, basis: Tensor) -> Tensor:
    """Mark the rows that are combinations of the orthonormal rows of `basis`."""
    outside = (rows - rows @ basis.mH @ basis).abs().amax(2, keepdim=True)
    return outside <= torch.finfo(outside.dtype).eps ** 0.25 * rows.abs().amax(2, keepdim=True)
