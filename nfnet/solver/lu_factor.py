"""An LU factor of a square matrix, dense or sparse."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.base import Stored, seeded_normal, squared
from nfnet.operators.sparse import Sparse, as_array
from nfnet.solver.criterion import Criterion
from nfnet.solver.preconditioners import Preconditioner
from nfnet.solver.problems import norm
from nfnet.solver.square import Inverse

Solve = Callable[[Tensor, bool], Tensor]


class _Side(Preconditioner):
    """A⁻¹ or A⁻ᴴ, from a solve with the equilibrated matrix."""

    name = "factor"
    exact = True

    def __init__(self, solve: Solve, adjoint: bool, first: Tensor, last: Tensor) -> None:
        self.solve, self.adjoint, self.first, self.last = solve, adjoint, first, last

    def apply(self, g: Tensor) -> Tensor:
        return self.last * self.solve(self.first * g, self.adjoint)


def _dense_lu(matrix: Stored) -> Solve:
    factor, pivots, _ = torch.linalg.lu_factor_ex(matrix.values)
    return lambda v, adjoint: torch.linalg.lu_solve(factor, pivots, v, adjoint=adjoint)


def _sparse_lu(matrix: Sparse, order: np.ndarray) -> Solve | None:
    from scipy.sparse.csgraph import structural_rank
    from scipy.sparse.linalg import splu

    # SuperLU may read outside its arrays when the pattern alone makes a matrix singular.
    if not matrix.csr.diagonal().all() and structural_rank(matrix.csr) < matrix.shape[0]:
        return None
    try:
        factor = splu(matrix.csr.tocsc()[:, order], "NATURAL")
    except (RuntimeError, MemoryError):  # exactly singular, or too large after all
        return None
    place = np.argsort(order)

    def solve(v: Tensor, adjoint: bool) -> Tensor:
        vectors = as_array(v)[0]
        return torch.from_numpy(
            factor.solve(vectors[order], "H") if adjoint else factor.solve(vectors)[place]
        )[None]

    return solve


def lu_factor(matrix: Stored, criterion: Criterion, order: np.ndarray | None = None) -> Inverse | None:
    """None if any member is singular, or nearly so, after its rows and columns have been scaled."""
    squares = matrix.with_values(squared(matrix.values))
    rows = columns = torch.ones(matrix.members, matrix.shape[0], 1, dtype=squares.dtype, device=matrix.device)
    for _ in range(2):
        rows = 1 / squares.matvec(columns)
        columns = 1 / squares.rmatvec(rows)
    if not (rows * columns).isfinite().all():
        return None
    rows, columns = rows.sqrt(), columns.sqrt()
    scaled = matrix.scaled(rows, columns)
    solve = (
        _sparse_lu(scaled, order) if isinstance(scaled, Sparse) and order is not None else _dense_lu(scaled)
    )
    if solve is None:
        return None
    # One round of inverse iteration estimates 1 / σ_min.
    probe = solve(seeded_normal((1, matrix.shape[0], 1), matrix.dtype, matrix.device).expand_as(rows), False)
    if not (norm(solve(probe / norm(probe), True)) * criterion.rank_cut < 0.25).all():
        return None
    return Inverse(
        matrix, (_Side(solve, False, rows, columns), _Side(solve, True, columns, rows)), rows, columns
    )
