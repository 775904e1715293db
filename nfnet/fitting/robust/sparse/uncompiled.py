"""The normal matrix's inverse by SuperLU, for the sparse search when Numba's compiler is off."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from nfnet.operators.sparse import Sparse

#: The leverages take a solve for each unknown, which is too slow beyond this many.
MOST_UNKNOWNS = 4000
#: This many columns of the inverse are held at once, which bounds the memory.
_COLUMNS_AT_ONCE = 64


class UncompiledInverse:
    """The inverse of N + shift · diag(N), where N = Aᴴ diag(weights) A. An empty column gets a pivot of 1."""

    def __init__(self, A: Sparse, weights: np.ndarray, shift: float) -> None:
        normal = A.csr.conj().T @ scipy.sparse.diags_array(weights) @ A.csr
        diagonal = normal.diagonal().real
        shifted = normal + scipy.sparse.diags_array(np.where(diagonal > 0, shift * diagonal, 1.0))
        factor = scipy.sparse.linalg.splu(
            shifted.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
        self.solve = factor.solve

    def leverages(self, rows: Sparse) -> np.ndarray:
        """Return a N⁻¹ aᴴ for each row a."""
        A = rows.csr
        m, n = A.shape
        leverages = np.zeros(m)
        for first in range(0, n, _COLUMNS_AT_ONCE):
            part = A[:, first : first + _COLUMNS_AT_ONCE]
            inverse_columns = self.solve(np.eye(n, part.shape[1], -first, A.dtype))
            leverages += part.conj().multiply(A @ inverse_columns).sum(1).real
        return leverages
