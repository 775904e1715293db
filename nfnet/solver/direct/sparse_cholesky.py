"""A sparse Cholesky factor of N, shifted a little so that it exists whatever N's rank."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nfnet.operators.probes import probe_array
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.arithmetic import as_1d, as_block, norm
from nfnet.solver.algebra.forms import Form
from nfnet.solver.direct.symbolic import Formed
from nfnet.solver.interfaces.factor import ArrayFactor, Factor, Solve, between
from nfnet.solver.rank.estimates import is_clearly_null
from nfnet.solver.rank.null_space import FULL_RANK
from nfnet.solver.tolerances import thresholds
from nfnet.solver.tolerances.criterion import Criterion

_SHIFT = 1e-13  # of the diagonal
_SHIFT_WITH_LONG_ROWS = 1e-10  # Woodbury's formula cancels about eps / shift
_LARGEST_SHIFT = 1e-9
_FILTER_SHIFT = 1e-8  # of the largest diagonal entry; a filter's rounding is about eps / shift²
_RANGE_SHIFT = 1e-10  # the same for `range_factor`, whose rounding is about eps³ / shift³


class Parts(NamedTuple):
    """N's scaled inverse is that of the `short` rows, less spread · capacitance⁻¹ · spreadᴴ."""

    solve: Solve
    short: Any
    spread: np.ndarray | None = None
    capacitance: Any = None


