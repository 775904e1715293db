"""Solves with a stored sparse triangle."""

import numpy as np

from nfnet.kernels.compile import kernel

Array = np.ndarray


@kernel
def solve_unit_lower(pointers: Array, indices: Array, values: Array, vectors: Array, adjoint: bool) -> None:
    """Overwrite each row v of `vectors` with (I + L)⁻¹ v or (I + L)⁻ᴴ v."""
    n = len(pointers) - 1
    for column in range(len(vectors)):
        v = vectors[column]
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
