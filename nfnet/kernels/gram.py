"""Building the sparse matrix that a factor works on. A matrix is its pointers, indices and values."""

import numpy as np

from nfnet.kernels.compile import kernel

Array = np.ndarray
Rows = tuple[Array, Array, Array]


@kernel
def lower_gram(matrix: Rows, adjoint: Rows, place: Array, gram: Rows) -> None:
    """Write the lower triangle of BᴴB, with its diagonal, given B's sorted rows and those of Bᴴ.

    `place` comes filled with -1, and says where an entry of the current row lies.
    """
    pointers, indices, values = matrix
    starts, rows, entries = adjoint
    ends, columns, sums = gram
    used = 0
    for i in range(len(place)):
        ends[i] = first = used
        for t in range(starts[i], starts[i + 1]):
            known = entries[t]
            for k in range(pointers[rows[t]], pointers[rows[t] + 1]):
                j = indices[k]
                if j > i:
                    break
                if place[j] < first:
                    place[j], columns[used], sums[used] = used, j, 0
                    used += 1
                sums[np.uint64(place[j])] += known * values[k]
    ends[len(place)] = used


@kernel
def mirror(matrix: Rows, scale: Array, mirrored: Rows) -> None:
    """Write S H S, where H is the Hermitian matrix with this one's lower triangle, into zeroed arrays.

    The other kernels index by symmetry, so it must hold in the pattern, whatever was stored above.
    """
    pointers, indices, values = matrix
    ends, columns, entries = mirrored  # `ends` is two longer than n, and leaves with the pointers in front
    for i in range(len(scale)):
        for k in range(pointers[i], pointers[i + 1]):
            ends[i + 2] += indices[k] <= i
            ends[indices[k] + 2] += indices[k] < i
    for i in range(len(scale)):
        ends[i + 2] += ends[i + 1]
    for i in range(len(scale)):
        for k in range(pointers[i], pointers[i + 1]):
            j = indices[k]
            if j <= i:
                value = values[k] * scale[i] * scale[j]
                columns[ends[i + 1]], entries[ends[i + 1]] = j, value
                ends[i + 1] += 1
                if j < i:
                    columns[ends[j + 1]], entries[ends[j + 1]] = i, np.conj(value)
                    ends[j + 1] += 1


@kernel
def unite(matrix: Rows, adjoint: Rows, rows: Array, columns: Array, united: Rows) -> None:
    """Write the pattern of A + Aᴴ, from the sorted rows of both.

    Its zeroed values come in pairs: that of Hᴴ, then that of H = diag(rows) A diag(columns).
    """
    ends, indices, pairs = united
    used, n = 0, len(ends) - 1
    for i in range(n):
        ends[i], k, t = used, np.int64(matrix[0][i]), np.int64(adjoint[0][i])
        while True:
            own = np.int64(matrix[1][k]) if k < matrix[0][i + 1] else n
            other = np.int64(adjoint[1][t]) if t < adjoint[0][i + 1] else n
            if own == other == n:
                break
            if other <= own:
                pairs[2 * used], t = adjoint[2][t] * (columns[i] * rows[other]), t + 1
            if own <= other:
                pairs[2 * used + 1], k = matrix[2][k] * (rows[i] * columns[own]), k + 1
            indices[used], used = min(own, other), used + 1
    ends[n] = used
