"""Triangular solves: with a stored triangle, and with the triangle of AᴴA from the columns of A."""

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


@kernel
def sweep_columns(
    pointers: Array, indices: Array, values: Array, inverse: Array, vectors: Array, work: Array
) -> None:
    """Overwrite each row v with (D + L)⁻ᴴ D (D + L)⁻¹ v, where L is the strict lower triangle of AᴴA.

    The arrays are the rows of Aᴴ, and `inverse` is 1/D. `work`, of A's height, holds A times the part of the
    result that is known so far (Björck and Elfving's sweep).
    """
    n = len(inverse)
    for column in range(len(vectors)):
        v = vectors[column]
        for backward in range(2):
            work[:] = 0
            for place in range(n):
                j = n - 1 - place if backward else place
                total = values.dtype.type(0)
                for k in range(pointers[j], pointers[j + 1]):
                    total += values[k] * work[indices[k]]
                known = v[j] - total * inverse[j] if backward else (v[j] - total) * inverse[j]
                v[j] = known
                for k in range(pointers[j], pointers[j + 1]):
                    work[indices[k]] += np.conj(values[k]) * known
