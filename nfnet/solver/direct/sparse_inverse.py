"""The diagonal of a sparse N's inverse, and its rows' leverages, at a few times the cost of its factor."""

import numpy as np

from nfnet.errors import InputError
from nfnet.operators.sparse import Sparse
from nfnet.solver.algebra.arithmetic import as_block
from nfnet.solver.algebra.forms import Form
from nfnet.solver.direct.sparse_cholesky import FormedNormal, Parts

_MOST_FLOPS = 2e10  # some tens of seconds
_LEAST_SHIFT = 1e-13


def analysed(form: Form, max_memory: int) -> FormedNormal | None:
    """None if the inverse would take too much memory or time."""
    assert isinstance(form.matrix, Sparse)
    formed = FormedNormal(form, form.matrix)
    room = max_memory / (4 * form.matrix.dtype.itemsize)  # the factor, the inverse and a dense block
    if min(formed.products, form.size**2) > room:
        return None
    entries, flops = formed.analyse(room, _MOST_FLOPS)
    return formed if formed.order is not None and entries <= room and flops <= _MOST_FLOPS else None


class SparseInverse:
    """Of N + shift · diag(N)."""

    def __init__(self, formed: FormedNormal, parts: Parts) -> None:
        self.formed, self.parts, self.solve = formed, parts, parts.solve
        self._entries = formed.analysis.inverse(parts.short.panels)

    @classmethod
    def of(cls, formed: FormedNormal, shift: float) -> "SparseInverse | None":
        """None if that is not positive definite."""
        parts = formed.parts(shift)
        return parts and cls(formed, parts)

    def _less_long_rows(self, forms: np.ndarray, rows: Sparse | None) -> np.ndarray:
        _, _, spread, capacitance = self.parts
        if spread is None:
            return forms
        spread = spread if rows is None else rows.product(spread)
        return forms - np.einsum("ij,ji->i", spread, np.linalg.solve(capacitance, spread.conj().T)).real

    def scaled_diagonal(self) -> np.ndarray:
        """Of the inverse of N scaled to a unit diagonal."""
        return self._less_long_rows(self.formed.analysis.diagonal_of(self._entries), None)

    def leverages(self, rows: Sparse) -> np.ndarray:
        """a N⁻¹ aᴴ for each row of a matrix with B's pattern."""
        formed, long = self.formed, self.formed.long
        scaled = rows.scaled(None, as_block(formed.inverse_scale))
        if long is None:
            return formed.analysis.quadratic_forms(self._entries, scaled.arrays)
        short, forms = Sparse.from_scipy(scaled.csr[~long]), np.empty(len(long))
        forms[~long] = self._less_long_rows(
            formed.analysis.quadratic_forms(self._entries, short.arrays), short
        )
        dense = rows.csr[long].toarray()
        forms[long] = np.einsum("ij,ji->i", dense, self.solve(dense.conj().T)).real
        return forms


def shifted_inverse(formed: FormedNormal, shift: float) -> SparseInverse:
    """Or by more, where rounding has left N indefinite."""
    while (inverse := SparseInverse.of(formed, shift)) is None:
        if shift > 1:
            raise InputError("the squares of A's entries are out of range: rescale its columns")
        shift = max(10 * shift, _LEAST_SHIFT)
    return inverse
