"""The normal matrix N of a sparse B, formed for a Cholesky factor.

One long row of B would make N dense. So a few such rows are kept out of the factor, and brought back by
Woodbury's formula.
"""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.arithmetic import as_1d
from nfnet.solver.algebra.forms import Form
from nfnet.solver.direct.symbolic import Entries, Formed
from nfnet.solver.interfaces.factor import Solve, between

if TYPE_CHECKING:
    from nfnet.solver.direct.supernodal import Cholesky


class Woodbury(NamedTuple):
    """The long rows L change the inverse of the short rows' S by -solved · capacitance⁻¹ · solvedᴴ."""

    #: S⁻¹ Lᴴ.
    solved: np.ndarray
    #: I + L S⁻¹ Lᴴ.
    capacitance: np.ndarray


class Parts(NamedTuple):
    """A factor of N."""

    solve: Solve
    #: The factor of the scaled N without the long rows, and their correction to it.
    short: "Cholesky"
    long: Woodbury | None = None


class FormedNormal(Formed):
    """N as a sparse matrix, scaled to a unit diagonal."""

    def __init__(self, form: Form, matrix: Sparse) -> None:
        super().__init__(matrix, form.memo)
        self.form = form
        if form.hermitian:
            return
        pointers, _ = matrix.pattern.arrays
        lengths = np.diff(pointers).astype(float)
        # Such a row alone would put a hundred entries into N for each unknown.
        long = lengths > max(256, 10 * form.size**0.5)
        # Each long row costs a solve and a dense column, so many of them are no cheaper than a dense N.
        if 0 < np.count_nonzero(long) <= min(500, form.size // 4):
            self.long = long
            lengths = lengths[~long]
        self.products = float(np.square(lengths).sum())

    @cached_property
    def inverse_scale(self) -> np.ndarray:
        return 1 / as_1d(self.form.scale)

    @cached_property
    def entries(self) -> Entries:
        """N without its damping and the long rows."""
        from nfnet.solver.direct.supernodal import gram, hermitian

        if self.form.hermitian:
            return hermitian(self.matrix.arrays, self.inverse_scale)
        short = self.matrix if self.long is None else Sparse.from_scipy(self.matrix.csr[~self.long])
        return hermitian(gram(short.arrays, short.adjoint().arrays, self.products), self.inverse_scale)

    def parts(self, shift: np.ndarray | float) -> Parts | None:
        """Factor N + shift · diag(N), or return None if that is not positive definite."""
        form = self.form
        scale = self.inverse_scale
        added = np.where(as_1d(form.nonzero_columns), shift, 1.0)
        if form.damping is not None:
            added += float(form.damping) * scale**2
        short = self.analysis.factor(added)
        if short is None:
            return None
        if self.long is None:
            return Parts(between(scale, short.solve, scale), short)
        return self._with_long_rows(short)

    def _with_long_rows(self, short: "Cholesky") -> Parts:
        from scipy.linalg import lu_factor, lu_solve

        scale = self.inverse_scale
        rows = self.matrix.csr[self.long].toarray() * scale
        solved = short.solve(rows.conj().T)
        capacitance = np.eye(len(rows)) + rows @ solved
        factored = lu_factor(capacitance, check_finite=False)

        def solve(v: np.ndarray) -> np.ndarray:
            x = short.solve(v)
            return x - solved @ lu_solve(factored, rows @ x, check_finite=False)

        return Parts(between(scale, solve, scale), short, Woodbury(solved, capacitance))

    def factor(self, shift: np.ndarray | float) -> Solve | None:
        """Return only the solve of `parts`."""
        parts = self.parts(shift)
        return None if parts is None else parts.solve

    def evenly_shifted(self, shift: float, size: float = 0.0) -> Solve | None:
        """Factor N + δ I, where δ is `shift` times the larger of `size` and N's largest diagonal entry."""
        diagonal = as_1d(self.form.diagonal)
        largest = (diagonal * as_1d(self.form.nonzero_columns)).max()
        return self.factor(shift * max(size, largest) / diagonal)
