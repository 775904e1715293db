"""Forward and back substitution with a sparse triangle."""

import numpy as np

from nfnet.kernels.arrays import Array
from nfnet.kernels.compile import kernel


@kernel
def solve_unit_lower(pointers: Array, indices: Array, values: Array, vectors: Array, adjoint: bool) -> None:
    """Overwrite each row v of `vectors` with (I + L)⁻¹ v or (I + L)⁻ᴴ v, for a strictly lower L by rows."""
    n = len(pointers) - 1
    for index in range(len(vectors)):
        v = vectors[index]
        if adjoint:
            for i in range(n - 1, -1, -1):
                known = v[i]
                for k in range(pointers[i], pointers[i + 1]):
                    v[indices[k]] -= np.conj(values[k]) * known
        else:
            for i in range(n):
                total = v[i]
                for k in range(pointers[i], pointers[i + 1]):
                    total -= values[k] * v[indices[k]]
                v[i] = total
