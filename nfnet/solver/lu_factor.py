"""An LU factor of a square matrix, dense or sparse."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from nfnet.operators.base import Stored, as_array, seeded_normal, squared
from nfnet.operators.dense import Dense
from nfnet.operators.pattern import Pattern
from nfnet.operators.sparse import Sparse
from nfnet.solver.criterion import Criterion
from nfnet.solver.preconditioners import Preconditioner
from nfnet.solver.problems import norm
from nfnet.solver.square import Inverse
from nfnet.solver.whole_steps import SquareSteps

Solve = Callable[[Tensor, bool], Tensor]
PIVOT_THRESHOLD = 1e-3  # of its row or column, from which a diagonal entry will do as the pivot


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


def _if_regular(
    matrix: Stored, solve: Solve, rows: Tensor, columns: Tensor, criterion: Criterion
) -> Inverse | None:
    # One round of inverse iteration estimates 1 / σ_min.
    probe = solve(seeded_normal((1, matrix.shape[0], 1), matrix.dtype, matrix.device).expand_as(rows), False)
    if not float(norm(solve(probe / norm(probe), True)).max()) * criterion.rank_cut < 0.25:
        return None
    return Inverse(
        matrix, (_Side(solve, False, rows, columns), _Side(solve, True, columns, rows)), rows, columns
    )


def dense_lu(matrix: Dense, criterion: Criterion) -> Inverse | None:
    """None if any member is singular, or nearly so, after its rows and columns have been scaled."""
    if (equilibrated := _equilibrated(matrix)) is None:
        return None
    scaled, rows, columns = equilibrated
    factor, pivots, _ = torch.linalg.lu_factor_ex(scaled.values)
    return _if_regular(
        matrix,
        lambda v, adjoint: torch.linalg.lu_solve(factor, pivots, v, adjoint=adjoint),
        rows,
        columns,
        criterion,
    )


def sparse_lu(matrix: Sparse, order: np.ndarray, symmetric: bool, criterion: Criterion) -> Inverse | None:
    """SuperLU. The order is for A + Aᵀ if `symmetric`, or else for AᴴA, which allows any exchange of rows."""
    from scipy.sparse import csc_array
    from scipy.sparse.csgraph import structural_rank
    from scipy.sparse.linalg import splu

    # SuperLU may read outside its arrays when the pattern alone makes a matrix singular.
    if not symmetric and structural_rank(matrix.csr) < matrix.shape[0]:
        return None
    if (equilibrated := _equilibrated(matrix)) is None:
        return None
    scaled, rows, columns = equilibrated
    place, pattern = np.argsort(order).astype(np.int32), matrix.pattern
    relabelled = Pattern(
        pattern.pointers, torch.from_numpy(place.take(pattern.indices.numpy())), pattern.shape
    )
    pointers, indices, values = Sparse(scaled.values, relabelled).adjoint().arrays
    reordered = csc_array((values.conj(), place.take(indices), pointers.astype(np.int32)), shape=matrix.shape)
    small = {"relax": 1, "panel_size": 4} if len(order) < 5000 else {}  # wide panels do not pay there
    try:
        factor = splu(
            reordered,
            "NATURAL",
            PIVOT_THRESHOLD if symmetric else 1.0,
            options={"SymmetricMode": symmetric},
            **small,
        )
    except (RuntimeError, MemoryError):  # exactly singular, or too large after all
        return None

    def solve(v: np.ndarray, adjoint: bool) -> np.ndarray:
        return factor.solve(v.take(order, axis=0), "H" if adjoint else "N").take(place, axis=0)

    method = _if_regular(
        matrix,
        lambda v, adjoint: torch.from_numpy(solve(as_array(v)[0], adjoint))[None],
        rows,
        columns,
        criterion,
    )
    if method is not None:
        left, right = as_array(rows).ravel(), as_array(columns).ravel()
        inverses = (lambda g: right * solve(left * g, False), lambda g: left * solve(right * g, True))
        method.whole_steps = SquareSteps((matrix.product, matrix.adjoint_product), inverses, (left, right))
    return method
