"""The entries of Z = N⁻¹ on the pattern of N's Cholesky factor L, which is laid out as in `supernodal`.

Takahashi's equations give them from the last column to the first. With l = L_ij / L_jj for the rows i below
the diagonal of column j, Z_·j = -Z l on those rows, and Z_jj = 1 / L_jj² - Z_·jᴴ l.
"""

import numpy as np

from nfnet.kernels.arrays import Array, Rows, unsigned
from nfnet.kernels.compile import kernel, summing_kernel
from nfnet.kernels.supernodal import Structure


@summing_kernel
def invert(
    structure: Structure, owner: Array, panels: Array, dense: Array, column: Array, row_starts: Array
) -> None:
    """Overwrite the factor's `panels` with Z.

    `dense` holds Z on all pairs of the current block's rows, and `column` holds l. `row_starts` locates those
    rows in a later block's panel. All three are work space, with room for the tallest block.
    """
    blocks, starts, rows, offsets = structure
    for s in range(len(blocks) - 2, -1, -1):
        top = starts[s]
        width = blocks[s + 1] - blocks[s]
        height = starts[s + 1] - starts[s]
        # The rows below a block are linked to each other, so later blocks hold their part of Z.
        located = -1
        for j in range(width, height):
            t = owner[rows[top + j]]
            if t != located:
                located = t
                cursor = starts[t]
                for i in range(j, height):
                    while rows[cursor] != rows[top + i]:
                        cursor += 1
                    row_starts[i] = (
                        offsets[t] + (cursor - starts[t]) * (blocks[t + 1] - blocks[t]) - blocks[t]
                    )
            for i in range(j, height):
                entry = panels[row_starts[i] + rows[top + j]]
                dense[i * height + j] = entry
                dense[j * height + i] = np.conj(entry)
        for c in range(width - 1, -1, -1):
            first = offsets[s] + c
            below = height - c - 1
            inverse_pivot = panels[first + c * width]
            for i in range(below):
                column[i] = panels[first + (c + 1 + i) * width] * inverse_pivot
            diagonal = inverse_pivot * inverse_pivot
            for i in range(c + 1, height):
                total = 0 * inverse_pivot
                row = unsigned(i * height + c + 1)
                for u in range(unsigned(below)):
                    total -= dense[row + u] * column[u]
                panels[first + i * width] = total
                dense[i * height + c] = total
                dense[c * height + i] = np.conj(total)
                diagonal -= np.conj(total) * column[i - c - 1]
            panels[first + c * width] = diagonal
            dense[c * height + c] = diagonal


@kernel
def quadratic_forms(
    structure: Structure, owner: Array, place: Array, inverse: Array, matrix: Rows, out: Array
) -> None:
    """Write a Z aᴴ for each row a of the matrix, given Z's panels. N must link all unknowns of each row."""
    blocks, starts, rows, offsets = structure
    pointers, indices, values = matrix
    for row in range(len(out)):
        total = 0.0
        for k in range(pointers[row], pointers[row + 1]):
            j = place[indices[k]]
            s = owner[j]
            for other in range(pointers[row], pointers[row + 1]):
                i = place[indices[other]]
                if i < j:
                    continue
                # A binary search finds row i in the block of column j.
                low = starts[s]
                high = starts[s + 1] - 1
                while low < high:
                    middle = (low + high) // 2
                    if rows[middle] < i:
                        low = middle + 1
                    else:
                        high = middle
                entry = inverse[offsets[s] + (low - starts[s]) * (blocks[s + 1] - blocks[s]) + j - blocks[s]]
                total += (values[other] * entry * np.conj(values[k])).real * (1 if i == j else 2)
        out[row] = total