class FormedNormal(Formed):
    """N as a sparse matrix, scaled to a unit diagonal, with B's few long rows kept apart."""

    def __init__(self, form: Form, matrix: Sparse) -> None:
        super().__init__(matrix, form.memo)
        self.form = form
        if not form.hermitian:
            pointers, n = matrix.pattern.arrays[0], form.size
            lengths = (pointers[1:] - pointers[:-1]).astype(float)
            long = lengths > max(256, 10 * n**0.5)
            if 0 < np.count_nonzero(long) <= min(500, n // 4):
                self.long, lengths = long, lengths[~long]
            self.products = float(np.square(lengths).sum())

    @cached_property
    def inverse_scale(self) -> np.ndarray:
        return 1 / as_1d(self.form.scale)

    @cached_property
    def entries(self) -> Any:
        """N without its damping and the long rows."""
        from nfnet.solver.direct.supernodal import gram, hermitian

        matrix = self.matrix if self.long is None else Sparse.from_scipy(self.matrix.csr[~self.long])
        lower = matrix.arrays
        if not self.form.hermitian:
            lower = gram(lower, matrix.adjoint().arrays, self.products)
        return hermitian(lower, self.inverse_scale)

    def factor(self, shift: np.ndarray | float) -> Solve | None:
        """Solves with N plus `shift` times its diagonal, or None if that is not positive definite."""
        parts = self.parts(shift)
        return parts and parts.solve

    def parts(self, shift: np.ndarray | float) -> Parts | None:
        form, scale = self.form, self.inverse_scale
        added = np.where(as_1d(form.nonzero_columns), shift, 1.0)
        if form.damping is not None:
            added += float(form.damping) * scale**2
        short = self.analysis.factor(added)
        if short is None or self.long is None:
            return short and Parts(between(scale, short.solve, scale), short)
        from scipy.linalg import lu_factor, lu_solve

        rows = self.matrix.csr[self.long].toarray() * scale
        spread = short.solve(rows.conj().T)
        capacitance = np.eye(len(rows)) + rows @ spread
        factored = lu_factor(capacitance, check_finite=False)

        def with_long_rows(v: np.ndarray) -> np.ndarray:
            x = short.solve(v)
            return x - spread @ lu_solve(factored, rows @ x, check_finite=False)

        return Parts(between(scale, with_long_rows, scale), short, spread, capacitance)

    def evenly_shifted(self, shift: float, size: float = 0.0) -> Solve | None:
        """As `factor`, for N + δ I, where δ is `shift` times N's largest diagonal entry or `size`."""
        diagonal, live = as_1d(self.form.diagonal), as_1d(self.form.nonzero_columns)
        return self.factor(shift * max(size, (diagonal * live).max()) / diagonal)


class SparseCholesky(ArrayFactor):
    """Of N + shift · diag(N). Unless it is `exact`, it is only a preconditioner."""

    form: Form

    def __init__(self, formed: FormedNormal, solve: Solve, criterion: Criterion, full_rank: bool) -> None:
        super().__init__(formed.form, solve)
        self.formed, self.criterion = formed, criterion
        form, matrix, scale = formed.form, formed.matrix, formed.inverse_scale
        # Faint damping must not hide a null space.
        felt = float(form.damping) if full_rank and form.damping is not None else 0.0
        # If refinement removes a random error, N has full rank and the factor is as good as exact.
        error = probe_array(form.size, matrix.dtype, 2) * scale * as_1d(form.nonzero_columns)
        for _ in range(2):
            product = matrix.product(error)
            error = error - solve(
                product if form.hermitian else matrix.adjoint_product(product) + felt * error
            )
            self.exact = norm(error / scale) <= thresholds.vanishing_length(matrix.dtype)
            if self.exact:
                break
        self.rank = FULL_RANK if self.exact or full_rank else None
        #: Whether what is left of the error lies well within the null space, whatever the rows' sizes.
        self.clearly_singular = self.rank is None and is_clearly_null(form, as_block(error), criterion)

    @cached_property
    def filter_solve(self) -> Solve | None:
        """Solves with N + δ I, for a δ at which rounding does not reach the null space."""
        return self.formed.evenly_shifted(_FILTER_SHIFT)

    @cached_property
    def _range_solve(self) -> Solve | None:
        # Rounding is in proportion to ‖N‖, which may be far above N's diagonal.
        matrix = self.formed.matrix
        v = probe_array(matrix.shape[1], matrix.dtype)
        for _ in range(3):
            v = matrix.adjoint_product(matrix.product(v / norm(v)))
        # A step inverts a share σ⁴ / δ² of a singular value σ, which must be nothing for the data's rounding.
        shift = max(_RANGE_SHIFT if self.formed.long is None else _FILTER_SHIFT, self.criterion.data_eps)
        return self.formed.evenly_shifted(shift, norm(v))

    def range_factor(self, form: Form) -> Factor:
        """A pseudo-inverse of this form or its transpose, which stays in the range and needs no null space.

        With F = (N + δ I)⁻¹, N F² N F stands in for N⁺, and B F N F² Bᴴ for (B Bᴴ)⁺. The inner N F projects
        on the range, which removes rounding that F² would divide, or has divided, by δ².
        """
        B, adjoint = self.formed.matrix.product, self.formed.matrix.adjoint_product
        F: Any = self._range_solve or np.zeros_like

        def N(z: np.ndarray) -> np.ndarray:
            return adjoint(B(z))

        if form is self.form:
            return _RangeFactor(form, lambda g: N(F(F(N(F(g))))))
        return _RangeFactor(form, lambda g: B(F(N(F(F(adjoint(g)))))))


class _RangeFactor(ArrayFactor):
    rank = None


def sparse_cholesky(formed: FormedNormal, criterion: Criterion, full_rank: bool) -> SparseCholesky | None:
    """`full_rank` says that the rank needs no test. None if N is not positive semidefinite."""
    # Whatever counts as a null direction must lie under the shift, or the factor would invert it.
    null = 0.0 if full_rank else thresholds.cut(criterion) ** (1 if formed.form.hermitian else 2)
    shift = max(null, _SHIFT if formed.long is None else _SHIFT_WITH_LONG_ROWS)
    # Where N is singular, the rounding of earlier pivots can outweigh a small shift.
    solve = formed.factor(shift) or formed.factor(max(4 * shift, _LARGEST_SHIFT))
    return solve and SparseCholesky(formed, solve, criterion, full_rank)
