"""A sparse Cholesky factor of N, which is shifted a little so that it exists whatever N's rank."""

from functools import cached_property

import numpy as np

from nfnet.operators.probes import probe_array
from nfnet.solver.algebra.arithmetic import as_1d, as_block, norm
from nfnet.solver.algebra.forms import Form
from nfnet.solver.direct.formed_normal import FormedNormal
from nfnet.solver.interfaces.factor import ArrayFactor, Factor, Solve
from nfnet.solver.rank.null_space import FULL_RANK
from nfnet.solver.rank.uneven_rows import is_clearly_null
from nfnet.solver.tolerances import thresholds
from nfnet.solver.tolerances.criterion import Criterion

# This share of the diagonal keeps the pivots of a singular N positive, and one step of refinement removes it.
_SHIFT = 1e-13
# Woodbury's formula loses about eps / shift to cancellation, and so needs a larger shift.
_SHIFT_WITH_LONG_ROWS = 1e-10
# The filter N (N + δ I)⁻² has rounding errors of about eps / shift², which this shift keeps near 1.
_FILTER_SHIFT = 1e-8
# The rounding errors of `range_factor` are about eps³ / shift³, so it can afford a smaller shift.
_RANGE_SHIFT = 1e-10


class SparseCholesky(ArrayFactor):
    """The factor of N + shift · diag(N). `full_rank` says that N is known to be invertible."""

    form: Form

    def __init__(self, formed: FormedNormal, solve: Solve, criterion: Criterion, full_rank: bool) -> None:
        super().__init__(formed.form, solve)
        self.formed = formed
        self.criterion = criterion
        #: Whether refinement removes a random error. Then N has full rank, and the shift does not matter.
        #: Otherwise the factor is only a preconditioner.
        self.exact = False
        # Faint damping must not hide a null space, so the test leaves it out unless the rank is known.
        damping = float(self.form.damping) if full_rank and self.form.damping is not None else 0.0
        error = self._refine_random_error(solve, damping)
        self.rank = FULL_RANK if self.exact or full_rank else None
        #: Whether what is left of that error lies well within the null space.
        self.clearly_singular = self.rank is None and is_clearly_null(self.form, as_block(error), criterion)

    def _refine_random_error(self, solve: Solve, damping: float) -> np.ndarray:
        """Take up to two steps on N z = 0, set `exact`, and return what is left of z."""
        form = self.form
        matrix = self.formed.matrix
        inverse_scale = self.formed.inverse_scale
        error = probe_array(form.size, matrix.dtype, 2) * inverse_scale * as_1d(form.nonzero_columns)
        for _ in range(2):
            product = matrix.product(error)
            if not form.hermitian:
                product = matrix.adjoint_product(product) + damping * error
            error = error - solve(product)
            self.exact = norm(error / inverse_scale) <= thresholds.vanishing_length(matrix.dtype)
            if self.exact:
                break
        return error

    @cached_property
    def filter_solve(self) -> Solve | None:
        """A solve with N + δ I, for a δ at which rounding does not reach the null space."""
        return self.formed.evenly_shifted(_FILTER_SHIFT)

    def _normal_product(self, z: np.ndarray) -> np.ndarray:
        matrix = self.formed.matrix
        return matrix.adjoint_product(matrix.product(z))

    @cached_property
    def _range_solve(self) -> Solve:
        # Rounding is in proportion to ‖N‖, which may be far above N's diagonal. The power method finds it.
        v = probe_array(self.form.size, self.formed.matrix.dtype)
        for _ in range(3):
            v = self._normal_product(v / norm(v))
        shift = _RANGE_SHIFT if self.formed.long is None else _FILTER_SHIFT
        # A step inverts a share σ⁴ / δ² of a singular value σ, which must be nothing for the data's rounding.
        solve = self.formed.evenly_shifted(max(shift, self.criterion.data_eps), norm(v))
        # Without a factor, refinement makes no progress, and the next method takes over.
        return solve or np.zeros_like

    def range_factor(self, form: Form) -> Factor:
        """Return a pseudo-inverse of this form or its transpose, which needs no basis of the null space.

        With F = (N + δ I)⁻¹, N F² N F stands in for N⁺, and B F N F² Bᴴ for (B Bᴴ)⁺. The inner N F projects
        on the range, which removes rounding errors that F² would divide, or has divided, by δ².
        """
        matrix = self.formed.matrix
        F = self._range_solve
        N = self._normal_product
        if form is self.form:
            return _RangeFactor(form, lambda g: N(F(F(N(F(g))))))
        return _RangeFactor(form, lambda g: matrix.product(F(N(F(F(matrix.adjoint_product(g)))))))


class _RangeFactor(ArrayFactor):
    rank = None


def sparse_cholesky(formed: FormedNormal, criterion: Criterion, full_rank: bool) -> SparseCholesky | None:
    """Return None if N is not positive semidefinite. `full_rank` says that the rank needs no test."""
    shift = _SHIFT if formed.long is None else _SHIFT_WITH_LONG_ROWS
    if not full_rank:
        # Whatever counts as a null direction must lie under the shift, or the factor would invert it.
        cut = thresholds.cut(criterion)
        shift = max(shift, cut if formed.form.hermitian else cut**2)
    solve = formed.factor(shift)
    return None if solve is None else SparseCholesky(formed, solve, criterion, full_rank)
