"""LU factors of a square sparse matrix on the CPU: our own with diagonal pivots, or else SuperLU's."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch

from nfnet.operators.pattern import Pattern
from nfnet.operators.probes import probe_array
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.arithmetic import as_1d
from nfnet.solver.algebra.forms import SquareForm
from nfnet.solver.direct.symbolic import Entries, Formed
from nfnet.solver.interfaces.factor import ArrayFactor, Factor, Solve, between
from nfnet.solver.rank.estimates import is_invertible
from nfnet.solver.tolerances.criterion import Criterion

#: This solves with the equilibrated matrix, or with its adjoint if the second argument is True.
SolveEitherWay = Callable[[np.ndarray, bool], np.ndarray]

# A diagonal entry will do as the pivot from this share of its equilibrated row and column.
_PIVOT_THRESHOLD = 1e-3


def _has_diagonal_at(matrix: Sparse, places: np.ndarray) -> bool:
    """Whether the entry at each row's place is its diagonal one, and none of those is zero."""
    diagonal = matrix.line_sums.diagonal
    _, indices, _ = matrix.arrays
    return bool(diagonal.all()) and np.array_equal(indices[places], np.arange(len(diagonal)))


def _is_lower_triangular(matrix: Sparse) -> bool:
    pointers, _, _ = matrix.arrays
    return _has_diagonal_at(matrix, pointers[1:] - 1)


def is_triangular(matrix: Sparse) -> bool:
    """Whether the matrix is triangular, with no zero on its diagonal."""
    pointers, _, _ = matrix.arrays
    return _is_lower_triangular(matrix) or _has_diagonal_at(matrix, pointers[:-1])


class FormedSquare(Formed):
    """The equilibrated A on the pattern of A + Aᵀ, which an LU factor has if it pivots on the diagonal.

    Each of its factors is None if A is singular, or nearly so.
    """

    triangles = 2

    def __init__(self, form: SquareForm, matrix: Sparse, criterion: Criterion, memo: dict[str, Any]) -> None:
        super().__init__(matrix, memo)
        self.form = form
        self.criterion = criterion
        self.rows = as_1d(form.row_scale)
        self.columns = as_1d(form.columns)

    @property
    def has_diagonal_pivots(self) -> bool:
        """Whether every diagonal entry is large enough to be a pivot."""
        return (abs(self.matrix.line_sums.diagonal) * self.rows * self.columns).min() > _PIVOT_THRESHOLD

    @cached_property
    def entries(self) -> Entries:
        from nfnet.solver.direct.supernodal import united

        return united(self.matrix.arrays, self.matrix.adjoint().arrays, self.rows, self.columns)

    def _equilibrated(self) -> Sparse:
        return self.matrix.scaled(self.form.row_scale, self.form.columns)

    def substitution(self) -> Factor | None:
        """Use a triangular A as its own factor."""
        from nfnet.kernels.triangular import solve_unit_lower

        is_lower = _is_lower_triangular(self.matrix)
        # The equilibrated A, or its adjoint, is (I + L) diag(pivots).
        triangle = self._equilibrated() if is_lower else self._equilibrated().adjoint()
        pivots = triangle.line_sums.diagonal
        pointers, indices, values = triangle.lower().arrays
        with np.errstate(all="ignore"):
            values /= pivots.take(indices)

        @np.errstate(all="ignore")
        def solve(v: np.ndarray, adjoint: bool) -> np.ndarray:
            backward = adjoint == is_lower
            # The kernel overwrites a copy that has one vector in each row.
            x = np.array(np.atleast_2d(v.T), order="C")
            if backward:
                x /= pivots.conj()
            solve_unit_lower(pointers, indices, values, x, backward)
            if not backward:
                x /= pivots
            return x.T.reshape(v.shape)

        return self._if_invertible(solve)

    def diagonal_lu(self) -> Factor | None:
        """Factor with diagonal pivots. If its entries grow too much, the factor looks singular."""
        solve, growth = self.analysis.factor_unsymmetric()
        return self._if_invertible(solve, growth)

    def pivoting_lu(self, order: np.ndarray) -> Factor | None:
        """Factor by SuperLU, in an `order` for AᴴA, which allows its pivoting any exchange of rows."""
        from scipy.sparse.csgraph import structural_rank
        from scipy.sparse.linalg import splu

        # SuperLU may read outside its arrays when the pattern alone makes a matrix singular.
        if structural_rank(self.matrix.csr) < len(order):
            return None
        equilibrated = self._equilibrated()
        place = np.argsort(order).astype(np.int32)
        # SuperLU's wide panels do not pay on a small matrix.
        panels = {"relax": 1, "panel_size": 4} if len(order) < 5000 else {}
        try:
            factor = splu(
                _reordered(equilibrated, place),
                permc_spec="NATURAL",
                diag_pivot_thresh=1.0,
                options={"SymmetricMode": False},
                **panels,
            )
        except (RuntimeError, MemoryError):  # The matrix is exactly singular, or too large after all.
            return None

        def solve(v: np.ndarray, adjoint: bool) -> np.ndarray:
            return factor.solve(v.take(order, axis=0), "H" if adjoint else "N").take(place, axis=0)

        return self._if_invertible(solve, product=equilibrated.product)

    def _if_invertible(
        self, solve: SolveEitherWay, growth: float = 0.0, product: Solve | None = None
    ) -> Factor | None:
        probe = probe_array(len(self.rows), self.matrix.dtype)
        if not is_invertible(solve, probe, self.criterion, growth, product):
            return None
        direct = between(self.rows, lambda v: solve(v, False), self.columns)
        adjoint = between(self.columns, lambda v: solve(v, True), self.rows)
        return ArrayFactor(self.form, direct, adjoint)


def _reordered(matrix: Sparse, place: np.ndarray) -> Any:
    """Return a SciPy CSC array in which row and column i have moved to `place[i]`."""
    from scipy.sparse import csc_array

    _, columns, _ = matrix.arrays
    pattern = Pattern(matrix.pattern.pointers, torch.from_numpy(place.take(columns)), matrix.shape)
    # The adjoint's rows are the matrix's columns.
    pointers, rows, conjugates = Sparse(matrix.values, pattern).adjoint().arrays
    return csc_array((conjugates.conj(), place.take(rows), pointers.astype(np.int32)), shape=matrix.shape)
