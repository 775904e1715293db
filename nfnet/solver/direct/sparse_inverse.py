"""The diagonal of a sparse N's inverse, and its rows' leverages, at a few times the cost of its factor."""

import numpy as np

from nfnet.errors import InputError
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.arithmetic import as_block
from nfnet.solver.algebra.forms import Form
from nfnet.solver.direct.formed_normal import FormedNormal, Parts

# An inverse that takes more flops than this would keep the caller waiting for tens of seconds.
_MOST_FLOPS = 2e10
# This is the first shift to try where rounding has left the unshifted N indefinite.
_LEAST_SHIFT = 1e-13


def analysed(form: Form, max_memory: int) -> FormedNormal | None:
    """Analyse N, or return None if its inverse would take too much memory or time."""
    assert isinstance(form.matrix, Sparse)
    formed = FormedNormal(form, form.matrix)
    # The factor, the inverse and a dense block must all fit.
    room = max_memory / (4 * form.matrix.dtype.itemsize)
    if min(formed.products, form.size**2) > room:
        return None
    entries, flops = formed.analyse(room, _MOST_FLOPS)
    return formed if formed.order is not None and entries <= room and flops <= _MOST_FLOPS else None


class SparseInverse:
    """The entries of (N + shift · diag(N))⁻¹ on the pattern of its factor, by Takahashi's equations."""

    def __init__(self, formed: FormedNormal, parts: Parts) -> None:
        self.formed = formed
        self.parts = parts
        self.solve = parts.solve
        self._entries = formed.analysis.inverse(parts.short.panels)

    @classmethod
    def of(cls, formed: FormedNormal, shift: float) -> "SparseInverse | None":
        """Return None if the shifted N is not positive definite."""
        parts = formed.parts(shift)
        return None if parts is None else cls(formed, parts)

    def _less_long_rows(self, forms: np.ndarray, rows: Sparse | None) -> np.ndarray:
        """Apply Woodbury's correction to the quadratic forms of these rows. None stands for the identity."""
        if self.parts.long is None:
            return forms
        solved, capacitance = self.parts.long
        if rows is not None:
            solved = rows.product(solved)
        return forms - np.einsum("ij,ji->i", solved, np.linalg.solve(capacitance, solved.conj().T)).real

    def scaled_diagonal(self) -> np.ndarray:
        """Return the diagonal of the inverse, for N scaled to a unit diagonal."""
        return self._less_long_rows(self.formed.analysis.diagonal_of(self._entries), None)

    def leverages(self, rows: Sparse) -> np.ndarray:
        """Return a N⁻¹ aᴴ for each row a of a matrix with B's pattern."""
        analysis = self.formed.analysis
        long = self.formed.long
        scaled = rows.scaled(None, as_block(self.formed.inverse_scale))
        if long is None:
            return analysis.quadratic_forms(self._entries, scaled.arrays)
        forms = np.empty(len(long))
        short = Sparse.from_scipy(scaled.csr[~long])
        forms[~long] = self._less_long_rows(analysis.quadratic_forms(self._entries, short.arrays), short)
        dense = rows.csr[long].toarray()
        forms[long] = np.einsum("ij,ji->i", dense, self.solve(dense.conj().T)).real
        return forms


def shifted_inverse(formed: FormedNormal, shift: float) -> SparseInverse:
    """Invert N with this shift, or with a larger one where rounding has left it indefinite."""
    while (inverse := SparseInverse.of(formed, shift)) is None:
        if shift > 1:
            raise InputError("the squares of A's entries are out of range: rescale its columns")
        shift = max(10 * shift, _LEAST_SHIFT)
    return inverse
