"""An LU factor of a square sparse matrix on the CPU: ours with diagonal pivots, or else SuperLU's."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch

from nfnet.operators.base import as_array, probe_array
from nfnet.operators.pattern import Pattern
from nfnet.operators.sparse import Sparse
from nfnet.solver.criterion import Criterion
from nfnet.solver.lu_factor import LARGEST_INVERSE, refinement
from nfnet.solver.sparse_factor import Formed
from nfnet.solver.square import Inverse
from nfnet.solver.whole_steps import SquareSteps, length

Solve = Callable[[np.ndarray, bool], np.ndarray]
_PIVOT_THRESHOLD = 1e-3  # of its row and column, from which a diagonal entry will do as the pivot
# Growth is that of |L| |U| over |A|, and so of a step's backward error over eps.
_HARMLESS_GROWTH, _LARGEST_GROWTH = 10.0, 1e6


class FormedSquare(Formed):
    """A, equilibrated, on the pattern of A + Aᵀ, which an LU factor has if it pivots on the diagonal."""

    def __init__(self, matrix: Sparse) -> None:
        from nfnet.kernels.entries import equilibrate

        super().__init__(matrix)
        self.rows, self.columns = np.empty(matrix.shape[0]), np.ones(matrix.shape[0])
        #: Whether no row or column is empty.
        self.filled = equilibrate(matrix.arrays, self.rows, self.columns)
        self._scales = [torch.from_numpy(scale[None, :, None]) for scale in (self.rows, self.columns)]

    @property
    def firm_diagonal(self) -> bool:
        return (
            self.filled
            and (abs(self.matrix.line_sums[1]) * self.rows * self.columns).min() > _PIVOT_THRESHOLD
        )

    @cached_property
    def entries(self) -> Any:
        from nfnet.solver.supernodal import united

        return united(self.matrix.arrays, self.matrix.adjoint().arrays, self.rows, self.columns)

    def substitution(self, criterion: Criterion) -> Inverse | None:
        """A triangular A is its own factor. None for any other, or if it is singular or nearly so."""
        from nfnet.kernels.triangular import solve_unit_lower

        (pointers, indices, _), diagonal = self.matrix.arrays, self.matrix.line_sums[1]
        if not (self.filled and diagonal.all()):
            return None
        is_lower, is_upper = (
            np.array_equal(indices[ends], np.arange(len(diagonal)))
            for ends in (pointers[1:] - 1, pointers[:-1])
        )
        if not (is_lower or is_upper):
            return None
        # The equilibrated A, or its adjoint, is (I + L) diag(pivots).
        scaled = self.matrix.scaled(*self._scales)
        triangle = scaled if is_lower else scaled.adjoint()
        pivots, (pointers, indices, values) = triangle.line_sums[1], triangle.lower().arrays
        with np.errstate(all="ignore"):
            values /= pivots.take(indices)

        @np.errstate(all="ignore")
        def solve(v: np.ndarray, adjoint: bool) -> np.ndarray:
            backward = adjoint == is_lower
            x = np.array(np.atleast_2d(v.T) / (pivots.conj() if backward else 1), order="C")
            solve_unit_lower(pointers, indices, values, x, backward)
            return (x if backward else x / pivots).T.reshape(v.shape)

        return self._if_regular(solve, criterion, 0.0)

    def diagonal_lu(self, criterion: Criterion) -> Inverse | None:
        """With the surveyed order. None if A is singular or nearly so."""
        solve, growth = self.analysis.factor_unsymmetric()
        if growth < _LARGEST_GROWTH and (method := self._if_regular(solve, criterion, growth)):
            return method
        return None if growth < _HARMLESS_GROWTH else self._superlu(self.surveyed_order, True, criterion)

    def pivoting_lu(self, order: np.ndarray, criterion: Criterion) -> Inverse | None:
        """With an order for AᴴA, which allows any exchange of rows."""
        from scipy.sparse.csgraph import structural_rank

        # SuperLU may read outside its arrays when the pattern alone makes a matrix singular.
        if not self.filled or structural_rank(self.matrix.csr) < len(order):
            return None
        return self._superlu(order, False, criterion)

    def _superlu(self, order: np.ndarray, symmetric: bool, criterion: Criterion) -> Inverse | None:
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        matrix, pattern, place = self.matrix, self.matrix.pattern, np.argsort(order).astype(np.int32)
        scaled = matrix.scaled(*self._scales)
        relabelled = Pattern(pattern.pointers, torch.from_numpy(place.take(matrix.arrays[1])), pattern.shape)
        pointers, indices, values = Sparse(scaled.values, relabelled).adjoint().arrays
        reordered = csc_array(
            (values.conj(), place.take(indices), pointers.astype(np.int32)), shape=matrix.shape
        )
        small = {"relax": 1, "panel_size": 4} if len(order) < 5000 else {}  # wide panels do not pay there
        try:
            threshold = _PIVOT_THRESHOLD if symmetric else 1.0
            factor = splu(reordered, "NATURAL", threshold, options={"SymmetricMode": symmetric}, **small)
        except (RuntimeError, MemoryError):  # exactly singular, or too large after all
            return None

        def solve(v: np.ndarray, adjoint: bool) -> np.ndarray:
            return factor.solve(v.take(order, axis=0), "H" if adjoint else "N").take(place, axis=0)

        return self._if_regular(solve, criterion, 0.0)

    def _if_regular(self, solve: Solve, criterion: Criterion, growth: float) -> Inverse | None:
        """As in `lu_factor`. A factor that has grown is that of a matrix so many roundings away from A."""
        matrix, rows, columns = self.matrix, self.rows, self.columns
        probe = solve(probe_array(len(rows), matrix.dtype), False)
        if not 0 < (size := length(probe)) < math.inf:
            return None
        cut = max(criterion.rank_cut, growth * criterion.resolution)
        if not length(solve(probe / size, True)) * cut < LARGEST_INVERSE:
            return None
        method = refinement(
            matrix,
            lambda v, adjoint: torch.from_numpy(solve(as_array(v)[0], adjoint)[None]),
            *self._scales,
        )
        inverses = (lambda g: columns * solve(rows * g, False), lambda g: rows * solve(columns * g, True))
        method.whole_steps = SquareSteps((matrix.product, matrix.adjoint_product), inverses, (rows, columns))
        return method
