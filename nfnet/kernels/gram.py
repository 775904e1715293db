"""Building the sparse matrix that a factor works on, with a symmetric pattern."""

import numpy as np

from nfnet.kernels.arrays import Array, Rows, signed, unsigned
from nfnet.kernels.compile import kernel


@kernel
def lower_gram(matrix: Rows, adjoint: Rows, place: Array, gram: Rows) -> None:
    """Write the lower triangle of BᴴB with its diagonal, by Gustavson's product of Bᴴ and the sorted B.

    `place` comes filled with -1, and holds the latest entry that was written in each column.
    """
    pointers, indices, values = matrix
    adjoint_pointers, adjoint_indices, adjoint_values = adjoint
    gram_pointers, gram_indices, gram_values = gram
    used = 0
    for i in range(len(place)):
        row_start = used
        gram_pointers[i] = row_start
        for t in range(adjoint_pointers[i], adjoint_pointers[i + 1]):
            factor = adjoint_values[t]
            row = adjoint_indices[t]
            for k in range(pointers[row], pointers[row + 1]):
                j = indices[k]
                if j > i:
                    break
                if place[j] < row_start:
                    place[j] = used
                    gram_indices[used] = j
                    gram_values[used] = 0
                    used += 1
                gram_values[unsigned(place[j])] += factor * values[k]
    gram_pointers[len(place)] = used


@kernel
def mirror(matrix: Rows, scale: Array, mirrored: Rows) -> None:
    """Write S H S, where S = diag(scale) and H is the Hermitian matrix with this one's lower triangle.

    The factor's kernels rely on a symmetric pattern, whatever was stored above the diagonal. This is a
    counting sort: the result's pointers come as n + 2 zeros, of which the first n + 1 end as the pointers.
    """
    pointers, indices, values = matrix
    cursors, mirrored_indices, mirrored_values = mirrored
    for i in range(len(scale)):
        for k in range(pointers[i], pointers[i + 1]):
            cursors[i + 2] += indices[k] <= i
            cursors[indices[k] + 2] += indices[k] < i
    for i in range(len(scale)):
        cursors[i + 2] += cursors[i + 1]
    # Now cursors[i + 1] is where row i starts, and it moves to the row's end as the row is filled.
    for i in range(len(scale)):
        for k in range(pointers[i], pointers[i + 1]):
            j = indices[k]
            if j <= i:
                value = values[k] * scale[i] * scale[j]
                mirrored_indices[cursors[i + 1]] = j
                mirrored_values[cursors[i + 1]] = value
                cursors[i + 1] += 1
                if j < i:
                    mirrored_indices[cursors[j + 1]] = i
                    mirrored_values[cursors[j + 1]] = np.conj(value)
                    cursors[j + 1] += 1


@kernel
def unite(matrix: Rows, adjoint: Rows, row_scale: Array, column_scale: Array, united: Rows) -> None:
    """Write H = diag(row_scale) A diag(column_scale) on the pattern of A + Aᴴ, by merging their sorted rows.

    The result's values come as zeros, with a pair for each entry: the value of Hᴴ, and then that of H.
    """
    pointers, indices, values = matrix
    adjoint_pointers, adjoint_indices, adjoint_values = adjoint
    united_pointers, united_indices, pairs = united
    n = len(united_pointers) - 1
    used = 0
    for i in range(n):
        united_pointers[i] = used
        k = signed(pointers[i])
        t = signed(adjoint_pointers[i])
        while True:
            # A row that has ended counts as being at column n.
            column = signed(indices[k]) if k < pointers[i + 1] else n
            adjoint_column = signed(adjoint_indices[t]) if t < adjoint_pointers[i + 1] else n
            if column == adjoint_column == n:
                break
            if adjoint_column <= column:
                pairs[2 * used] = adjoint_values[t] * (column_scale[i] * row_scale[adjoint_column])
                t += 1
            if column <= adjoint_column:
                pairs[2 * used + 1] = values[k] * (row_scale[i] * column_scale[column])
                k += 1
            united_indices[used] = min(column, adjoint_column)
            used += 1
    united_pointers[n] = used
