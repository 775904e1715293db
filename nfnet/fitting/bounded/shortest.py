"""The shortest of several minimizers.

All minimizers have the same A x. Given one of them, y, the shortest is the x of least norm in the box with
A x = A y. It is x = clip(Aᵀλ), for any λ at which that equation holds. So Newton's method solves

    A clip(Aᵀλ) = A y

for λ, which maximizes a concave dual function. Each step may bind and release any number of unknowns. The
steps are damped in proportion to what the equation is missed by (Levenberg and Marquardt), so they need no
decision on the rank. Only Aᵀλ is kept, since λ may be far larger.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from nfnet.arguments.options import Options
from nfnet.fitting.bounded.faces import solve_on_faces
from nfnet.fitting.bounded.problem import Bounded, as_rows
from nfnet.fitting.bounded.kernel_calls import contiguous, copied, in_shares, kernels_can_take
from nfnet.operators.base import Matrix
from nfnet.operators.composed import some_columns
from nfnet.operators.dense import Dense
from nfnet.solver.algebra.arithmetic import dot, norm

_COMPILED_ROWS = 256  # with more, the ordinary solve's blocked factors are faster than the kernel
_MOST_STEPS = 100  # an A of clear rank takes a few dozen at most
_DAMPING = 0.1  # times the share by which the equation is missed
_LEAST_DAMPING = 16.0  # times the data's rounding, which a step must not take for a direction of A


def shortest(problem: Bounded, options: Options, vectors: Tensor, y: Tensor, tied: Tensor) -> Tensor:
    """For the minimizers y of these vectors, the shortest that differ only in the `tied` unknowns.

    Vectors are rows here, as `as_rows` numbers them. Where A has no clear rank, A x may miss A y by more than
    rounding, so the result is a start for another search.
    """
    matrix = problem.form.matrix
    suits_kernel = isinstance(matrix, Dense) and y.is_cpu and matrix.shape[0] <= _COMPILED_ROWS
    if suits_kernel and kernels_can_take(problem):
        return _by_kernel(problem, vectors, y, tied)
    found = y.clone()
    for i, vector in enumerate(vectors):
        columns = tied[i].nonzero()[:, 0]
        part = some_columns(matrix, vector[None] // problem.b.shape[2], columns[None])
        rows = y[i], as_rows(problem.lower)[vector], as_rows(problem.upper)[vector]
        dual = _Dual(_with_unit_rows(part), *(row[None, columns, None] for row in rows))
        found[i, columns] = _maximize(problem, options, dual).flatten()
    return found


def _by_kernel(problem: Bounded, vectors: Tensor, y: Tensor, tied: Tensor) -> Tensor:
    from nfnet.kernels.box_shortest import shorten

    m, n = problem.form.shape
    rounding = problem.criterion.null_level
    bounds = [as_rows(bound)[vectors] for bound in (problem.lower, problem.upper)]
    owners = vectors // problem.b.shape[2]
    given = [contiguous(each) for each in (problem.form.matrix.dense(), owners, *bounds, tied)]
    levels = _MOST_STEPS, rounding, _DAMPING, _LEAST_DAMPING * rounding
    x = copied(y)

    def work(first: int, last: int) -> None:
        space = np.empty((3, m, m + n)), np.empty((7, m + 2 * n)), np.empty((2, n), np.int64)
        shorten(first, last, *given, levels, x, *space)

    in_shares(len(vectors), m * m * n, work)
    return torch.from_numpy(x)


@dataclass
class _Dual:
    """One vector's problem, in its tied unknowns."""

    matrix: Matrix
    y: Tensor
    lower: Tensor
    upper: Tensor

    def clip(self, unclipped: Tensor) -> Tensor:
        return unclipped.clamp(self.lower, self.upper)


def _with_unit_rows(matrix: Matrix) -> Matrix:
    """The equation A x = A y can be met, so the sizes of its rows do not matter."""
    sizes = matrix.row_sizes
    matrix = matrix.scaled(1 / sizes.masked_fill(sizes < torch.finfo(sizes.dtype).tiny, 1.0))
    return matrix.scaled(matrix.adjoint().squared_column_norms().clamp_min(1.0).rsqrt())


def _maximize(problem: Bounded, options: Options, dual: _Dual) -> Tensor:
    criterion = problem.criterion
    # The ordinary solve gives the change in λ as its residual over damp², which must exceed its rounding.
    least_damping = max(_LEAST_DAMPING * criterion.null_level, criterion.eps**0.5)
    unclipped = torch.zeros_like(dual.y)  # Aᵀλ
    for _ in range(_MOST_STEPS):
        x = dual.clip(unclipped)
        missed = dual.matrix.matvec(dual.y - x)
        share = norm(missed) / norm(dual.y)
        if not share > criterion.null_level:
            break
        damp = (_DAMPING * share).clamp_min(least_damping)
        free = x == unclipped
        arguments = replace(problem.arguments, matrix=dual.matrix, b=missed, damp=damp)
        face = solve_on_faces(arguments, options, torch.zeros_like(x), free, damp > 0)
        change = torch.where(free, face.x, dual.matrix.rmatvec(face.r) / damp.square())
        unclipped = unclipped + _best_length(dual, unclipped, change) * change
    return dual.clip(unclipped)


def _best_length(dual: _Dual, unclipped: Tensor, change: Tensor) -> float:
    """Where the dual function is highest along a step. Its slope is linear between the bounds it meets."""

    def slope(length: float) -> float:
        return float(dot(dual.y - dual.clip(unclipped + length * change), change))

    if slope(1.0) >= 0:
        return 1.0
    if not slope(0.0) > 0:
        return 0.0
    before, after = 0.0, 1.0
    lengths = torch.cat([(bound - unclipped) / change for bound in (dual.lower, dual.upper)]).flatten()
    while len(lengths := lengths[(lengths > before) & (lengths < after)]):
        middle = float(lengths[len(lengths) // 2])
        if slope(middle) > 0:
            before = middle
        else:
            after = middle
    return before + (after - before) * slope(before) / (slope(before) - slope(after))
