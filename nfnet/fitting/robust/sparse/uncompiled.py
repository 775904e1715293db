"""The normal matrix's inverse by SuperLU, for the sparse search when Numba's compiler is off."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from nfnet.operators.sparse import Sparse

MOST_UNKNOWNS = 4000  # The leverages take a solve for each unknown.
_AT_ONCE = 64  # solves


class UncompiledInverse:
    """The inverse of N + shift · diag(N), where N = Aᴴ diag(weights) A."""

    def __init__(self, A: Sparse, weights: np.ndarray, shift: float) -> None:
        normal = A.csr.conj().T @ scipy.sparse.diags_array(weights) @ A.csr
        diagonal = normal.diagonal().real
        shifted = normal + scipy.sparse.diags_array(np.where(diagonal > 0, shift * diagonal, 1.0))
        factor = scipy.sparse.linalg.splu(
            shifted.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
        self.solve = factor.solve

    def leverages(self, rows: Sparse) -> np.ndarray:
        """a N⁻¹ aᴴ for each row."""
        A = rows.csr
        m, n = A.shape
        forms = np.zeros(m)
        for first in range(0, n, _AT_ONCE):
            part = A[:, first : first + _AT_ONCE]
            columns = self.solve(np.eye(n, part.shape[1], -first, A.dtype))
            forms += part.conj().multiply(A @ columns).sum(1).real
        return forms
