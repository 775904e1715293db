"""The shortest of several minimizers.

All minimizers have the same A x. Given one of them, y, the shortest is the x of least norm in the box with
A x = A y. It is x = clip(Aᵀλ), for any multipliers λ at which that equation holds. So Newton's method solves

    A clip(Aᵀλ) = A y

for λ, which maximizes a concave dual function. Each step may bind and release any number of unknowns. The
steps are damped in proportion to the equation's residual (Levenberg and Marquardt), so they need no decision
on the rank. Only Aᵀλ is kept, since λ may be far larger.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nfnet.arguments.options import Options
from nfnet.fitting.bounded.faces import solve_on_faces
from nfnet.fitting.bounded.kernel_calls import (
    contiguous,
    copied,
    for_kernels,
    kernels_can_take,
    split_among_threads,
)
from nfnet.fitting.bounded.problem import BoundedProblem, as_rows
from nfnet.operators.base import Matrix
from nfnet.operators.composed import some_columns
from nfnet.operators.dense import Dense
from nfnet.solver.algebra.arithmetic import dot, norm

# With more rows than this, the blocked factorizations of the ordinary solve are faster than the kernel.
_MOST_COMPILED_ROWS = 256
# An A of clear rank takes a few dozen steps at most. The limit ends those on any other.
_MOST_STEPS = 100
# A step's damp is this times the relative residual, which bounds the step where too few unknowns are free.
_DAMPING = 0.1


class _Dual(NamedTuple):
    """One vector's problem, in its tied unknowns."""

    matrix: Matrix
    y: Tensor
    lower: Tensor
    upper: Tensor

    def clip(self, unclipped: Tensor) -> Tensor:
        return unclipped.clamp(self.lower, self.upper)


def shortest(problem: BoundedProblem, options: Options, vectors: Tensor, y: Tensor, tied: Tensor) -> Tensor:
    """For the minimizers y of these vectors, return the shortest that differ only in the `tied` unknowns.

    Vectors are rows here, as `as_rows` numbers them. Where A has no clear rank, A x may miss A y by more than
    rounding, so the result is a start for another search.
    """
    matrix = problem.form.matrix
    suits_kernel = isinstance(matrix, Dense) and y.is_cpu and matrix.shape[0] <= _MOST_COMPILED_ROWS
    if suits_kernel and kernels_can_take(problem):
        return _by_kernel(problem, vectors, y, tied)
    lower = as_rows(problem.lower)
    upper = as_rows(problem.upper)
    found = y.clone()
    for i, vector in enumerate(vectors):
        columns = tied[i].nonzero()[:, 0]
        owner = vector // problem.b.shape[2]
        dual = _Dual(
            matrix=_with_unit_rows(some_columns(matrix, owner[None], columns[None])),
            y=y[i][None, columns, None],
            lower=lower[vector][None, columns, None],
            upper=upper[vector][None, columns, None],
        )
        found[i, columns] = _maximize(problem, options, dual).flatten()
    return found


def _by_kernel(problem: BoundedProblem, vectors: Tensor, y: Tensor, tied: Tensor) -> Tensor:
    from nfnet.kernels.box_shortest import NewtonSettings, dual_work, shorten

    m, n = problem.form.shape
    problems = for_kernels(problem, vectors)
    settings = NewtonSettings(most_steps=_MOST_STEPS, damping=_DAMPING)
    x = copied(y)
    tied_array = contiguous(tied)

    def work(first: int, last: int) -> None:
        shorten(first, last, problems, x, tied_array, settings, dual_work(m, n))

    split_among_threads(work, count=len(vectors), cost=m * m * n)
    return torch.from_numpy(x)


def _with_unit_rows(matrix: Matrix) -> Matrix:
    """Scale each row to length 1. The equation A x = A y can be met, so that changes no solution."""
    sizes = matrix.row_sizes
    is_empty = sizes < torch.finfo(sizes.dtype).tiny
    matrix = matrix.scaled(1 / sizes.masked_fill(is_empty, 1.0))
    return matrix.scaled(matrix.adjoint().squared_column_norms().clamp_min(1.0).rsqrt())


def _maximize(problem: BoundedProblem, options: Options, dual: _Dual) -> Tensor:
    """Return clip(Aᵀλ) at the maximum of the dual function."""
    unclipped = torch.zeros_like(dual.y)  # Aᵀλ
    for _ in range(_MOST_STEPS):
        x = dual.clip(unclipped)
        residual = dual.matrix.matvec(dual.y - x)
        error = norm(residual) / norm(dual.y)
        if not error > problem.criterion.null_level:
            break
        damp = _DAMPING * error
        free = x == unclipped
        newton = replace(problem.arguments, matrix=dual.matrix, b=residual, damp=damp)
        face = solve_on_faces(newton, options, torch.zeros_like(x), free, wanted=damp > 0)
        change = torch.where(free, face.x, dual.matrix.rmatvec(face.r) / damp.square())
        length = _best_length(dual, unclipped, change)
        if length == 0:
            break
        unclipped = unclipped + length * change
    return dual.clip(unclipped)


def _best_length(dual: _Dual, unclipped: Tensor, change: Tensor) -> float:
    """Find where the dual function is highest along a step.

    Its slope is linear between the breakpoints, at which an unknown meets a bound. These are narrowed down to
    the two neighbours between which the slope has its zero.
    """

    def slope(length: float) -> float:
        return float(dot(dual.y - dual.clip(unclipped + length * change), change))

    if slope(1.0) >= 0:
        return 1.0
    if not slope(0.0) > 0:
        return 0.0
    before = 0.0
    after = 1.0
    breakpoints = torch.cat([(bound - unclipped) / change for bound in (dual.lower, dual.upper)]).flatten()
    while True:
        breakpoints = breakpoints[(breakpoints > before) & (breakpoints < after)]
        if len(breakpoints) == 0:
            return before + (after - before) * slope(before) / (slope(before) - slope(after))
        middle = float(breakpoints[len(breakpoints) // 2])
        if slope(middle) > 0:
            before = middle
        else:
            after = middle
