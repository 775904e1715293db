"""An LU factor of a square matrix as a method, and that of a dense one."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from nfnet.operators.base import Stored, seeded_normal, squared
from nfnet.operators.dense import Dense
from nfnet.solver.criterion import Criterion
from nfnet.solver.preconditioners import Preconditioner
from nfnet.solver.problems import norm
from nfnet.solver.square import Inverse

Solve = Callable[[Tensor, bool], Tensor]
LARGEST_INVERSE = 0.25  # of a regular matrix, in units of 1 / the cut for the rank


class _Side(Preconditioner):
    """A⁻¹ or A⁻ᴴ, from a solve with the equilibrated matrix."""

    name = "factor"
    exact = True

    def __init__(self, solve: Solve, adjoint: bool, first: Tensor, last: Tensor) -> None:
        self.solve, self.adjoint, self.first, self.last = solve, adjoint, first, last

    def apply(self, g: Tensor) -> Tensor:
        return self.last * self.solve(self.first * g, self.adjoint)


def _equilibrated(matrix: Stored) -> tuple[Stored, Tensor, Tensor] | None:
    """The matrix with rows and columns of about unit length, and their factors. None if one is empty."""
    squares = matrix.with_values(squared(matrix.values))
    columns = torch.ones(matrix.members, matrix.shape[0], 1, dtype=squares.dtype, device=matrix.device)
    for _ in range(2):
        rows = 1 / squares.matvec(columns)
        columns = 1 / squares.rmatvec(rows)
    if not math.isfinite((rows + columns).max()):
        return None
    rows, columns = rows.sqrt(), columns.sqrt()
    return matrix.scaled(rows, columns), rows, columns


def refinement(matrix: Stored, solve: Solve, rows: Tensor, columns: Tensor) -> Inverse:
    """`solve` inverts diag(rows) A diag(columns), or its adjoint."""
    sides = _Side(solve, False, rows, columns), _Side(solve, True, columns, rows)
    return Inverse(matrix, sides, rows, columns)


def dense_lu(matrix: Dense, criterion: Criterion) -> Inverse | None:
    """None if any member is singular, or nearly so, after its rows and columns have been scaled."""
    if (equilibrated := _equilibrated(matrix)) is None:
        return None
    scaled, rows, columns = equilibrated
    factor, pivots, _ = torch.linalg.lu_factor_ex(scaled.values)

    def solve(v: Tensor, adjoint: bool) -> Tensor:
        return torch.linalg.lu_solve(factor, pivots, v, adjoint=adjoint)

    # One round of inverse iteration estimates 1 / σ_min.
    probe = solve(seeded_normal((1, matrix.shape[0], 1), matrix.dtype, matrix.device).expand_as(rows), False)
    regular = float(norm(solve(probe / norm(probe), True)).max()) * criterion.rank_cut < LARGEST_INVERSE
    return refinement(matrix, solve, rows, columns) if regular else None
