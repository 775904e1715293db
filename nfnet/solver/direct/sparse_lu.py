"""An LU factor of a square sparse matrix on the CPU: ours with diagonal pivots, or else SuperLU's."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch

from nfnet.operators.pattern import Pattern
from nfnet.operators.probes import probe_array
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.arithmetic import as_1d
from nfnet.solver.algebra.forms import SquareForm
from nfnet.solver.direct.symbolic import Formed
from nfnet.solver.interfaces.factor import ArrayFactor, Factor, between
from nfnet.solver.rank.estimates import is_invertible
from nfnet.solver.tolerances.criterion import Criterion

Solve = Callable[[np.ndarray, bool], np.ndarray]
_PIVOT_THRESHOLD = 1e-3  # of its row and column, from which a diagonal entry will do as the pivot
# Growth is that of |L| |U| over |A|, and so of a step's backward error over eps.
_HARMLESS_GROWTH, _LARGEST_GROWTH = 10.0, 1e6


def is_triangular(matrix: Sparse, upper: bool | None = None) -> bool:
    """Whether each row ends with its diagonal entry, or each starts with it."""
    (pointers, indices, _), diagonal = matrix.arrays, matrix.line_sums[1]
    if not diagonal.all():
        return False
    ends = {False: pointers[1:] - 1, True: pointers[:-1]}
    places = np.arange(len(diagonal))
    return any(np.array_equal(indices[end], places) for side, end in ends.items() if upper in (None, side))


class FormedSquare(Formed):
    """A, equilibrated, on the pattern of A + Aᵀ, which an LU factor has if it pivots on the diagonal."""

    triangles = 2

    def __init__(self, form: SquareForm, matrix: Sparse, criterion: Criterion, memo: dict[str, Any]) -> None:
        super().__init__(matrix, memo)
        self.form, self.criterion, self._scales = form, criterion, (form.row_scale, form.columns)
        self.rows, self.columns = map(as_1d, self._scales)

    @property
    def firm_diagonal(self) -> bool:
        return (abs(self.matrix.line_sums[1]) * self.rows * self.columns).min() > _PIVOT_THRESHOLD

    @cached_property
    def entries(self) -> Any:
        from nfnet.solver.direct.supernodal import united

        return united(self.matrix.arrays, self.matrix.adjoint().arrays, self.rows, self.columns)

    def substitution(self) -> Factor | None:
        """A triangular A is its own factor. None if it is singular or nearly so."""
        from nfnet.kernels.triangular import solve_unit_lower

        is_lower = is_triangular(self.matrix, upper=False)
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

        return self._if_invertible(solve)

    def diagonal_lu(self) -> Factor | None:
        """With its own order. None if A is singular or nearly so."""
        solve, growth = self.analysis.factor_unsymmetric()
        if growth < _LARGEST_GROWTH and (factor := self._if_invertible(solve, growth)):
            return factor
        return None if growth < _HARMLESS_GROWTH else self._superlu(self.found_order, True)

    def pivoting_lu(self, order: np.ndarray) -> Factor | None:
        """With an order for AᴴA, which allows any exchange of rows."""
        from scipy.sparse.csgraph import structural_rank

        # SuperLU may read outside its arrays when the pattern alone makes a matrix singular.
        if structural_rank(self.matrix.csr) < len(order):
            return None
        return self._superlu(order, False)

    def _superlu(self, order: np.ndarray, symmetric: bool) -> Factor | None:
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

        return self._if_invertible(solve, product=scaled.product)

    def _if_invertible(self, solve: Solve, growth: float = 0.0, product: Any = None) -> Factor | None:
        rows, columns = self.rows, self.columns
        if not is_invertible(
            solve, probe_array(len(rows), self.matrix.dtype), self.criterion, growth, product
        ):
            return None
        direct, adjoint = (partial(solve, adjoint=side) for side in (False, True))  # type: ignore[call-arg]
        return ArrayFactor(self.form, between(rows, direct, columns), between(columns, adjoint, rows))
